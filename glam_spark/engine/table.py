"""The relational interface that data preparation is written against, once."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, Self

import pyarrow as pa

from glam_spark.engine.blocks import B, Blocks
from glam_spark.engine.expr import Expr, Kind, column
from glam_spark.engine.meanings import Meanings

if TYPE_CHECKING:
    from glam_spark.engine.base import Engine

Columns = Mapping[str, Expr]
# Aggregates by name. Each skips missing values, and is missing if all its values are.
Totals = Mapping[str, tuple[Literal["sum", "min", "max"], Expr]]


class Table(ABC):
    """An immutable table, whose rows are computed only when something asks for them."""

    # What the columns mean, in a table as it was opened. Tables derived from it have no meanings.
    meanings: Meanings = MappingProxyType({})

    def meaning(self, meanings: Meanings) -> Self:
        """Return a copy of the table that records what its columns mean."""
        same = copy.copy(self)
        same.meanings = meanings
        return same

    @property
    @abstractmethod
    def engine(self) -> "Engine": ...

    @property
    @abstractmethod
    def schema(self) -> pa.Schema: ...

    @abstractmethod
    def select(self, columns: Columns) -> Self: ...

    @abstractmethod
    def where(self, test: Expr) -> Self: ...

    @abstractmethod
    def stack(self, variants: Sequence[Columns]) -> Self:
        """Select each variant's columns from every row, giving a row for each row and variant.

        The variants have the same names and kinds.
        """

    @abstractmethod
    def group(self, keys: Columns, totals: Totals) -> Self:
        """Aggregate to a row of totals for each value of the keys, or one row without keys."""

    @abstractmethod
    def window(self, keys: Sequence[Expr], totals: Totals) -> Self:
        """Add to each row the totals of the rows that have the same keys, as further columns."""

    @abstractmethod
    def ranked(self, keys: Sequence[Expr], order: Expr, name: str) -> Self:
        """Add a column that numbers each group's rows from one, in order of a value."""

    @abstractmethod
    def numbered(self, name: str) -> Self:
        """Add a column that numbers the rows from one, as they lie in files in order of name."""

    @abstractmethod
    def join(self, other: Self, on: Sequence[str], is_small: bool = False) -> Self:
        """Left-join on columns that both tables have. If `is_small`, every worker gets `other`."""

    @abstractmethod
    def union(self, other: Self) -> Self:
        """The rows of two tables that have the same columns, in any order."""

    @abstractmethod
    def with_file_names(self, name: str) -> Self:
        """Add a column that holds the URI of each row's file, or a blank if it came from none."""

    def skipping_all_but(self, files: Collection[str]) -> Self:
        """Hint that the next `where` keeps only rows from these files, so others can be skipped."""
        return self

    @abstractmethod
    def collect(self, limit: int | None = None) -> pa.Table: ...

    @abstractmethod
    def stream(self, order: Sequence[str] = ()) -> Iterator[pa.Table]:
        """Yield all the rows, sorted by the named columns, a part at a time."""

    @abstractmethod
    def to_frame(self, order: Sequence[str]) -> Any:
        """Return the rows as a pandas frame, sorted by the named columns, or a Spark frame."""

    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def blocks(self, key: str, pack: Callable[[pa.Table], B], width: int = 1) -> Blocks[B]:
        """Cut the table into parts and `pack` each as a block. Rows with one `key` stay together.

        In the size of a block, each row counts as `width` rows.
        """

    def computed(self, columns: Columns) -> Self:
        """Select columns as the last step before `blocks`. The rows may lose their files' names."""
        return self.select(columns)

    @abstractmethod
    def parts(self, columns: Sequence[str]) -> Blocks[pa.Table]:
        """Return the rows as Arrow blocks of any size, with at least any of `columns` it has."""

    def at_hand_if_small(self) -> "Table":
        """Fetch the rows into this process if they are few and cheap to get; else return self."""
        return self

    def cache(self) -> Self:
        """Keep the rows once they are computed."""
        return self

    def release(self) -> None:  # noqa: B027
        """Free the cache. The rows can still be computed again."""

    def __getitem__(self, name: str) -> Expr:
        return column_in(self.schema, name)

    def pick(self, names: Iterable[str]) -> dict[str, Expr]:
        return {name: self[name] for name in names}

    def extend(self, columns: Columns) -> Self:
        """Return the table with these columns added, replacing any of the same names."""
        return self.select({**self.pick(self.schema.names), **columns})

    def totals(self, totals: Totals) -> dict[str, float]:
        """Compute totals over the whole table; each is zero if there is nothing to total."""
        row = self.group({}, totals).collect().to_pylist()[0]
        return {name: value or 0.0 for name, value in row.items()}


def column_in(schema: pa.Schema, name: str) -> Expr:
    """The expression for one of a schema's columns."""
    return column(name, _kind(schema.field(name).type))


def _kind(of: pa.DataType) -> Kind:
    types = pa.types
    if types.is_string(of) or types.is_large_string(of):
        return "text"
    if types.is_floating(of) or types.is_decimal(of) or types.is_null(of):
        return "float"
    if types.is_integer(of):
        return "integer"
    if types.is_boolean(of):
        return "boolean"
    return "date" if types.is_temporal(of) else "other"
