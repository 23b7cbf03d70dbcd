"""Reading a sheet of an .xlsx workbook. It has at most a million rows, so the driver reads it."""

import io
import warnings
from datetime import datetime, time
from typing import Any
from zipfile import BadZipFile

import pyarrow as pa

from glam_spark.data.dialect import column_names, header_at
from glam_spark.engine.base import MALFORMED
from glam_spark.errors import InputError, suggest


def read_sheet(content: bytes, sheet: str | None, name: str) -> pa.Table:
    """Read a sheet as columns of text, like a CSV file. A formula gives its last saved value."""
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions
            book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (BadZipFile, KeyError, OSError):
        raise InputError(
            f"{name} is an archive, or a damaged workbook; give CSV or .xlsx"
        ) from None
    for found in book.worksheets:
        found.reset_dimensions()  # some programs record the wrong ones
    filled = {s.title: s for s in book.worksheets if any(any(row) for row in s.values)}
    if len(filled) > 1 and sheet not in filled:
        raise InputError(
            f"{name} has several sheets; set files.sheet: {suggest(sheet or '', filled)}"
        )
    values = (filled.get(sheet or "") or next(iter(filled.values()))).values if filled else ()
    records = [cells for row in values if any(cells := tuple(map(_text, row)))]
    width = max(map(len, records), default=0)
    records = [record + ("",) * (width - len(record)) for record in records]
    at = header_at(records, name)
    rows = records[at + 1 :]
    columns = {
        title: pa.array([row[i] or None for row in rows], pa.string())
        for i, title in enumerate(column_names(records[at], name))
    }
    return pa.table(columns | {MALFORMED: pa.nulls(len(rows), pa.string())})


def _text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    return "" if value is None else str(value).strip()
