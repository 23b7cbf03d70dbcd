"""The families of jobs, each a folder declared by its `__init__`, and the code they share."""
