"""Delta tables on the embedded engine, with delta-rs keeping the log.

DuckDB reads the data files and Arrow writes them, since delta-rs's own writer takes in rows faster
than it writes them, without limit.
"""

from collections.abc import Collection, Sequence
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from deltalake import DeltaTable, Schema
from deltalake.transaction import create_table_with_add_actions
from pyarrow import parquet

from glam_spark.backends.embedded.delta_files import write_data_files
from glam_spark.backends.embedded.files import (
    LocalFiles,
    on_disk,
    remove_checksum,
    unreachable_by_delta,
)
from glam_spark.backends.embedded.parquet import ParquetFiles
from glam_spark.engine.delta import MODULUS, DeltaTables, Partition
from glam_spark.engine.files import Entry
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.paths import is_uri

_STORED_NAME = "delta.columnMapping.physicalName"


class EmbeddedDelta(DeltaTables):
    def read(
        self, path: str, partitions: Sequence[Partition] | None = None, version: int | None = None
    ) -> Table:
        table = _opened(path, version)
        table.scan()  # this refuses a table with features that would change what its files mean
        stored = {f.name: f.metadata.get(_STORED_NAME, f.name) for f in table.schema().fields}
        files = _partitions_by_file(table, path)
        if partitions is not None:
            wanted, names = {tuple(p.values()) for p in partitions}, list(partitions[0])
            files = {f: own for f, own in files.items() if tuple(map(own.get, names)) in wanted}
        values = {
            name: {file: own[name] for file, own in files.items()}
            for name in table.metadata().partition_columns
        }
        schema = _nullable(pa.schema(table.schema().to_arrow()))
        return ParquetFiles(list(files), schema, stored, values, _deleted_rows(table)).table()

    def data_files(self, path: str, version: int | None = None) -> list[str]:
        return [_file_path(path, uri) for uri in _added(_opened(path, version))["path"].to_pylist()]

    def surviving_rows(
        self, path: str, version: int | None, files: Collection[Entry]
    ) -> dict[str, tuple[int, int]]:
        if not _has_deletion_vectors(_opened(path)):
            return {}
        deleted, found = _deleted_rows(_opened(path, version)), {}
        for file in files:
            rows = np.arange(parquet.read_metadata(file.location).num_rows)
            if file.path in deleted:
                rows = np.delete(rows, deleted[file.path].to_numpy().astype(np.int64))
            found[file.location] = len(rows), int((rows * rows % MODULUS).sum())
        return found

    def append(self, path: str, table: Table, partition: Partition, by: Sequence[str] = ()) -> None:
        location, by = _location(path), list(by)
        schema = _nullable(pa.schema([*((name, pa.string()) for name in partition), *table.schema]))
        stored = _opened(path) if LocalFiles().is_delta(path) else None
        types = pa.schema(stored.schema().to_arrow()) if stored else schema
        kept = [name for name in table.schema.names if name not in by]
        in_files = pa.schema(
            [(types if name in types.names else schema).field(name) for name in kept]
        )
        added = write_data_files(Path(location), table, partition, by, _nullable(in_files))
        _remove_stale_checksum(path)
        if stored is None:
            columns = Schema.from_arrow(schema)
            create_table_with_add_actions(location, columns, added, partition_by=[*partition, *by])
            return
        if new := [f for f in Schema.from_arrow(schema).fields if f.name not in types.names]:
            stored.alter.add_columns(new)
        stored.create_write_transaction([*added], "append", stored.schema(), [*partition, *by])

    def delete(self, path: str, column: str, values: Collection[str]) -> None:
        # delta-rs takes only SQL here. The values may be folders' names, so they go in as hex.
        listed = ", ".join(f"CAST(X'{value.encode().hex()}' AS VARCHAR)" for value in values)
        _remove_stale_checksum(path)
        _opened(path).delete(f"{column} IN ({listed})")

    def compact(self, path: str) -> None:
        _remove_stale_checksum(path)
        _opened(path).optimize.compact()

    def checkpoint(self, path: str) -> None:
        _remove_stale_checksum(path)
        _opened(path).create_checkpoint()


def _location(path: str) -> str:
    if problem := unreachable_by_delta(path):
        raise InputError(f"{problem}; rename that folder, or use Spark")
    return str(on_disk(path))


def _opened(path: str, version: int | None = None) -> DeltaTable:
    return DeltaTable(_location(path), version)


def _has_deletion_vectors(table: DeltaTable) -> bool:
    return "deletionVectors" in (table.protocol().reader_features or ())


def _remove_stale_checksum(path: str) -> None:
    """Remove any checksum that Hadoop left for `_last_checkpoint`, which a commit may rewrite."""
    remove_checksum(on_disk(path) / "_delta_log" / "_last_checkpoint")


def _added(table: DeltaTable) -> pa.Table:
    """Return the log's add actions, as a table with a row for each data file."""
    return pa.RecordBatchReader.from_stream(table.get_add_actions(flatten=False)).read_all()


def _file_path(table: str, uri: str) -> str:
    """Return a data file's path from its URI in the log, which is usually relative to the table."""
    path = unquote(uri) if is_uri(uri) else f"{table}/{unquote(uri)}"
    return f"file:{on_disk(path)}"


def _partitions_by_file(table: DeltaTable, path: str) -> dict[str, dict[str, str | None]]:
    """The value of each partition column, as text, for each data file."""
    added, values = _added(table), {}
    for name in table.metadata().partition_columns if len(added) else ():
        values[name] = pc.struct_field(added["partition"], [name]).cast(pa.string()).to_pylist()
    return {
        _file_path(path, uri): {name: column[i] for name, column in values.items()}
        for i, uri in enumerate(added["path"].to_pylist())
    }


def _deleted_rows(table: DeltaTable) -> dict[str, pa.Array]:
    """The positions of the rows that deletion vectors remove, by the path of their file."""
    if not _has_deletion_vectors(table):
        return {}
    vectors = pa.table(table.deletion_vectors())
    return {
        f"file:{on_disk(unquote(uri.as_py()))}": pc.indices_nonzero(pc.invert(kept.values))
        for uri, kept in zip(vectors["filepath"], vectors["selection_vector"], strict=True)
    }


def _nullable(schema: pa.Schema) -> pa.Schema:
    """Make every field of a schema nullable, as Spark stores it."""
    return pa.schema([(field.name, field.type) for field in schema])
