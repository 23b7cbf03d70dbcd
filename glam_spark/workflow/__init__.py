"""The registry of jobs, the one runner, and the commands that are built on them."""
