"""The operations on Delta tables that inputs and the warehouse need."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence

from glam_spark.engine.files import Entry
from glam_spark.engine.table import Table

MODULUS = 2**31 - 1
Partition = Mapping[str, str]  # the values of some of a table's partition columns


class DeltaTables(ABC):
    """Delta tables by their paths. Keeping two writers apart is left to the caller."""

    @abstractmethod
    def read(
        self, path: str, partitions: Sequence[Partition] | None = None, version: int | None = None
    ) -> Table:
        """Read a table, now or at a version: all its rows, or those in any of `partitions`."""

    @abstractmethod
    def data_files(self, path: str, version: int | None = None) -> list[str]:
        """The paths of the files that hold a table's rows."""

    @abstractmethod
    def surviving_rows(
        self, path: str, version: int | None, files: Collection[Entry]
    ) -> dict[str, tuple[int, int]]:
        """Summarise which rows of some data files are left by a table's deletion vectors.

        For each file's location, the result has the number of those rows and the sum of their
        positions' squares, each square modulo MODULUS. For a table without deletion vectors it is
        empty.
        """

    @abstractmethod
    def append(self, path: str, table: Table, partition: Partition, by: Sequence[str] = ()) -> None:
        """Add rows in one commit, making the table or adding columns to it as need be.

        The rows gain the columns of `partition`, and are also partitioned `by` some of their own.
        """

    @abstractmethod
    def delete(self, path: str, column: str, values: Collection[str]) -> None:
        """Delete in one commit the rows that have any of these values in a column."""

    @abstractmethod
    def compact(self, path: str) -> None:
        """Rewrite a small table's files as one, in one commit."""

    def checkpoint(self, path: str) -> None:  # noqa: B027
        """Write a checkpoint of a table's log, on an engine that does not do so by itself."""

    def preload(self, path: str) -> None:  # noqa: B027
        """Replay a table's log ahead of a `read`, on an engine where that is slow."""
