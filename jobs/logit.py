"""spark-submit jobs/logit.py, with the arguments of `glam-spark logit`."""

import sys

from glam_spark.cli import main

main(["logit", *sys.argv[1:]], from_script=True)
