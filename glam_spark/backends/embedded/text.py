"""Text files split into fields, in any encoding, keeping the lines that do not fit.

DuckDB's own reader needs a download for code pages, and stops at bytes that are not UTF-8. So
Python decodes the text, Arrow splits its regular stretches, and Python's `csv` splits the rest.
A file is read once: its fields then stay in the database, which spills them if need be.
"""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from glam_spark.backends.embedded.files import on_disk
from glam_spark.backends.embedded.folders import FileValues, folder_values
from glam_spark.backends.embedded.plan import (
    FILE,
    ArrowStream,
    Cached,
    FileRows,
    Parameters,
    Plan,
    Query,
    positions,
)
from glam_spark.backends.embedded.table import EmbeddedTable
from glam_spark.engine.base import MALFORMED, Parts, TextFormat
from glam_spark.errors import InputError

_STRETCH = 1 << 22  # characters that are split at a time
_RECORDS = 20_000  # the same in records, where a record may have several lines
_BLANKS = "".join(map(chr, range(33)))  # what is trimmed from a field, as by Spark


def read_text(parts: Parts, form: TextFormat) -> EmbeddedTable:
    folders = folder_values(parts)
    schema = pa.schema([(name, pa.string()) for name in (*form.fields, MALFORMED, *folders)])
    plan = FileRows([file.path for file in parts.files], partial(_plan, form, folders))
    return EmbeddedTable(schema, plan, from_files=True)


def _plan(form: TextFormat, folders: FileValues, paths: tuple[str, ...]) -> Plan:
    texts, parameters = positions(len(form.fields) + 1), Parameters()
    schema = pa.schema([*((name, pa.string()) for name in texts), ("part", pa.int32())])

    def batches() -> Iterator[pa.RecordBatch]:
        for number, path in enumerate(paths, 1):
            for columns in _split_file(path, form):
                part = pa.repeat(pa.scalar(number, pa.int32()), len(columns[0]))
                yield from pa.table([*columns, part], schema=schema).to_batches()

    by_file = {
        f"c{i}": [values[path] for path in paths]
        for i, values in enumerate(folders.values(), len(texts))
    }
    by_file[FILE] = [on_disk(path).as_uri() for path in paths]
    added = (
        f"list_extract({parameters.bind(values, 'VARCHAR[]')}, part) AS {name}"
        for name, values in by_file.items()
    )
    sql = f"SELECT {', '.join([*texts, *added])} FROM {{0}}"
    return Query(sql, [Cached(ArrowStream(schema, batches))], parameters)


def _split_file(path: str, form: TextFormat) -> Iterator[list[pa.Array]]:
    """A stretch at a time: a column for each field, and one for the malformed lines."""
    try:
        with _opened(path, form.encoding) as file:
            if form.multiline:
                records = _records(file, form.separator)
                while some := list(islice(records, _RECORDS)):
                    yield _columns(some, form)
                return
            while stretch := file.read(_STRETCH) + file.readline():
                yield _split_regular(stretch, form) or _split_by_line(stretch, form)
    except (EOFError, OSError, zlib.error, csv.Error) as error:
        raise InputError(
            f"cannot read {on_disk(path)}: {error}; check that it is whole, and that every "
            "quotation mark closes"
        ) from error


def _opened(path: str, encoding: str) -> IO[str]:
    """A file as text, unzipped, and with every kind of line end as a newline."""
    file = on_disk(path)
    with file.open("rb") as start:
        zipped = start.read(2) == b"\x1f\x8b"
    if encoding == "UTF-8":
        encoding = "utf-8-sig"  # or a byte-order mark would hide a quotation mark after it
    if zipped:
        return gzip.open(file, "rt", encoding=encoding, errors="replace")
    return file.open(encoding=encoding, errors="replace")


def _split_regular(stretch: str, form: TextFormat) -> list[pa.Array] | None:
    """Split by Arrow, if each line is a whole record and no space comes before an opening quote."""
    if '"' in stretch and re.search(rf'(^|{re.escape(form.separator)}) +"', stretch, re.MULTILINE):
        return None
    names = positions(len(form.fields))
    try:
        table = pyarrow.csv.read_csv(
            io.BytesIO(stretch.encode()),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=form.separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != stretch.rstrip("\n").count("\n") + 1:
        return None  # an open quotation mark may have swallowed lines
    return [*map(_trimmed, table.columns), pa.nulls(len(table), pa.string())]


def _split_by_line(stretch: str, form: TextFormat) -> list[pa.Array]:
    lines = stretch.split("\n")
    return _columns([r for line in lines for r in _records([line], form.separator)], form)


def _records(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    return filter(None, csv.reader(lines, delimiter=separator, skipinitialspace=True))


def _columns(records: list[list[str]], form: TextFormat) -> list[pa.Array]:
    width, malformed = len(form.fields), []
    for record in records:
        malformed.append(None if len(record) == width else form.separator.join(record))
        record.extend([""] * (width - len(record)))
    fields = (pa.array([record[i] for record in records], pa.string()) for i in range(width))
    return [*map(_trimmed, fields), pa.array(malformed, pa.string())]


def _trimmed(column: pa.Array) -> pa.Array:
    column = pc.ascii_trim(column, _BLANKS)
    return pc.if_else(pc.equal(column, ""), None, column)
