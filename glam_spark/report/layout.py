"""Briefs laid out as lines of text, for a terminal, or as HTML, for a notebook."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Literal, NamedTuple

from glam_spark.errors import counted
from glam_spark.report.brief import Brief, Part, adjusted, merged_cautions, verdict_on
from glam_spark.report.text import TextTable, printable

_MOST_ROWS = 40  # of a table


class Piece(NamedTuple):
    """A sentence or a table, with the role that decides how it looks."""

    role: Literal["lead", "body", "conclusion", "warning", "step"]
    part: Part


def job_pieces(label: str, brief: Brief, has_details: bool, more: str) -> Iterator[Piece]:
    """Lay out one job's brief. `more` says where the rows of a long table can be had."""
    yield Piece("lead", f"{label}: {brief.lead}" if label else brief.lead)
    if findings := [check.finding for check in brief.checks if not check.is_in_verdict]:
        yield Piece("body", " ".join(findings))
    for part in [*brief.parts, *brief.details] if has_details else brief.parts:
        if isinstance(part, TextTable) and len(part.rows) > _MOST_ROWS:
            yield Piece("body", TextTable(part.headings, part.rows[:_MOST_ROWS], part.words))
            yield Piece("body", f"It has {len(part.rows) - _MOST_ROWS:,} more rows; {more}.")
        else:
            yield Piece("body", part)


def conclusion_pieces(briefs: Sequence[Brief], has_asides: bool, more: str) -> Iterator[Piece]:
    """Lay out the verdict, what was left out, and the warnings. `more` says where asides are."""
    if verdict := verdict_on(briefs):
        yield Piece("conclusion", verdict.text)
    if sentence := adjusted(briefs):
        yield Piece("body", sentence)
    cautions = merged_cautions(briefs)
    shown = [caution for caution in cautions if has_asides or not caution.is_aside]
    for caution in shown:
        yield Piece("warning", f"warning: {caution.about}: {caution.text}")
    if asides := len(cautions) - len(shown):
        others = counted(asides, "more warning")
        yield Piece("warning", f"{others}, about results that are not shown above; {more}.")


def result_pieces(briefs: Mapping[str, Brief]) -> list[Piece]:
    """Lay out everything that a result of the Python API says of itself."""
    more = "see summary()"
    pieces = [piece for brief in briefs.values() for piece in job_pieces("", brief, True, more)]
    return [*pieces, *conclusion_pieces(list(briefs.values()), True, more)]


def lines_of(piece: Piece) -> list[str]:
    """Write a piece as lines of text, indented under its job or the conclusion."""
    role, part = piece
    lines = part.lines() if isinstance(part, TextTable) else [printable(part)]
    indent = "  " if role in ("body", "warning") else ""
    return [indent + line for line in lines]


def as_text(pieces: Sequence[Piece]) -> str:
    return "\n".join(line for piece in pieces for line in lines_of(piece))


def as_html(pieces: Sequence[Piece]) -> str:
    """Write pieces as HTML. Its classes keep a notebook from reading users' text as TeX."""
    body = "\n".join(map(_html, pieces))
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'


def _html(piece: Piece) -> str:
    role, part = piece
    if isinstance(part, TextTable):
        rows = "".join(_row(part, "td", row) for row in part.rows)
        return (
            f"<table><thead>{_row(part, 'th', part.headings)}</thead><tbody>{rows}</tbody></table>"
        )
    if role == "warning":
        return f'<p style="border-left: 3px solid #e69f00; padding-left: 8px">{escape(part)}</p>'
    if role == "body":
        return f"<p>{escape(part)}</p>"
    return f"<p><b>{escape(part)}</b></p>"


def _row(table: TextTable, tag: str, cells: Sequence[str]) -> str:
    written = []
    for column, cell in enumerate(cells):
        side = "left" if table.is_words(column) else "right"
        written.append(f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>')
    return f"<tr>{''.join(written)}</tr>"
