"""A user's pandas frame as Arrow, in the types that the embedded engine works on."""

from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.errors import InputError


def from_pandas(frame: pd.DataFrame) -> pa.Table:
    """The frame's columns, and any named levels of its index."""
    if levels := [n for n in frame.index.names if n is not None and n not in frame]:
        frame = frame.reset_index(levels)
    names = [str(name) for name in frame.columns]
    require_distinct(names)
    columns = []
    for _, series in frame.items():
        if isinstance(series.dtype, pd.SparseDtype):
            series = series.sparse.to_dense()
        try:
            column = pa.array(series, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # a mixture, such as numbers and text
            column = pa.array(series.map(_spelt, na_action="ignore"), from_pandas=True)
        columns.append(_plain(column))
    return pa.table(columns, names)


def _plain(column: pa.Array) -> pa.Array:
    """A column in a type that DuckDB reads as pandas means it."""
    kind, types = column.type, pa.types
    if types.is_dictionary(kind):
        return _plain(column.cast(kind.value_type))
    if types.is_null(kind) or types.is_float16(kind) or types.is_decimal(kind):
        return column.cast(pa.float64())
    if types.is_duration(kind):
        return column.cast(pa.int64())
    if types.is_timestamp(kind) and kind.tz:
        return pc.local_timestamp(column)
    return column


def _spelt(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def require_distinct(names: list[str]) -> None:
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the frame has two columns named '{repeated[0]}'; rename one")
