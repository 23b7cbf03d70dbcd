"""spark-submit jobs/run.py, with the arguments of `glam-spark run`."""

import sys

from glam_spark.cli import main

main(["run", *sys.argv[1:]], from_script=True)
