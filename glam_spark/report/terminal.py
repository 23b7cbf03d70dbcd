"""Numbers and tables as text for a terminal, which the families share."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich.table import Table

from glam_spark.report.parameters import FURTHER_KEYS, further_parameters, taste_forms

_ERRORS = ("standard", "robust", "clustered")


def estimates_table(summary: dict[str, Any]) -> Table:
    """Parameters and values of time with their errors, taken out of the summary."""
    errors = {k: summary.pop(f"{k}_errors") for k in _ERRORS if f"{k}_errors" in summary}
    further, forms = further_parameters(summary), taste_forms(summary)
    values = summary.pop("parameters") | {name: value for name, (_, value) in further.items()}
    forms |= {name: kind for name, (kind, _) in further.items() if not name.startswith(kind)}
    rows = [
        [
            f"{name} ({forms[name]})" if name in forms else name,
            value,
            *(e[name] for e in errors.values()),
        ]
        for name, value in values.items()
    ]
    for key in (*FURTHER_KEYS, "willingness_to_pay"):
        summary.pop(key, None)
    for name, found in summary.pop("value_of_time", {}).items():
        rows.append(
            [
                f"value of time: {name}",
                found["estimate"],
                *(found[f"{kind}_error"] for kind in errors),
            ]
        )
    return table_of(["parameter", "estimate", *(f"{kind} error" for kind in errors)], rows)


def beside(estimate: float | None, error: float | None) -> str:
    """An estimate with any error in brackets."""
    return f"{_cell(estimate)} ({_cell(error)})" if error else _cell(estimate)


def records_table(records: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> Table:
    """A row for each record, without the columns that no record fills."""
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
