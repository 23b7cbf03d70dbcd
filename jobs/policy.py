"""spark-submit jobs/policy.py, with the arguments of `glam-spark policy`."""

import sys

from glam_spark.cli import main

main(["policy", *sys.argv[1:]], from_script=True)
