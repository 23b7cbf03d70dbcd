"""Parquet files, read by DuckDB and written by Arrow."""

import glob
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from glam_spark.backends.embedded.files import on_disk
from glam_spark.backends.embedded.folders import FileValues, folder_values
from glam_spark.backends.embedded.plan import (
    FILE,
    ArrowRows,
    FileRows,
    Parameters,
    Plan,
    Query,
    Statement,
    positions,
)
from glam_spark.backends.embedded.table import EmbeddedTable
from glam_spark.engine.base import FILE_ROWS, MADE_ROWS, Parts
from glam_spark.engine.blocks import cores
from glam_spark.progress import measured_by

# Parts are matched by their columns' names. Where their types differ the wider one is taken, so
# that decimals in one part are never rounded to the whole numbers of another.
_READ = "read_parquet({files}, union_by_name = true, hive_partitioning = false)"


def read_parts(parts: Parts) -> EmbeddedTable:
    """Read Parquet files as a table, with the first file's columns and those that folders name."""
    paths = [file.path for file in parts.files]
    # DuckDB renames a column that differs from an earlier one only in letter case.
    names = parquet.read_schema(on_disk(paths[0])).names
    read = dict(zip(names, _schema_of(paths), strict=False))
    folders = folder_values(parts)
    types = {name: found.type for name, found in read.items()} | dict.fromkeys(folders, pa.string())
    stored = {name: found.name for name, found in read.items()}
    return ParquetFiles(paths, pa.schema(types), stored, folders).table()


@dataclass(frozen=True)
class ParquetFiles:
    """Files that make a table. A column that some of them lack is missing in their rows."""

    paths: Sequence[str]
    schema: pa.Schema
    stored_names: Mapping[str, str]  # the name that each column has within the files
    file_values: FileValues  # columns not stored in the files, with one value for each file
    deleted: Mapping[str, pa.Array] = field(default_factory=dict)  # by path: the rows to leave out

    def table(self) -> EmbeddedTable:
        if not self.paths:
            return EmbeddedTable.of(self.schema.empty_table())
        return EmbeddedTable(self.schema, FileRows(self.paths, self._plan), from_files=True)

    def _plan(self, paths: tuple[str, ...]) -> Plan:
        parameters, names = Parameters(), _schema_of(paths).names
        within = dict(zip(map(str.lower, names), positions(len(names)), strict=True))

        def by_file(values: list[str | None]) -> str:
            return f"list_extract({parameters.bind(values, 'VARCHAR[]')}, file_index::BIGINT + 1)"

        columns = []
        for wanted, name in zip(self.schema, positions(len(self.schema)), strict=True):
            if wanted.name in self.file_values:
                sql = by_file([self.file_values[wanted.name][path] for path in paths])
            else:
                sql = within.get(self.stored_names[wanted.name].lower(), "NULL")
            if kind := _sql_type(wanted.type):
                sql = f"{sql}::{kind}"
            if pa.types.is_map(wanted.type):
                sql = f"map_entries({sql})"
            columns.append(f"{sql} AS {name}")
        columns.append(f"{by_file([on_disk(path).as_uri() for path in paths])} AS {FILE}")
        source = f"{_source(paths, parameters)} f({', '.join(positions(len(names)))})"
        sql = f"SELECT {', '.join(columns)} FROM {source}"
        gone = [
            pa.table([pa.repeat(i, len(self.deleted[path])), self.deleted[path]], ["file", "row"])
            for i, path in enumerate(paths)
            if path in self.deleted
        ]
        if not gone:
            return Query(sql, [], parameters)
        sql += " ANTI JOIN {0} d ON f.file_index = d.c0 AND f.file_row_number = d.c1"
        return Query(sql, [ArrowRows(lambda: pa.concat_tables(gone))], parameters)


def _source(paths: Sequence[str], parameters: Parameters) -> str:
    literal = [glob.escape(str(on_disk(path))) for path in paths]
    return _READ.format(files=parameters.bind(literal, "VARCHAR[]"))


def _schema_of(paths: Sequence[str]) -> pa.Schema:
    parameters = Parameters()
    query = Query(f"SELECT * FROM {_source(paths, parameters)}", [], parameters)
    with Statement(query, limit=0).relation() as relation:
        return relation.to_arrow_table().schema


def _sql_type(kind: pa.DataType) -> str | None:
    """Return DuckDB's name for a type, or None if nothing computes with it, so it needs no cast."""
    types = pa.types
    if types.is_map(kind):
        key, item = _sql_type(kind.key_type), _sql_type(kind.item_type)
        return f"MAP({key}, {item})" if key and item else None
    if types.is_list(kind):
        item = _sql_type(kind.value_type)
        return f"{item}[]" if item else None
    if types.is_timestamp(kind):
        return "TIMESTAMPTZ" if kind.tz else "TIMESTAMP"
    if types.is_decimal(kind):
        return f"DECIMAL({kind.precision}, {kind.scale})"
    if types.is_signed_integer(kind):
        return f"INT{kind.bit_width // 8}"
    plain = {pa.string(): "VARCHAR", pa.bool_(): "BOOLEAN", pa.date32(): "DATE"}
    return (plain | {pa.float32(): "FLOAT", pa.float64(): "DOUBLE"}).get(kind)


def write_made_rows(
    folder: Path, make: Callable[[int, int], pa.Table], rows: int, by: str | None
) -> None:
    """Write the rows that `make(first, end)` gives into an empty folder, on every core."""
    token, starts, stopped, done = secrets.token_hex(4), range(0, rows, MADE_ROWS), Event(), []
    count = max(min(cores(), len(starts)), -(-rows // FILE_ROWS))

    def write(number: int) -> None:
        with ExitStack() as opened:
            writers: dict[Path, parquet.ParquetWriter] = {}
            for first in starts[
                number * len(starts) // count : (number + 1) * len(starts) // count
            ]:
                if stopped.is_set():
                    return
                for place, part in _placed(folder, make(first, min(first + MADE_ROWS, rows)), by):
                    if place not in writers:
                        opened.close()  # rows come in order of `by`, and open files are limited
                        place.mkdir(parents=True, exist_ok=True)
                        file = place / f"part-{number:05}-{first}-{token}.parquet"
                        writer = parquet.ParquetWriter(file, part.schema)
                        writers = {place: opened.enter_context(writer)}
                    writers[place].write_table(part)
                done.append(first)

    with ThreadPoolExecutor(cores()) as pool, measured_by(lambda: len(done) / len(starts)):
        try:
            list(pool.map(write, range(count)))
        finally:
            stopped.set()


def _placed(folder: Path, rows: pa.Table, by: str | None) -> Iterator[tuple[Path, pa.Table]]:
    """Split rows by their value of `by`; yield each value's folder and its rows."""
    if by is None:
        yield folder, rows
        return
    for value in rows[by].unique():
        yield folder / f"{by}={value}", rows.filter(pc.equal(rows[by], value)).drop_columns(by)
