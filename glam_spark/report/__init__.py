"""A run's results as figures and tables, and as one HTML page. No Spark and no I/O."""
