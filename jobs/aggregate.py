"""spark-submit jobs/aggregate.py, with the arguments of `glam-spark aggregate`."""

import sys

from glam_spark.cli import main

main(["aggregate", *sys.argv[1:]], from_script=True)
