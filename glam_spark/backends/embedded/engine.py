"""DuckDB, a thread pool and delta-rs as an engine."""

import re
from collections.abc import Callable, Iterable
from functools import cached_property
from types import SimpleNamespace

import pyarrow as pa

from glam_spark.backends.embedded.files import LocalFiles, on_disk
from glam_spark.backends.embedded.table import EmbeddedTable
from glam_spark.engine.base import Engine, Parts, TextFormat
from glam_spark.engine.blocks import B, Blocks, Shared
from glam_spark.engine.delta import DeltaTables
from glam_spark.engine.table import Table


class EmbeddedEngine(Engine):
    """The engine that runs a study in this process, on DuckDB and a thread pool.

    Each reader is imported when it is first used, so that a command starts quickly.
    """

    name = "embedded"
    files = LocalFiles()

    @cached_property
    def delta(self) -> DeltaTables:  # type: ignore[override]
        from glam_spark.backends.embedded.delta import EmbeddedDelta

        return EmbeddedDelta()

    def from_arrow(self, table: pa.Table) -> Table:
        return EmbeddedTable.of(table)

    def from_blocks(
        self, blocks: Blocks[B], rows: Callable[[B], Iterable[pa.Table]], schema: pa.Schema
    ) -> Table:
        def gather() -> pa.Table:
            made = blocks.flat_map(lambda block: (part.cast(schema) for part in rows(block)))
            return pa.concat_tables(made.sum(lambda part: [part]) or [schema.empty_table()])

        return EmbeddedTable.later(schema, gather)

    def share(self, value: B) -> Shared[B]:
        return SimpleNamespace(value=value)

    def read_parquet(self, path: str, parts: Parts) -> Table:
        from glam_spark.backends.embedded.parquet import read_parts

        return read_parts(parts)

    def read_text(self, parts: Parts, form: TextFormat) -> Table:
        from glam_spark.backends.embedded.text import read_text

        return read_text(parts, form)

    def write_parquet(
        self, folder: str, make: Callable[[int, int], pa.Table], rows: int, by: str | None
    ) -> None:
        from glam_spark.backends.embedded.parquet import write_made_rows

        self.files.remove(folder)
        write_made_rows(on_disk(folder), make, rows, by)

    def cause_of(self, error: Exception) -> str | None:
        import duckdb
        from deltalake.exceptions import DeltaError

        unreadable = duckdb.IOException, duckdb.InvalidInputException, pa.ArrowInvalid
        if isinstance(error, (OSError, DeltaError, *unreadable)):
            return " ".join(
                re.sub(r"\x1b\[[0-9;]*m|↳|\n\nLINE \d+:(?s:.*)", "", str(error)).split()
            )
        return None

    def damaged_file(self, error: Exception) -> str | None:
        import duckdb

        # While rows are streamed, DuckDB's errors arrive as Arrow's.
        if isinstance(error, duckdb.Error | OSError | pa.ArrowInvalid):
            text = str(error).partition("\n")[0]
            if re.search(
                "parquet|snappy|zstd|gzip|TProtocol|Failed to read file", text, re.IGNORECASE
            ):
                return f"A Parquet file cannot be read ({text})."
        return None
