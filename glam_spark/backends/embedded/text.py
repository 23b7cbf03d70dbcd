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
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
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
from glam_spark.engine.base import MALFORMED, Parts, TextFormat, spaced_fields
from glam_spark.errors import InputError

_STRETCH = 1 << 22  # characters that are split at a time
_LONGEST_RECORD = 1 << 17  # characters: a quotation mark that stays open longer is a stray one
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
    """Split a file into fields, and yield them a stretch of text at a time.

    Each item has a column for each field, and then one for the malformed lines.
    """
    try:
        with _opened(path, form.encoding) as file:
            while stretch := file.read(_STRETCH) + file.readline():
                if form.separator == " ":
                    yield _split_at_spaces(stretch, form)
                else:
                    yield _split_regular(stretch, form) or _split_by_line(stretch, file, form)
    except (EOFError, OSError, zlib.error, csv.Error) as error:
        raise InputError(
            f"cannot read {on_disk(path)}: {error}; check that it is whole, and that every "
            "quotation mark closes"
        ) from error


def _opened(path: str, encoding: str) -> IO[str]:
    """Open a file as text, unzipping it if need be and reading any line end as a newline."""
    file = on_disk(path)
    with file.open("rb") as start:
        zipped = start.read(2) == b"\x1f\x8b"
    if encoding == "UTF-8":
        encoding = "utf-8-sig"  # or a byte-order mark would hide a quotation mark after it
    if zipped:
        return gzip.open(file, "rt", encoding=encoding, errors="replace")
    return file.open(encoding=encoding, errors="replace")


def _split_regular(stretch: str, form: TextFormat) -> list[pa.Array] | None:
    """Split a stretch of text into columns with Arrow, or return None if it is irregular.

    It is regular if each line is a whole record and no space comes before an opening quote.
    """
    if '"' in stretch:
        last = stretch[stretch.rfind("\n", 0, -1) + 1 :]
        spaced = re.search(rf'(^|{re.escape(form.separator)}) +"', stretch, re.MULTILINE)
        if spaced or _is_open(last, form.separator):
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


def _split_at_spaces(stretch: str, form: TextFormat) -> list[pa.Array]:
    lines = stretch.split("\n")
    if '"' not in stretch:
        tabbed = "\n".join(filter(None, ("\t".join(line.split()) for line in lines)))
        if tabbed and (found := _split_regular(tabbed, replace(form, separator="\t"))):
            return found
    return _columns(list(filter(None, map(spaced_fields, lines))), form)


def _split_by_line(stretch: str, file: IO[str], form: TextFormat) -> list[pa.Array]:
    """Split a stretch with Python's `csv`, reading on in the file if its last record continues."""
    lines, records = deque(io.StringIO(stretch, newline="\n")), []
    while lines:
        text = lines.popleft()
        if '"' in text and _is_open(text, form.separator):
            text = _completed(text, lines, file, form)
        records.append(_fields(text, form.separator))
    return _columns(list(filter(None, records)), form)


def _completed(first: str, lines: deque[str], file: IO[str], form: TextFormat) -> str:
    """Complete a record whose `first` line ends inside quotation marks, from the lines after it.

    If they make no sound record, the quotation mark was a stray one, and the line stands alone.
    """
    text, taken = first, []
    while len(text) < _LONGEST_RECORD and (line := lines.popleft() if lines else file.readline()):
        text += line
        taken.append(line)
        if '"' in line and not _is_open(text, form.separator):
            is_sound = _patterns(form.separator)[1].fullmatch(text)
            if is_sound and len(_fields(text, form.separator)) == len(form.fields):
                return text
            break
    lines.extendleft(reversed(taken))
    return first


def _is_open(text: str, separator: str) -> bool:
    return bool(_patterns(separator)[0].fullmatch(text))


@cache
def _patterns(separator: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """The patterns of a record that ends within quotation marks, and of one that is whole."""
    mark, opening = re.escape(separator), r' *+"[^"]*+(?:""[^"]*+)*+'
    field = rf'(?:{opening}" *+|(?! *")[^{mark}\n]*+)'
    return re.compile(f"(?:{field}{mark})*+{opening}"), re.compile(
        rf"{field}(?:{mark}{field})*+\n?"
    )


def _fields(record: str, separator: str) -> list[str]:
    return next(csv.reader([record], delimiter=separator, skipinitialspace=True), [])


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
