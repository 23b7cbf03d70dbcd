"""What a job hands back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from glam_spark.engine.arrow_expr import to_map
from glam_spark.engine.cases import Array
from glam_spark.engine.table import Table

NUMBERS = pa.map_(pa.string(), pa.float64())
LABELS = [
    ("market", pa.string()),
    ("keys", pa.map_(pa.string(), pa.string())),
    ("segment", pa.string()),
    ("trips", pa.float64()),
]


@dataclass(frozen=True)
class Outcome:
    """A job's summary and tables. Nothing is stored until the whole run has succeeded."""

    summary: dict[str, Any]
    tables: dict[str, Table]
    caches: list[Callable[[], None]] = field(default_factory=list)

    def release(self) -> None:
        for release in self.caches:
            release()


def by_name(names: Sequence[str], values: Array) -> pa.Array:
    """A map for each row of `values[row, name]`, leaving out NaN."""
    return to_map(tuple(names), pa.array(values.ravel(), pa.float64(), from_pandas=True))


def with_columns(labels: pa.Table, columns: dict[str, Any], schema: pa.Schema) -> pa.Table:
    """Markets' labels and further columns in a table's schema; the columns not given are null."""
    given = dict(zip(labels.column_names, labels.columns, strict=True)) | columns
    return pa.table(
        {f.name: given.get(f.name, pa.nulls(len(labels), f.type)) for f in schema}
    ).cast(schema)
