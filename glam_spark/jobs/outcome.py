"""The results that a job hands back, and helpers for building its tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import pyarrow as pa

from glam_spark.backends.embedded.table import EmbeddedTable
from glam_spark.data.offers import Offers
from glam_spark.engine.arrow_expr import to_map
from glam_spark.engine.cases import Array
from glam_spark.engine.table import Table
from glam_spark.summaries import JobWarning

NUMBERS = pa.map_(pa.string(), pa.float64())
LABELS = [
    ("market", pa.string()),
    ("keys", pa.map_(pa.string(), pa.string())),
    ("segment", pa.string()),
    ("trips", pa.float64()),
]


S = TypeVar("S", bound=Mapping[str, Any], covariant=True)


@dataclass(frozen=True)
class Outcome(Generic[S]):
    """A job's summary and tables. Nothing is stored until the whole run has succeeded."""

    summary: S
    tables: dict[str, Table]
    caches: list[Callable[[], None]] = field(default_factory=list)  # each function frees a cache
    offers: Offers | None = None  # any markets that it made, in the form that later jobs pack

    def release(self) -> None:
        for release in self.caches:
            release()


@dataclass(frozen=True, kw_only=True)
class Earlier(Outcome[Any]):
    """The outcome of a job in an earlier run, with what that run recorded."""

    run_id: str | None  # None for a result of the Python API
    study: dict[str, Any]
    inputs: Mapping[str, Any]


@dataclass(frozen=True)
class Part(Generic[S]):
    """What one step of a job adds to its outcome."""

    summary: S
    tables: dict[str, Table]
    warnings: list[JobWarning] = field(default_factory=list)
    caches: list[Callable[[], None]] = field(default_factory=list)


def small_table(rows: pa.Table) -> Table:
    """Wrap rows as a table that the driver holds, whichever engine runs the job."""
    return EmbeddedTable.of(rows)


def by_name(names: Sequence[str], values: Array) -> pa.Array:
    """Turn `values[row, name]` into a column of maps from name to value, leaving out NaN."""
    return to_map(tuple(names), pa.array(values.ravel(), pa.float64(), from_pandas=True))


def with_columns(labels: pa.Table, columns: dict[str, Any], schema: pa.Schema) -> pa.Table:
    """Put markets' labels and further columns into a schema, with nulls for those not given."""
    given = dict(zip(labels.column_names, labels.columns, strict=True)) | columns
    return pa.table(
        {f.name: given.get(f.name, pa.nulls(len(labels), f.type)) for f in schema}
    ).cast(schema)
