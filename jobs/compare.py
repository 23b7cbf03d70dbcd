"""spark-submit jobs/compare.py, with the arguments of `glam-spark compare`."""

import sys

from glam_spark.cli import main

main(["compare", *sys.argv[1:]], from_script=True)
