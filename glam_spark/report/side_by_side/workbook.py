"""A grid as an Excel workbook, in which numbers stay numbers and text stays text."""

import re
from io import BytesIO
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet
from rich.cells import cell_len

from glam_spark.report.side_by_side.layout import Grid, Number
from glam_spark.report.side_by_side.markup import visible

_BOLD, _RULE = Font(bold=True), Border(top=Side(style="thin"))
_CENTRED = Alignment(horizontal="center", wrap_text=True)
_COLUMN_WIDTH, _WIDEST = 16, 60  # in characters


def as_workbook(grid: Grid, values: pd.DataFrame) -> bytes:
    """Make a workbook with the table on the sheet `models`, and its tidy frame on `values`."""
    book = Workbook()
    book.active.title = "models"
    _write_grid(book.active, grid)
    _write_frame(book.create_sheet("values"), values)
    book.save(content := BytesIO())
    return content.getvalue()


def _write_grid(sheet: Worksheet, grid: Grid) -> None:
    columns = range(1, len(grid.headings) + 2)
    for row, header in enumerate(grid.headers, 1):
        column = 2
        for text, span in header:
            cell = _put(sheet, row, column, text)
            cell.font, cell.alignment = _BOLD, _CENTRED
            if span > 1:
                sheet.merge_cells(None, row, column, row, column + span - 1)
            column += span
    row = len(grid.headers) + 1
    sheet.freeze_panes = f"B{row}"
    for heading, block in grid.blocks.items():
        _put(sheet, row, 1, heading).font = _BOLD
        for column in columns:
            sheet.cell(row, column).border = _RULE
        for n, (label, cells) in enumerate(block, row + 1):
            _put(sheet, n, 1, label)
            for column, content in enumerate(cells, 2):
                _put(sheet, n, column, content).alignment = _CENTRED
        row += len(block) + 1
    for column in columns:
        sheet.cell(row, column).border = _RULE
        sheet.column_dimensions[get_column_letter(column)].width = _COLUMN_WIDTH
    for n, note in enumerate(grid.notes, row):
        _put(sheet, n, 1, note)
    labels = [*grid.blocks, *(label for block in grid.blocks.values() for label, _ in block)]
    sheet.column_dimensions["A"].width = min(max(map(cell_len, labels)) + 2, _WIDEST)


def _write_frame(sheet: Worksheet, frame: pd.DataFrame) -> None:
    sheet.freeze_panes = "A2"
    for column, name in enumerate(frame, 1):
        _put(sheet, 1, column, name).font = _BOLD
        sheet.column_dimensions[get_column_letter(column)].width = _COLUMN_WIDTH
        for row, value in enumerate(frame[name].tolist(), 2):
            if not pd.isna(value):
                _put(sheet, row, column, value)


def _put(sheet: Worksheet, row: int, column: int, content: Number | float | str) -> Any:
    """Fill a cell and return it. Its type is set here, since openpyxl would guess from the text."""
    cell = sheet.cell(row, column)
    if not isinstance(content, str):
        # openpyxl rounds a float to 16 figures, but writes text as it is; a double needs 17.
        cell.value = repr(content.value if isinstance(content, Number) else content)
        cell.data_type = "n"
        if isinstance(content, Number):
            cell.number_format = _number_format(content)
    elif content:
        text = "\n".join(map(visible, content.split("\n")))
        # Excel reads _x0041_ as the letter A, unless its first underscore is itself written so.
        cell.value = re.sub("_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", text)
        cell.data_type, cell.quotePrefix = "s", True  # the prefix keeps it text when it is edited
    return cell


def _number_format(number: Number) -> str:
    """The format that shows a number as the other exports do, with its stars or brackets."""
    decimals = "." + "0" * number.decimals if number.decimals else ""
    digits = f"0{decimals}E+00" if number.has_exponent else f"#,##0{decimals}"
    if number.is_error:
        return f'"("{digits}")"'
    return f'{digits}"{number.marks}"' if number.marks else digits
