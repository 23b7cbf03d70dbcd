"""spark-submit jobs/estimate.py, with the arguments of `glam-spark estimate`."""

import sys

from glam_spark.cli import main

main(["estimate", *sys.argv[1:]], from_script=True)
