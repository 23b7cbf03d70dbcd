"""The HTML page. It holds all that it needs, and its policy forbids fetching anything."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files
from math import isnan
from string import Template
from typing import Any

from plotly.offline import get_plotlyjs

from glam_spark.report.contents import figures, panels_by_heading
from glam_spark.report.overview import verdict
from glam_spark.report.panels import Findings, Panel, Section, first
from glam_spark.study.report_section import Report
from glam_spark.version import __version__

_MOST_ROWS, _LONGEST = 200, 600  # of a table; characters in a cell


def page(
    findings: Findings, sections: Sequence[Section], settings: Report, name: str
) -> tuple[str, list[str]]:
    """Render the report; return its HTML and the names of its figures."""
    found = panels_by_heading(findings, sections)
    runs = list(dict.fromkeys(findings.runs.values()))
    origin = f"From run{'s' * (len(runs) > 1)} {', '.join(runs)}. " * bool(runs)
    banners = {"alarm": verdict(findings), "note": settings.note}
    contents, body = [], []
    for i, (heading, panels) in enumerate(found.items()):
        links = (f'<a href="#p{i}-{k}">{escape(p.title)}</a>' for k, p in enumerate(panels))
        contents.append(f"<div><b>{heading}</b> {' '.join(links)}</div>")
        body.append(f"<h2>{heading}</h2>")
        body += (part for k, p in enumerate(panels) for part in _panel(p, f"p{i}-{k}"))
    text = Template(files(__package__).joinpath("page.html").read_text("utf-8")).substitute(
        title=escape(settings.title or name),
        banners="".join(
            f'<p class="{k}">{escape(said)}</p>' for k, said in banners.items() if said
        ),
        origin=escape(f"{origin}Made by glam_spark {__version__}."),
        contents="".join(contents),
        body="".join(body),
        plotly=get_plotlyjs(),
    )
    return text, list(figures(found))


def _panel(panel: Panel, anchor: str) -> Iterator[str]:
    yield f'<section id="{anchor}"><h3>{escape(panel.title)}</h3><p>{escape(panel.caption)}</p>'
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
    rest = first(_MOST_ROWS, len(rows), "rows")
    return f'<div class="scrolling"><table>{body}</table></div><p>{rest}</p>'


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
            return (
                f"{value:,.0f}"
                if abs(value) >= 10 ** min(digits, 3) - 0.5
                else f"{value + 0:.{digits}g}"
            ).replace("-", "−")
    return value[:_LONGEST] + "…" * (len(value) > _LONGEST)
