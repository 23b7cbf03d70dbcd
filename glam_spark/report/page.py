"""The HTML page. It holds all that it needs, and its security policy forbids fetching anything."""

from collections.abc import Sequence
from html import escape
from importlib.resources import files
from pathlib import PurePosixPath
from string import Template

from plotly.offline import get_plotlyjs

from glam_spark.report.contents import figures, panels_by_heading
from glam_spark.report.first_screen import first_screen
from glam_spark.report.markup import panel_html
from glam_spark.report.panels import ANSWER, Findings, Section
from glam_spark.study.report_section import Report
from glam_spark.version import __version__


def page(
    findings: Findings, sections: Sequence[Section], settings: Report, name: str
) -> tuple[str, list[str]]:
    """Render the report; return its HTML and the names of its figures."""
    found = panels_by_heading(findings, sections)
    answers, anchors, contents, body = found.pop(ANSWER, []), {}, [], []
    for i, (heading, panels) in enumerate(found.items()):
        body.append(f"<h2>{heading}</h2>")
        links = []
        for k, panel in enumerate(panels):
            anchor = anchors[panel.name] = f"p{i}-{k}"
            links.append(f'<a href="#{anchor}">{escape(panel.title)}</a>')
            body.append(panel_html(panel, anchor))
        contents.append(f"<div><b>{heading}</b> {' '.join(links)}</div>")
    text = Template(files(__package__).joinpath("page.html").read_text("utf-8")).substitute(
        title=escape(settings.title or name),
        note=f'<p class="note">{escape(settings.note)}</p>' if settings.note else "",
        origin=escape(_origin(findings)),
        first_screen=first_screen(findings, answers, anchors["warnings"]),
        contents="".join(contents),
        body="".join(body),
        plotly=get_plotlyjs(),
    )
    return text, list(figures(found))


def _origin(findings: Findings) -> str:
    """Say which files and runs the results come from. Those of the Python API have neither."""
    made = f"Made by glam_spark {__version__}."
    if not (runs := list(dict.fromkeys(findings.runs.values()))):
        return made
    paths = [study.data.path or study.network.links for study in findings.studies.values()]
    names = dict.fromkeys(PurePosixPath(path).name for path in paths if path)
    data = f"Data: {', '.join(names)}. " if names else ""
    return f"{data}From {'run' if len(runs) == 1 else 'runs'} {', '.join(runs)}. {made}"
