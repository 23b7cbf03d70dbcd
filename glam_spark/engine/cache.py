"""Where fetched jars and compiled kernels are kept between runs."""

import os
from pathlib import Path


def cache_folder() -> Path:
    home = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache") / "glam_spark"
    return Path(os.getenv("GLAM_SPARK_CACHE") or home).resolve()
