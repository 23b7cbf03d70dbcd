"""Numbers as people write them: decimal commas, separators of thousands, and percentages.

A column is rewritten only if all its first cells are numbers, so names and codes stay as typed.
"""

import re
from collections.abc import Sequence

from glam_spark.engine import expr as x
from glam_spark.engine.expr import MISSING_WORDS, Expr
from glam_spark.errors import InputError
from glam_spark.study.file_section import Files

_GAPS = " \u00a0\u202f'\u2019"
_OTHER = {".": ",", ",": "."}
_PLAIN = re.compile(r"[-+]?[0-9]*\.?[0-9]*([eE][-+]?[0-9]+)?")
# By decimal mark: a number has a digit at its start, and this form. For Python, Java and RE2.
_PATTERNS = {
    mark: (
        rf"^[-+−]?[{mark}]?[0-9]",
        rf"^[-+−]?([1-9][0-9]{{0,2}}([{other}{_GAPS}][0-9]{{3}})+|[0-9]*)"
        rf"([{mark}][0-9]*)?([eE][-+]?[0-9]+|[{_GAPS}]?%)?$",
    )
    for mark, other in _OTHER.items()
}
_FITS = {mark: re.compile("(?={}){}".format(*both)).match for mark, both in _PATTERNS.items()}


def plainly(cell: Expr, mark: str) -> Expr:
    """Rewrite a cell that holds a number like 1234.5, and leave any other cell as it is."""
    bare = x.replaced(x.translated(cell, f"{mark}−{_OTHER[mark]}{_GAPS}", ".-"), "%", "e-2")
    start, form = (x.matches(cell, pattern) for pattern in _PATTERNS[mark])
    return x.choose(start & form, bare, cell)


def is_number(cell: str) -> bool:
    return any(fits(cell) for fits in _FITS.values())


def decimal_marks(
    header: Sequence[str], rows: Sequence[Sequence[str]], separator: str, settings: Files, name: str
) -> tuple[str | None, ...]:
    """Choose each column's decimal mark, or None for a column to leave as it is.

    A column that could be read either way, such as 1,234, follows the others.
    """
    whole = (row for row in rows if len(row) == len(header))
    columns = [set(column) for column in zip(*whole, strict=True)] or [set() for _ in header]
    columns = [{c for c in cells if c and c.lower() not in MISSING_WORDS} for cells in columns]
    possible = [[m for m, fits in _FITS.items() if all(map(fits, cells))] for cells in columns]
    shown = {marks[0] for marks in possible if len(marks) == 1}
    usual: str | None = settings.decimal or (next(iter(shown)) if len(shown) == 1 else None)
    chosen: list[str | None] = []
    for title, cells, marks in zip(header, columns, possible, strict=True):
        if len(marks) == 2 and not usual:
            # A comma left in a number is refused where it is used; a point would pass unseen.
            dotted = sorted(cell for cell in cells if "." in cell)
            if dotted and (separator == ";" or shown):
                raise InputError(
                    f"{name}: cannot tell whether the point in '{dotted[0]}', in column '{title}', "
                    'is a decimal one; set files.decimal to "." or ","'
                )
            marks = [] if any("," in cell for cell in cells) else ["."]
        chosen.append(
            usual if usual in marks else marks[0] if marks and not settings.decimal else None
        )
    cells = {cell for found, mark in zip(columns, chosen, strict=True) if mark for cell in found}
    plain = not settings.decimal and "," not in chosen and all(map(_PLAIN.fullmatch, cells))
    return tuple(None if plain else mark for mark in chosen)
