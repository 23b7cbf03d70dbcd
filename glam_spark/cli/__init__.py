"""The command line. The scripts in jobs/ come in through `main` too."""

from glam_spark.cli.commands import app, main

__all__ = ["app", "main"]
