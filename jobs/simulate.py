"""spark-submit jobs/simulate.py, with the arguments of `glam-spark simulate`."""

import sys

from glam_spark.cli import main

main(["simulate", *sys.argv[1:]], from_script=True)
