"""How a text file was saved, told from its first bytes."""

import codecs
import csv
import io
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from glam_spark.data.numerals import decimal_marks, is_number
from glam_spark.data.scope import folded
from glam_spark.engine.base import spaced_fields
from glam_spark.errors import InputError
from glam_spark.study.file_section import Files

UTF8, USUAL_CODE_PAGE = "UTF-8", "windows-1252"
_SEPARATORS = "\t;|,"  # in a tie the first wins, since a comma may be a decimal mark
_TELLING = 200  # how many records the separator and the header are told from
_MARKS = {codecs.BOM_UTF8: UTF8, codecs.BOM_UTF16_LE: "UTF-16", codecs.BOM_UTF16_BE: "UTF-16"}
Record = tuple[str, ...]


@dataclass(frozen=True)
class Dialect:
    """How a text file was saved. Files with equal dialects are read together."""

    encoding: str
    separator: str
    titles: tuple[Record, ...]  # the records above the header
    header: Record
    multiline: bool  # whether Spark cannot split it at line ends
    padded: bool  # whether it has non-breaking spaces
    is_seen: bool = field(compare=False)  # whether all of the file was seen
    marks: tuple[str | None, ...]  # each column's decimal mark, or None to leave it as it is


def dialect_of(head: bytes, whole: bool, settings: Files, name: str) -> Dialect:
    """Work out a text file's dialect from its first bytes, which may be the `whole` file."""
    if head.startswith(b"\x1f\x8b"):
        unzipping = zlib.decompressobj(31)
        head = unzipping.decompress(head, 1 << 20)
        whole = unzipping.eof
    encoding = _encoding(head, settings, name)
    text = codecs.getincrementaldecoder(encoding)("replace").decode(head).removeprefix("\ufeff")
    declared = text[4:5] if text[:4].lower() == "sep=" else ""
    try:
        separator = declared or _separator(text)
        records = list(_records(text, separator))
    except csv.Error:
        raise InputError(f"{name} is not CSV, or has a quotation mark that never closes") from None
    records = [r for r in (records if whole or len(records) < 2 else records[:-1]) if any(r)]
    start = 1 if declared else 0  # a `sep=` line cannot be the header
    at = start + header_at(records[start:], name)
    if separator == " " and _has_row_names(records):
        titles, header, rows = records[:1], ("", *records[0]), records[1:]
    else:
        titles, header, rows = records[:at], records[at], records[at + 1 :]
    multiline = "UTF-16" in encoding or any("\n" in cell for record in records for cell in record)
    marks, padded = decimal_marks(header, rows, separator, settings, name), "\u00a0" in text
    return Dialect(encoding, separator, tuple(titles), header, multiline, padded, whole, marks)


def header_at(records: Sequence[Record], name: str) -> int:
    """Find the header: the first record of words as wide as the data. Any above it are titles."""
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
    """Spell a part's column names as the first part does; raise if its columns are others."""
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


def _separator(text: str) -> str:
    """Choose the separator that splits the first records most evenly.

    Spaces are chosen only if they also give numbers: mostly numbers, where another separator fits.
    """
    best = max(_SEPARATORS, key=lambda mark: _regularity(text, mark))
    spaced = list(islice(filter(None, _records(text, " ")), _TELLING))
    cells = [cell for record in spaced[1:] for cell in record]
    is_likely = not _regularity(text, best) or 2 * sum(map(is_number, cells)) >= len(cells)
    if cells and is_likely and _regularity(text, " ") > _regularity(text, best):
        width = Counter(map(len, spaced)).most_common(1)[0][0]
        has_header = any(len(r) == width and not any(map(is_number, r)) for r in spaced)
        is_dense = any(map(is_number, cells))
        if is_dense and (has_header or _has_row_names(spaced)):
            return " "
    return best


def _has_row_names(records: Sequence[Record]) -> bool:
    """Whether the header has no cell for the first column, as R's write.table leaves it."""
    widths = {len(record) - 1 for record in records[1:_TELLING]}
    return widths == {len(records[0])} and not any(map(is_number, records[0]))


def _records(text: str, separator: str) -> Iterator[Record]:
    if separator == " ":
        return (tuple(spaced_fields(line)) for line in text.splitlines())
    lines = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    return (tuple(cell.strip() for cell in cells) for cells in lines)


def _regularity(text: str, separator: str) -> int:
    """How many of the first records have the commonest number of fields, if that is several."""
    some = zip(range(_TELLING), _records(text, separator), strict=False)
    return max(Counter(len(record) for _, record in some if len(record) > 1).values(), default=0)
