"""Converting a pandas frame to Arrow, in the types that the engines work on."""

from collections import Counter
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.engine.meanings import Meaning, in_utc
from glam_spark.errors import InputError


def from_pandas(frame: pd.DataFrame) -> tuple[pa.Table, dict[str, Meaning]]:
    """Convert a frame's columns and named index levels to Arrow; also return their `Meaning`s."""
    if levels := [n for n in frame.index.names if n is not None and n not in frame]:
        frame = frame.reset_index(levels)
    require_distinct([str(name) for name in frame.columns])
    columns, meanings = {}, {}
    for label, series in frame.items():
        name, column = str(label), _to_arrow(series)
        if pa.types.is_dictionary(column.type):
            if column.type.ordered:
                meanings[name] = Meaning(order=levels_of(column))
            column = column.cast(column.type.value_type)
        if pa.types.is_duration(column.type):
            meanings[name] = Meaning.of_type(column.type)
        if pa.types.is_timestamp(column.type) and column.type.tz:
            columns[in_utc(name)] = column.cast(pa.timestamp(column.type.unit))
        columns[name] = _plain(column)
    return pa.table(columns), meanings


def levels_of(column: pa.DictionaryArray | pa.ChunkedArray) -> tuple[str, ...]:
    """A categorical column's levels in their order, as text."""
    first = column.chunk(0) if isinstance(column, pa.ChunkedArray) else column
    return tuple(spelt(level).strip() for level in first.dictionary.to_pylist())


def _to_arrow(series: pd.Series) -> pa.Array:
    """Convert a series to Arrow. Bins and periods become ordered text: (17, 40] or 2024-03."""
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if isinstance(series.dtype, pd.IntervalDtype | pd.PeriodDtype):
        series = series.astype("category").cat.as_ordered()
    if isinstance(series.dtype, pd.CategoricalDtype):
        kind = series.cat.categories.inferred_type
        if kind in ("interval", "period") or (kind.startswith("mixed") and "float" not in kind):
            names = pa.array(map(spelt, series.cat.categories), pa.string())
            codes = series.cat.codes.to_numpy()
            return pa.DictionaryArray.from_arrays(codes, names, codes < 0, series.cat.ordered)
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # a mixture, such as numbers and text
        return pa.array(series.map(spelt, na_action="ignore"), from_pandas=True)


def _plain(column: pa.Array) -> pa.Array:
    """Cast a column to a type that both engines read with the meaning that it has in pandas."""
    kind, types = column.type, pa.types
    if types.is_null(kind) or types.is_decimal(kind):
        return column.cast(pa.float64())
    if types.is_float16(kind):  # by its digits, so that 0.7 stays 0.7
        return pa.array(column.to_numpy(zero_copy_only=False).astype(str).astype(float))
    if types.is_duration(kind):
        return column.cast(pa.int64())
    if types.is_timestamp(kind) and kind.tz:
        return pc.local_timestamp(column)
    if types.is_string_view(kind):
        return column.cast(pa.string())
    return column


def spelt(value: Any) -> str:
    """Write a value as text, with no decimals if it is a whole number."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def require_distinct(names: list[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"the frame has two columns named '{repeated[0]}'; rename one")
