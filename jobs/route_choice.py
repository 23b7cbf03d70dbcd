"""spark-submit jobs/route_choice.py, with the arguments of `glam-spark route_choice`."""

import sys

from glam_spark.cli import main

main(["route_choice", *sys.argv[1:]], from_script=True)
