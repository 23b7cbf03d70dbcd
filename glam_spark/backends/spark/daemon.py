"""PySpark's daemon, with the slow imports done once before it forks the workers."""

import gc
from collections.abc import Callable
from functools import partial
from importlib import import_module, invalidate_caches
from typing import Any

from pyspark import daemon

from glam_spark.backends.spark.worker import settle


def _serve(worker: Callable[..., int], *arguments: Any, **options: Any) -> int:
    """Run a worker, ending it quietly if its pipe is closed, as happens when Spark stops."""
    try:
        return worker(*arguments, **options)
    except BrokenPipeError:
        return 1


if __name__ == "__main__":
    for module in (
        "pandas",
        "pyarrow.compute",
        "pyspark.worker",
        "glam_spark.jobs.glam.projection",
        "glam_spark.jobs.assign.job",
        "glam_spark.jobs.policy.job",
    ):
        import_module(module)
    settle()
    invalidate_caches()
    gc.freeze()  # a worker collects garbage after every task, and need not visit these again
    if hasattr(daemon, "worker"):
        daemon.worker = partial(_serve, daemon.worker)
    daemon.manager()
