"""Panels and their tables as HTML."""

from collections.abc import Mapping, Sequence
from html import escape
from math import isnan
from typing import Any

from glam_spark.report.panels import Numeral, Panel, Signed, first

_MOST_ROWS, _LONGEST = 200, 600  # of a table; characters in a cell
_FACET_WIDTH = 230  # pixels; a figure of several scrolls sideways on a narrower screen


def panel_html(panel: Panel, anchor: str) -> str:
    """Write a panel. A figure's data goes beside its empty box, for the page's script to draw."""
    body = ""
    if panel.figure:
        data = panel.figure.to_json().replace("<", "\\u003c")
        # A figure's `meta` may say how many facets' widths it needs.
        width = _FACET_WIDTH * (panel.figure.layout.meta or {"across": 1})["across"]
        body = (
            f'<div class="scrolling"><div class="figure" style="min-width: {width}px" role="img" '
            f'aria-label="{escape(panel.title)}"></div>'
            f'<script type="application/json">{data}</script></div>'
        )
    body += "".join(_table(rows) for rows in (panel.rows, panel.more_rows) if rows)
    if panel.is_folded:
        body = f"<details><summary>Shares and groups</summary>{body}</details>"
    title, caption = escape(panel.title), escape(panel.caption)
    return f'<section id="{anchor}"><h3>{title}</h3><p>{caption}</p>{body}</section>'


def _table(rows: Sequence[Mapping[str, Any]]) -> str:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    words = {key for key in keys if any(_is_words(row.get(key)) for row in rows)}

    def line(tag: str, cells: Mapping[str, Any]) -> str:
        written = []
        for key in keys:
            kind = ' class="words"' if key in words else ""
            written.append(f"<{tag}{kind}>{escape(_text(cells.get(key)))}</{tag}>")
        return f"<tr>{''.join(written)}</tr>"

    body = line("th", {key: key for key in keys})
    body += "".join(line("td", row) for row in rows[:_MOST_ROWS])
    rest = first(_MOST_ROWS, len(rows), "rows")
    table = f'<div class="scrolling"><table>{body}</table></div>'
    return f"{table}<p>{rest}</p>" if rest else table


def _is_words(value: Any) -> bool:
    return isinstance(value, str) and not isinstance(value, Numeral)


def _text(value: Any, digits: int = 4) -> str:
    match value:
        case None:
            return ""
        case float() if isnan(value):
            return ""
        case (estimate, None, None):
            return _text(estimate)
        case (estimate, error):
            return _text(estimate) + (f" ({_text(error, 2)})" if error and _text(error) else "")
        case (estimate, low, high):
            return f"{_text(estimate)} [{_text(low, 3)}, {_text(high, 3)}]"
        case int() | float():
            sign = "+" if isinstance(value, Signed) and value else ""
            form = ",.0f" if abs(value) >= 10 ** min(digits, 3) - 0.5 else f".{digits}g"
            return f"{value + 0:{sign}{form}}".replace("-", "−")
    return f"{value[:_LONGEST]}…" if len(value) > _LONGEST else value
