"""Users' pandas and Spark frames as tables, and back. pandas needs neither PySpark nor a JVM."""

from typing import Any

import pandas as pd
import pyarrow as pa

from glam_spark.engine.arrow_table import ArrowTable
from glam_spark.engine.table import Table
from glam_spark.errors import InputError


def to_table(frame: Any) -> Table:
    if isinstance(frame, pd.DataFrame):
        return ArrowTable(_from_pandas(frame))
    from pyspark.sql import DataFrame

    from glam_spark.engine.session import NO_CONNECT
    from glam_spark.engine.spark_table import SparkTable

    if not isinstance(frame, DataFrame):
        raise InputError(f"expected a pandas or Spark DataFrame, not {type(frame).__name__}")
    if ".connect." in type(frame).__module__:
        raise InputError(NO_CONNECT)
    _require_distinct(frame.columns)
    return SparkTable(frame)


def to_frame(table: Table, order: tuple[str, ...]) -> Any:
    """A Spark frame as it is, or a pandas frame sorted by the named columns."""
    if isinstance(table, ArrowTable):
        return next(table.stream(order)).to_pandas()
    return table.frame  # type: ignore[attr-defined]


def _from_pandas(frame: pd.DataFrame) -> pa.Table:
    if levels := [n for n in frame.index.names if n is not None and n not in frame]:
        frame = frame.reset_index(levels)
    names = [str(name) for name in frame.columns]
    _require_distinct(names)
    columns = []
    for _, series in frame.items():
        if isinstance(series.dtype, pd.SparseDtype):
            series = series.sparse.to_dense()
        try:
            column = pa.array(series, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # a mixture, such as numbers and text
            column = pa.array(series.map(_spelt, na_action="ignore"), from_pandas=True)
        columns.append(
            column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
        )
    return pa.table(columns, names)


def _spelt(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _require_distinct(names: list[str]) -> None:
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the frame has two columns named '{repeated[0]}'; rename one")
