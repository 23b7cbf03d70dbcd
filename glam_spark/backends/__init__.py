"""The two engines, embedded and Spark. Neither DuckDB nor Spark is imported until it is used."""

import os
from typing import TYPE_CHECKING, Any

from glam_spark.errors import InputError

if TYPE_CHECKING:
    from glam_spark.engine.base import Engine
    from glam_spark.engine.table import Table
    from glam_spark.study.schema import Spark


def is_submitted() -> bool:
    """Whether spark-submit started this process."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def start_engine(
    name: str, settings: "Spark", verbose: bool = False, is_brief: bool = False
) -> "Engine":
    """Start the engine of this name, `embedded` or `spark`; or find the Spark that is running.

    `is_brief` says that the process will end after a little work.
    """
    if name == "embedded":
        from glam_spark.backends.embedded.engine import EmbeddedEngine

        return EmbeddedEngine()
    from glam_spark.backends.spark.engine import SparkEngine
    from glam_spark.backends.spark.session import start_spark

    return SparkEngine(start_spark(settings, verbose, is_brief))


def to_table(frame: Any) -> "Table":
    """Wrap a pandas frame as a table of the embedded engine, or a Spark frame as a Spark table."""
    import pandas as pd

    from glam_spark.backends.embedded.table import EmbeddedTable
    from glam_spark.engine.frames import from_pandas, require_distinct

    if isinstance(frame, pd.DataFrame):
        rows, meanings = from_pandas(frame)
        return EmbeddedTable.of(rows).meaning(meanings)
    if not any(kind.__module__.startswith("pyspark.") for kind in type(frame).__mro__):
        raise InputError(f"expected a pandas or Spark DataFrame, not {type(frame).__name__}")
    from glam_spark.backends.spark.engine import from_frame

    require_distinct(frame.columns if hasattr(frame, "toPandas") else [])
    return from_frame(frame)
