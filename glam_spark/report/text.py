"""Numbers and tables as people read them, in a terminal or a notebook."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are already text. The first column names the rows."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: Sequence[str] = ()  # the headings of any further columns that hold words, not numbers

    def is_words(self, column: int) -> bool:
        return column == 0 or self.headings[column] in self.words

    def lines(self) -> list[str]:
        """Lay the table out in a fixed-width font: words to the left, numbers to the right."""
        from rich.cells import cell_len

        rows = [list(map(printable, row)) for row in (self.headings, *self.rows)]
        widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

        def padded(column: int, cell: str) -> str:
            gap = " " * (widths[column] - cell_len(cell))
            return cell + gap if self.is_words(column) else gap + cell

        return ["  ".join(padded(*cell) for cell in enumerate(row)).rstrip() for row in rows]


def table_of(
    headings: Sequence[str], rows: Iterable[Sequence[Any]], words: Sequence[str] = ("note",)
) -> TextTable:
    """Make a table of any values of a summary. A dash stands for one that is missing."""
    return TextTable(headings, [[_cell(value) for value in row] for row in rows], words)


def records_table(records: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> TextTable:
    """Make a table with a row for each record, without the columns that no record fills."""
    keys = [key for key in keys if any(record.get(key) is not None for record in records)]
    rows = [[record.get(key) for key in keys] for record in records]
    return table_of([key.replace("_", " ") for key in keys], rows)


def printable(words: str) -> str:
    """Replace the control characters in users' text, which a terminal would obey, by spaces."""
    return _CONTROL.sub(" ", words)


def beside(estimate: float | None, error: float | None) -> str:
    """Write an estimate with any error in brackets."""
    return f"{_cell(estimate)} ({_cell(error)})" if error else _cell(estimate)


def amount(value: float | None, sign: str = "") -> str:
    """Write a number to four digits, or whole if it has more. A `sign` of "+" marks a gain."""
    if value is None:
        return "-"
    if value == 0:
        return "0"
    if abs(value) >= 999.95:
        return f"{value:{sign},.0f}"
    return f"{value:{sign}.4g}"


def rounded(count: float, sign: str = "") -> str:
    """Write a total of trips or money: whole, unless it is so small that a fraction matters."""
    if count == 0:
        return "0"
    return f"{count:{sign},.0f}" if abs(count) >= 9.95 else f"{count:{sign}.2g}"


def percent(share: float | None) -> str:
    """Write a fraction as a percentage, with two decimals where one would hide it."""
    if share is None:
        return "-"
    return f"{share:.2%}" if 0 < abs(share) < 0.01 else f"{share:.1%}"


def some_of(names: Sequence[str], most: int = 6) -> str:
    """List the first few names, and count the rest."""
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def text(value: Any) -> str:
    """Write any value of a summary on one line."""
    match value:
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case float():
            return f"{value:,.2f}".removesuffix(".00") if abs(value) >= 100 else f"{value:.4g}"
        case dict():
            return ", ".join(f"{key.replace('_', ' ')} {text(item)}" for key, item in value.items())
        case list():
            return ", ".join(map(text, value))
    return "undefined" if value is None else str(value)


def _cell(value: Any) -> str:
    return "-" if value is None else text(value)
