"""The HTML page. It holds all that it needs, and its policy forbids fetching anything."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

from plotly.offline import get_plotlyjs

from glam_spark.report import sections
from glam_spark.report.panels import Findings, Panel
from glam_spark.study.report_section import Report
from glam_spark.version import __version__

_MOST_ROWS, _LONGEST = 200, 600  # of a table; characters in a cell


def page(findings: Findings, settings: Report, name: str) -> tuple[str, list[str]]:
    """With the names of its figures."""
    found = sections(findings)
    runs = ", ".join(dict.fromkeys(findings.runs.values()))
    origin = (
        f"{', '.join(findings.summaries)}{f' · run {runs}' * bool(runs)} · glam_spark {__version__}"
    )
    template = Template(files(__package__).joinpath("page.html").read_text("utf-8"))
    text = template.substitute(
        title=escape(settings.title or name),
        note=f'<p class="note">{escape(settings.note)}</p>' if settings.note else "",
        origin=escape(origin),
        contents="".join(f'<a href="#s{i}">{heading}</a>' for i, heading in enumerate(found)),
        body="".join(
            f'<h2 id="s{i}">{heading}</h2>' + "".join(part for p in panels for part in _panel(p))
            for i, (heading, panels) in enumerate(found.items())
        ),
        plotly=get_plotlyjs(),
    )
    return text, [panel.name for panels in found.values() for panel in panels if panel.figure]


def _panel(panel: Panel) -> Iterator[str]:
    yield f"<section><h3>{escape(panel.title)}</h3><p>{escape(panel.caption)}</p>"
    if panel.figure:
        data = panel.figure.to_json().replace("<", "\\u003c")
        yield f'<div class="figure" role="img" aria-label="{escape(panel.title)}"></div>'
        yield f'<script type="application/json">{data}</script>'
    yield f"{_table(panel.rows) if panel.rows else ''}</section>"


def _table(rows: Sequence[Mapping[str, Any]]) -> str:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    words = {key for key in keys if any(isinstance(row.get(key), str) for row in rows)}

    def line(tag: str, cells: Mapping[str, Any]) -> str:
        kinds = ((' class="words"' * (key in words), _text(cells.get(key))) for key in keys)
        return (
            "<tr>"
            + "".join(f"<{tag}{kind}>{escape(text)}</{tag}>" for kind, text in kinds)
            + "</tr>"
        )

    body = line("th", {key: key for key in keys}) + "".join(
        line("td", row) for row in rows[:_MOST_ROWS]
    )
    rest = f"<p>The run's summary has {len(rows) - _MOST_ROWS:,} more.</p>" * (
        len(rows) > _MOST_ROWS
    )
    return f'<div class="scrolling"><table>{body}</table></div>{rest}'


def _text(value: Any) -> str:
    match value:
        case None:
            return ""
        case (estimate, error):
            return _text(estimate) + (f" ({_text(error)})" if error else "")
        case (estimate, low, high):
            return f"{_text(estimate)} [{_text(low)}, {_text(high)}]"
        case int() | float():
            return (f"{value:,.0f}" if abs(value) >= 1000 else f"{value + 0:.4g}").replace("-", "−")
    return value[:_LONGEST] + "…" * (len(value) > _LONGEST)
