"""A folder for each family of jobs, whose `__init__` declares it; and what families share."""
