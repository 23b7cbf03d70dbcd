"""spark-submit jobs/latent_class.py, with the arguments of `glam-spark latent_class`."""

import sys

from glam_spark.cli import main

main(["latent_class", *sys.argv[1:]], from_script=True)
