"""spark-submit jobs/nightly.py, with the arguments of `glam-spark nightly`."""

import sys

from glam_spark.cli import main

main(["nightly", *sys.argv[1:]], from_script=True)
