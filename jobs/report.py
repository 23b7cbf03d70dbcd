"""spark-submit jobs/report.py, with the arguments of `glam-spark report`."""

import sys

from glam_spark.cli import main

main(["report", *sys.argv[1:]], from_script=True)
