"""The interface of an engine: where tables and blocks come from, and where files are."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar

import pyarrow as pa

from glam_spark.engine.blocks import B, Blocks, Shared
from glam_spark.engine.delta import DeltaTables
from glam_spark.engine.files import Entry, FileSystem
from glam_spark.engine.table import Table
from glam_spark.errors import InputError

MALFORMED = "\x01line"  # the column in which a reader keeps a line that it could not split


# The pattern, valid in Python and Java, of a field in a line that spaces and tabs separate.
SPACED_FIELD = r'"[^"]*(?:""[^"]*)*"|[^ \t]+'
# `write_parquet` makes this many rows at a time, and this many to a file.
MADE_ROWS, FILE_ROWS = 100_000, 4_000_000


@dataclass(frozen=True)
class Parts:
    """Data files that are read together as one table."""

    files: Sequence[Entry]
    base: str | None  # below this folder, a subfolder such as `day=7` gives its files a column


@dataclass(frozen=True)
class TextFormat:
    """The encoding, separator and fields by which text files are split."""

    encoding: str
    separator: str  # a space stands for any run of spaces and tabs
    fields: Sequence[str]  # the names of the fields
    multiline: bool  # whether a line end is known to lie within a record
    is_seen: bool  # whether the files were seen whole, so that a false `multiline` is certain


def spaced_fields(line: str) -> list[str]:
    """The fields of a line that spaces and tabs separate, without their quotation marks."""
    found = re.findall(SPACED_FIELD, line)
    return [re.sub('^"(.*)"$', r"\1", field).replace('""', '"') for field in found]


class Engine(ABC):
    """The interface of what runs a study's work: DuckDB in this process, or Spark."""

    name: ClassVar[str]  # as the study key `engine` has it
    files: FileSystem
    delta: DeltaTables

    @abstractmethod
    def from_arrow(self, table: pa.Table) -> Table:
        """Make a table of Arrow rows that this process holds."""

    @abstractmethod
    def from_blocks(
        self, blocks: Blocks[B], rows: Callable[[B], Iterable[pa.Table]], schema: pa.Schema
    ) -> Table:
        """Make a table of each block's `rows`, which are computed when they are first needed."""

    @abstractmethod
    def share(self, value: B) -> Shared[B]:
        """Make a value readable by the work on every block, wherever that runs."""

    @abstractmethod
    def read_parquet(self, path: str, parts: Parts) -> Table:
        """Read as one table the Parquet files, `parts`, that were found at a path or a pattern."""

    @abstractmethod
    def read_text(self, parts: Parts, form: TextFormat) -> Table:
        """Read text files as a table with a row for each record.

        The columns are the fields, as trimmed text with blanks missing; then MALFORMED; then those
        that folders' names give. Bytes that the encoding does not allow are read as U+FFFD.
        """

    @abstractmethod
    def write_parquet(
        self, folder: str, make: Callable[[int, int], pa.Table], rows: int, by: str | None
    ) -> None:
        """Replace a folder with the rows that `make(first, end)` gives, a part at a time.

        With `by`, there is a folder for each value of that column.
        """

    @abstractmethod
    def cause_of(self, error: Exception) -> str | None:
        """Say in a line why a file or a table was out of reach; None for other errors."""

    @abstractmethod
    def damaged_file(self, error: Exception) -> str | None:
        """Describe the data file that a running job could not read; None for other errors."""

    @property
    def is_distributed(self) -> bool:
        """Whether some of the work is done on other machines."""
        return False

    def start_workers(self) -> None:  # noqa: B027
        """Start the processes that work on blocks, where that is slow enough to do beforehand."""

    def will_run(self, kernels: ModuleType) -> None:  # noqa: B027
        """Tell the user if a module's kernels, which are about to run, must first compile."""

    def read_catalog(self, name: str) -> tuple[Table, str]:
        """Read a table or view of Spark's catalog; return it and a fingerprint of its rows."""
        raise InputError(f"the table {name} is in Spark's catalog, so it needs the engine spark")

    def delta_location(self, name: str) -> str | None:
        """Return the path of a table of the catalog, or None unless it is a Delta table."""
        return None

    def adopt(self, table: Table) -> Table:
        """Return a table on this engine, copying its rows if it is on the other."""
        if table.engine.name == self.name:
            return table
        return self.from_arrow(table.collect()).meaning(table.meanings)

    def at_hand(self, table: pa.Table) -> Table:
        """Make a table of a few rows, which this process works on without any cluster."""
        return self.from_arrow(table)

    def for_small_tables(self, folder: str) -> "Engine":
        """The engine that is quickest with Delta tables of a few rows in this folder."""
        return self

    def on_this_machine(self) -> "Engine":
        """An engine that can read this process's own files."""
        return self

    @contextmanager
    def reporting_failure(self, what: str) -> Iterator[None]:
        """Turn a failure to reach a file or a table into an InputError that starts with `what`."""
        try:
            yield
        except Exception as error:
            cause = self.cause_of(error)
            if cause is None:
                raise
            raise InputError(f"{what}: {cause}") from error

    @contextmanager
    def reporting_damage(self) -> Iterator[None]:
        """Turn a data file that proves unreadable in the middle of a job into an InputError."""
        try:
            yield
        except Exception as error:
            damage = self.damaged_file(error)
            if damage is None:
                raise
            raise InputError(
                f"{damage} Check that it is whole, and that it has the same columns, in the same "
                "order and of the same types, as the other parts."
            ) from error
