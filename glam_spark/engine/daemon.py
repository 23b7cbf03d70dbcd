"""PySpark's daemon, with the slow imports done once before it forks the workers."""

import gc
from importlib import import_module

if __name__ == "__main__":
    for module in (
        "pandas",
        "pyarrow.compute",
        "glam_spark.pipeline.estimate",
        "glam_spark.pipeline.policy",
    ):
        import_module(module)
    gc.freeze()  # a worker collects garbage after every task, and need not visit these again
    import_module("pyspark.daemon").manager()
