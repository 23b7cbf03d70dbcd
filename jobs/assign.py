"""spark-submit jobs/assign.py, with the arguments of `glam-spark assign`."""

import sys

from glam_spark.cli import main

main(["assign", *sys.argv[1:]], from_script=True)
