"""The report's first screen: what was fitted to what, whether to trust it, and the answers."""

from collections.abc import Iterable, Sequence
from html import escape

from glam_spark.errors import counted
from glam_spark.report.brief import Brief, adjusted, merged_cautions, verdict_on
from glam_spark.report.markup import panel_html
from glam_spark.report.panels import Findings, Panel
from glam_spark.report.text import some_of

_MOST_WARNINGS = 8
_MARKS = {"passed": "✓", "untested": "?", "doubtful": "!", "failed": "✗"}


def first_screen(findings: Findings, answers: Sequence[Panel], warnings_at: str) -> str:
    """Write the first screen. `warnings_at` is the anchor of the table of every warning."""
    briefs = list(findings.briefs.values())
    banner = ""
    if verdict := verdict_on(briefs):
        banner = f'<p class="verdict {verdict.level}">{escape(verdict.text)}</p>'
    leads = escape(" ".join([*_choice(findings), *(brief.lead for brief in briefs)]))
    panels = "".join(panel_html(panel, f"answer-{n}") for n, panel in enumerate(answers))
    trust = _checks(briefs) + _warnings(findings, warnings_at)
    return (
        f'<p class="lead">{leads}</p>{banner}'
        f'<div class="columns"><div class="answers">{panels}</div>'
        f'<div class="trust">{trust}</div></div>'
    )


def _choice(findings: Findings) -> list[str]:
    """Say what is chosen, if any job has alternatives."""
    known = [own["alternatives"] for own in findings.summaries.values() if "alternatives" in own]
    return [f"The choice is among {some_of(known[0], 8)}."] if known else []


def _checks(briefs: Sequence[Brief]) -> str:
    """List the jobs' checks, saying whose they are if there are several models."""
    has_several = sum(brief.is_model for brief in briefs) > 1
    items = []
    for brief in briefs:
        whose = f"{brief.title}: " if has_several and brief.is_model else ""
        items += [
            f'<li class="{check.state}"><span role="img" aria-label="{check.state}">'
            f"{_MARKS[check.state]}</span>{escape(whose + check.finding)}</li>"
            for check in brief.checks
        ]
    sentence = adjusted(briefs)
    if not items and not sentence:
        return ""
    return f"<h3>Can you trust it?</h3>{_list('checks', items)}<p>{escape(sentence)}</p>"


def _warnings(findings: Findings, warnings_at: str) -> str:
    """List the warnings that bear on the answers, each with its remedy, and count the rest."""
    cautions = merged_cautions(findings.briefs.values())
    leading = [("Report", note) for note in findings.notes]
    leading += [(caution.about, caution.text) for caution in cautions if not caution.is_aside]
    shown = leading[:_MOST_WARNINGS]
    items = [f"<li><b>{escape(about)}:</b> {escape(text)}</li>" for about, text in shown]
    body = _list("warnings", items)
    if rest := len(findings.notes) + len(cautions) - len(shown):
        body += f'<p><a href="#{warnings_at}">{counted(rest, "more warning")}</a></p>'
    elif not shown:
        body = "<p>There are none.</p>"
    return f"<h3>Warnings, and what to do</h3>{body}"


def _list(kind: str, items: Iterable[str]) -> str:
    return f'<ul class="{kind}">{"".join(items)}</ul>'
