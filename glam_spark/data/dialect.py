"""How a text file was saved, told from its first bytes."""

import codecs
import csv
import io
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from glam_spark.data.numerals import decimal_marks, is_number
from glam_spark.data.scope import folded
from glam_spark.errors import InputError
from glam_spark.study.file_section import Files

UTF8, USUAL_CODE_PAGE = "UTF-8", "windows-1252"
_SEPARATORS = "\t;|,"  # of two that fit as well, a comma is likelier to be a decimal one
_TELLING = 200  # records
_MARKS = {codecs.BOM_UTF8: UTF8, codecs.BOM_UTF16_LE: "UTF-16", codecs.BOM_UTF16_BE: "UTF-16"}
Record = tuple[str, ...]


@dataclass(frozen=True)
class Dialect:
    """Files with equal dialects are read together."""

    encoding: str
    separator: str
    titles: tuple[Record, ...]  # the records above the header
    header: Record
    multiline: bool  # whether Spark cannot split it at line ends
    padded: bool  # whether it has non-breaking spaces
    marks: tuple[str | None, ...]  # each column's decimal mark, or None to leave it as it is


def dialect_of(head: bytes, whole: bool, settings: Files, name: str) -> Dialect:
    if head.startswith(b"\x1f\x8b"):
        unzipping = zlib.decompressobj(31)
        head = unzipping.decompress(head, 1 << 20)
        whole = unzipping.eof
    encoding = _encoding(head, settings, name)
    text = codecs.getincrementaldecoder(encoding)("replace").decode(head).removeprefix("\ufeff")
    declared = text[4:5] if text[:4].lower() == "sep=" else ""
    try:
        separator = declared or max(_SEPARATORS, key=lambda mark: _regularity(text, mark))
        records = list(_records(text, separator))
    except csv.Error:
        raise InputError(f"{name} is not CSV, or has a quotation mark that never closes") from None
    records = [r for r in (records if whole or len(records) < 2 else records[:-1]) if any(r)]
    at = header_at(records[bool(declared) :], name) + bool(declared)
    header, rows = records[at], records[at + 1 :]
    multiline = "UTF-16" in encoding or any("\n" in cell for record in records for cell in record)
    marks, padded = decimal_marks(header, rows, separator, settings, name), "\u00a0" in text
    return Dialect(encoding, separator, tuple(records[:at]), header, multiline, padded, marks)


def header_at(records: Sequence[Record], name: str) -> int:
    """The first record of words that is as wide as the data; those above it are titles."""
    if not records:
        raise InputError(f"{name} is empty")
    some = records[:_TELLING]
    width = Counter(map(len, reversed(some))).most_common(1)[0][0]
    filled = max(sum(map(bool, record)) for record in some if len(record) == width)
    for at, record in enumerate(some):
        cells = list(filter(None, record))
        if len(record) == width and len(cells) >= max(filled - 1, min(filled, 2)):
            return at if sum(map(is_number, cells)) < len(cells) / 2 else 0
    return 0


def column_names(header: Record, name: str) -> list[str]:
    names = [" ".join(cell.split()) or f"unnamed_{i}" for i, cell in enumerate(header, 1)]
    if repeated := [cell for cell, count in Counter(names).items() if count > 1]:
        raise InputError(f"{name} has two columns named '{repeated[0]}'; rename one")
    return names


def aligned(names: Sequence[str], first: Sequence[str], name: str) -> list[str]:
    """A part's columns, spelt as in the first part."""
    spelling = {folded(column): column for column in first}
    found = [
        column if column in first else spelling.get(folded(column), column) for column in names
    ]
    if odd := sorted(set(found) ^ set(first)):
        raise InputError(f"{name} has other columns than the first part: {', '.join(odd[:10])}")
    return found


def _encoding(head: bytes, settings: Files, name: str) -> str:
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or a protected spreadsheet; save it as .xlsx or CSV")
    if not head.startswith(codecs.BOM_UTF32_LE):
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
    if b"\0" in head:
        for encoding, high in (("UTF-16LE", head[1::2]), ("UTF-16BE", head[::2])):
            if len(high) / 2 < high.count(0) and head.count(0) < 1.2 * high.count(0):
                return encoding
        raise InputError(f"{name} has NUL bytes, so it is not CSV, Parquet or a spreadsheet")
    try:
        codecs.getincrementaldecoder(UTF8)().decode(head)
    except UnicodeDecodeError:
        return settings.encoding or USUAL_CODE_PAGE
    return (settings.encoding or UTF8) if head.isascii() else UTF8


def _records(text: str, separator: str) -> Iterator[Record]:
    lines = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    return (tuple(cell.strip() for cell in cells) for cells in lines)


def _regularity(text: str, separator: str) -> int:
    """How many of the first records have the commonest number of fields, if that is several."""
    some = zip(range(_TELLING), _records(text, separator), strict=False)
    return max(Counter(len(record) for _, record in some if len(record) > 1).values(), default=0)
