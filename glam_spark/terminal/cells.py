"""Numbers and tables as text."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich.table import Table


def beside(estimate: float | None, error: float | None) -> str:
    return f"{_cell(estimate)} ({_cell(error)})" if error else _cell(estimate)


def records_table(records: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> Table:
    """Without the columns that no record fills."""
    keys = [key for key in keys if any(record.get(key) is not None for record in records)]
    rows = [[record.get(key) for key in keys] for record in records]
    return table_of([key.replace("_", " ") for key in keys], rows)


def table_of(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
    table = Table(box=None, padding=(0, 0, 0, 2))
    for i, heading in enumerate(headings):
        table.add_column(heading, justify="right" if i and heading != "note" else "left")
    for row in rows:
        table.add_row(*map(_cell, row))
    return table


def _cell(value: Any) -> str:
    return "-" if value is None else text(value)


def text(value: Any) -> str:
    """Any value of a summary, on one line."""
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
