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
# Each skips missing values, and is missing if all are.
Totals = Mapping[str, tuple[Literal["sum", "min", "max"], Expr]]


class Table(ABC):
    """An immutable table, whose rows are computed only when something asks for them."""

    # Those of a table as it was opened. The tables that are made from it have none.
    meanings: Meanings = MappingProxyType({})

    def meaning(self, meanings: Meanings) -> Self:
        """The same table, with what its columns mean."""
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
        """A row for each row and variant. The variants have the same names and kinds."""

    @abstractmethod
    def group(self, keys: Columns, totals: Totals) -> Self:
        """A row for each value of the keys; a single row if there are no keys."""

    @abstractmethod
    def window(self, keys: Sequence[Expr], totals: Totals) -> Self:
        """The same rows, with the totals of each one's group as further columns."""

    @abstractmethod
    def ranked(self, keys: Sequence[Expr], order: Expr, name: str) -> Self:
        """Add a column that numbers each group's rows from one, in order of a value."""

    @abstractmethod
    def numbered(self, name: str) -> Self:
        """Add a column that numbers the rows from one, as they lie in files in order of name."""

    @abstractmethod
    def join(self, other: Self, on: Sequence[str], is_small: bool = False) -> Self:
        """A left join on columns that both tables have. A small table is sent to every worker."""

    @abstractmethod
    def union(self, other: Self) -> Self:
        """The rows of two tables that have the same columns, in any order."""

    @abstractmethod
    def with_file_names(self, name: str) -> Self:
        """Add a column that holds the URI of each row's file, or a blank if it came from none."""

    def skipping_all_but(self, files: Collection[str]) -> Self:
        """A hint, ahead of a `where`, that it keeps only rows from the files at these paths."""
        return self

    @abstractmethod
    def collect(self, limit: int | None = None) -> pa.Table: ...

    @abstractmethod
    def stream(self, order: Sequence[str] = ()) -> Iterator[pa.Table]:
        """All rows, sorted by the named columns, a part at a time."""

    @abstractmethod
    def to_frame(self, order: Sequence[str]) -> Any:
        """The engine's own kind of frame: pandas, sorted by the named columns, or Spark's."""

    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def blocks(self, key: str, pack: Callable[[pa.Table], B], width: int = 1) -> Blocks[B]:
        """Blocks made from parts of the table; rows with the same `key` stay together.

        In the size of a block, each row counts as `width` rows.
        """

    def computed(self, columns: Columns) -> Self:
        """`select`, as the last step before `blocks`: its rows need no longer know their files."""
        return self.select(columns)

    @abstractmethod
    def parts(self, columns: Sequence[str]) -> Blocks[pa.Table]:
        """The rows in parts of any size, with at least those of the columns that the table has."""

    def at_hand_if_small(self) -> "Table":
        """The rows as a table of this process, if they are few and cheap to fetch; or else this."""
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
        """With columns added or replaced."""
        return self.select({**self.pick(self.schema.names), **columns})

    def totals(self, totals: Totals) -> dict[str, float]:
        """Totals over the whole table; zero where there is nothing to total."""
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
