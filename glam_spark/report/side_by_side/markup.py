"""A grid as plain text, HTML, Markdown or LaTeX. No text in it is ever read as markup."""

import html
import re
from itertools import groupby
from textwrap import fill

from rich.cells import cell_len

from glam_spark.report.side_by_side.layout import Cell, Grid, Header, Number

# Control characters, line separators, overrides of direction, and what UTF-8 or XML cannot hold.
_INVISIBLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
# GitHub also makes links of addresses, emoji of :names:, and formulas of what is between dollars.
_MARKDOWN = re.compile(r"[\\`*_{}\[\]|~^$#@!]|:(?! )|(?<=www)\.", re.IGNORECASE)
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # a row's end takes these as options
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        "†": r"\dag{}",
    }
)
_GAP, _NOTE_WIDTH = "  ", 72


def visible(text: str) -> str:
    r"""Spell out the characters that cannot be shown, as Python does: `\n`, `\x07`."""
    return _INVISIBLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def as_text(grid: Grid) -> str:
    """Write a grid for a terminal, with each column's decimal points in line."""
    rows = [row for block in grid.blocks.values() for row in block]
    columns = [_aligned([cells[n] for _, cells in rows]) for n in range(len(grid.headings))]
    widths = [len(column[0]) for column in columns]
    headers = [[(visible(text), span) for text, span in header] for header in grid.headers]
    spanned = [_widened(widths, header) for header in reversed(headers)][::-1]
    labels = [_GAP + visible(label) for label, _ in rows]
    margin = max(map(cell_len, [*labels, *grid.blocks]))

    def line(label: str, texts: list[str], rooms: list[int]) -> str:
        padded = (
            " " * ((room - cell_len(text)) // 2) + text + " " * ((room - cell_len(text) + 1) // 2)
            for text, room in zip(texts, rooms, strict=True)
        )
        return _GAP.join([label + " " * (margin - cell_len(label)), *padded]).rstrip()

    rule = "-" * (margin + _room(widths) + len(_GAP))
    lines = [rule]
    for header, places in zip(headers, spanned, strict=True):
        lines.append(line("", [text for text, _ in header], [_room(widths[p]) for p in places]))
    body = zip(labels, *columns, strict=True)
    for heading, block in grid.blocks.items():
        lines += [rule, heading]
        for _, (label, *texts) in zip(block, body, strict=False):
            lines.append(line(label, texts, widths))
    width = max(len(rule), _NOTE_WIDTH)
    notes = (fill(visible(note), width, subsequent_indent=_GAP) for note in grid.notes)
    return "\n".join([*lines, rule, *notes])


def _aligned(cells: list[Cell]) -> list[str]:
    """Pad a column's cells to one width, with the numbers' units in line and words centred."""
    parts = {cell: str(cell).partition(".") for cell in cells if isinstance(cell, Number)}
    before = max((len(whole) for whole, _, _ in parts.values()), default=0)
    texts = {cell: whole.rjust(before) + dot + rest for cell, (whole, dot, rest) in parts.items()}
    numbers = max(map(len, texts.values()), default=0)
    shown = [texts[cell].ljust(numbers) if isinstance(cell, Number) else cell for cell in cells]
    width = max(map(len, shown))
    return [text.center(width) for text in shown]


def _room(widths: list[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _widened(widths: list[int], header: Header) -> list[slice]:
    """Widen the columns in place until the header's texts fit; return the columns under each."""
    places, start = [], 0
    for text, span in header:
        places.append(place := slice(start, start + span))
        lacking = max(cell_len(text) - _room(widths[place]), 0)
        widths[place] = [width + -(-lacking // span) for width in widths[place]]
        start += span
    return places


def as_html(grid: Grid) -> str:
    """Write a grid for a notebook. Its classes keep MathJax from reading dollars as formulas."""

    def tag(name: str, content: Cell, style: str, span: int = 1) -> str:
        text = html.escape(visible(str(content)))
        spans = f' colspan="{span}"' if span > 1 else ""
        return f'<{name}{spans} style="{style}">{text}</{name}>'

    centred, left = "text-align:center;white-space:pre", "text-align:left;white-space:pre"
    lines = ['<div class="tex2jax_ignore mathjax_ignore">', "<table>", "<thead>"]
    for header in grid.headers:
        cells = "".join(tag("th", text, centred, span) for text, span in header)
        lines.append(f"<tr><th></th>{cells}</tr>")
    lines.append("</thead>")
    for heading, block in grid.blocks.items():
        top = tag("th", heading, f"{left};border-top:1px solid", len(grid.headings) + 1)
        lines.append(f"<tbody><tr>{top}</tr>")
        for label, row in block:
            cells = "".join(tag("td", cell, centred) for cell in row)
            lines.append(f"<tr>{tag('td', label, left)}{cells}</tr>")
        lines.append("</tbody>")
    notes = (tag("p", note, "font-size:smaller;margin:0") for note in grid.notes)
    return "\n".join([*lines, "</table>", *notes, "</div>"])


def as_markdown(grid: Grid) -> str:
    """Write a grid as a pipe table, which has one row of headings, and a paragraph a note."""

    def escaped(content: Cell) -> str:
        return html.escape(_MARKDOWN.sub(r"\\\g<0>", visible(str(content))), quote=False)

    headings = [""]
    for (title, subtitle), run in groupby(grid.headings):
        headings.append(escaped(f"{title}, {subtitle}" if subtitle else title))
        headings += ["" for _ in run][1:]
    count = len(grid.headings)
    rows = [headings, [":--", *[":-:"] * count]]
    for heading, block in grid.blocks.items():
        rows.append([f"**{heading}**", *[""] * count])
        rows += [[escaped(cell) for cell in (label, *cells)] for label, cells in block]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n\n".join([table, *map(escaped, grid.notes)]) + "\n"


def as_latex(grid: Grid) -> str:
    """Write a grid as a `tabular` with the rules of booktabs, and its notes after it."""
    count = len(grid.headings)
    lines = [rf"\begin{{tabular}}{{l{'c' * count}}}", r"\toprule"]
    for header in grid.headers:
        cells = (rf"\multicolumn{{{span}}}{{c}}{{{_latex(text)}}}" for text, span in header)
        lines.append(" & ".join(["", *cells]) + r" \\")
    for heading, block in grid.blocks.items():
        lines += [r"\midrule", rf"\multicolumn{{{count + 1}}}{{l}}{{\textit{{{heading}}}}} \\"]
        lines += [" & ".join(map(_latex, [label, *row])) + r" \\" for label, row in block]
    lines += [r"\bottomrule", r"\end{tabular}", r"\par\smallskip"]
    lines += [rf"{{\footnotesize\raggedright\noindent {_latex(note)}\par}}" for note in grid.notes]
    return "\n".join(lines) + "\n"


def _latex(cell: Cell) -> str:
    if isinstance(cell, str):
        # An empty group keeps a pair of hyphens, commas or quotes from becoming one sign.
        return re.sub(r"([-,'])(?=\1)", r"\1{}", visible(cell).translate(_LATEX))
    digits, _, exponent = cell.digits.replace(",", "{,}").partition("e")
    if exponent:
        digits += rf" \times 10^{{{int(exponent)}}}"
    if cell.is_error:
        return f"$({digits})$"
    marks = cell.marks.replace("†", r"\dagger")
    return f"${digits}{{}}^{{{marks}}}$" if marks else f"${digits}$"
