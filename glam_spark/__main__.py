"""`python -m glam_spark`."""

from glam_spark.cli import main

main()
