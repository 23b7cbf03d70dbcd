"""Several fitted models side by side in one table, as papers print them."""

import os
from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Integral, Real
from typing import Literal

import pandas as pd

from glam_spark.api.base import write_file
from glam_spark.api.model_columns import Shown, family_of, model_of
from glam_spark.errors import InputError, suggest
from glam_spark.report.side_by_side import markup
from glam_spark.report.side_by_side.contents import Model
from glam_spark.report.side_by_side.layout import Style, lay_out

_MOST_DIGITS = 15
_FRAME_TYPES = {
    "model": object,
    "segment": object,
    "class": "Int64",
    "kind": object,
    "name": object,
    "detail": object,
    "estimate": float,
    "error": float,
    "error_kind": object,
    "null_value": float,
    "p_value": float,
    "status": object,
}


class ModelTable:
    """Several fitted models in one table, as `side_by_side` returns it.

    It prints as text in a terminal and as HTML in a notebook. In every format, titles and names
    stay text: none is read as markup, a formula or a number, and control characters are spelt out.
    """

    __slots__ = ("_grid", "_models")

    def __init__(self, models: Sequence[Model], style: Style) -> None:
        self._models, self._grid = models, lay_out(models, style)

    def __repr__(self) -> str:
        return markup.as_text(self._grid)

    def _repr_html_(self) -> str:
        return markup.as_html(self._grid)

    def to_frame(self) -> pd.DataFrame:
        """Give the table's numbers, unrounded, as a tidy pandas frame.

        Returns:
            A row for each estimate or measure of fit. `model`, `segment` and `class` name its
                column of the table, and `kind`, `name` and `detail` its row. Then come
                `estimate`, `error`, `error_kind`, the `null_value` that it is tested against,
                `p_value` and `status`. A measure of fit has the kind `fit` and its value in
                `estimate`, where `converged` is 1 or 0.
        """
        rows = [
            vars(entry)
            | {
                "model": model.title,
                "segment": column.segment,
                "class": None if entry.kind == "fit" else column.latent_class,
                "error_kind": None if entry.error is None else column.error_kind,
                "p_value": entry.p_value,
            }
            for model in self._models
            for column in model.columns
            for entry in column.entries
        ]
        return pd.DataFrame(rows, columns=list(_FRAME_TYPES)).astype(_FRAME_TYPES)

    def to_markdown(self, path: str | os.PathLike[str] | None = None) -> str:
        """Write the table in GitHub's Markdown, with its notes as paragraphs beneath.

        Args:
            path: A file to write the text to, in UTF-8. Any file of that name is replaced.

        Returns:
            The text, whether or not a path is given.

        Raises:
            InputError: If the file cannot be written.
        """
        return _written(markup.as_markdown(self._grid), path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        r"""Write the table as a LaTeX `tabular`, with its notes beneath.

        The document needs `\usepackage{booktabs}`, and supplies any `table` environment and
        caption. Letters beyond ASCII are kept as they are, so some need XeLaTeX or LuaLaTeX.

        Args:
            path: A file to write the text to, in UTF-8. Any file of that name is replaced.

        Returns:
            The text, whether or not a path is given.

        Raises:
            InputError: If the file cannot be written.
        """
        return _written(markup.as_latex(self._grid), path)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the table as an Excel workbook.

        The sheet `models` has the table as it prints. Its numbers are stored at full precision,
        and their rounding, stars and brackets are number formats. The sheet `values` has the rows
        of `to_frame`.

        Args:
            path: The file to write, whose name ends in `.xlsx`. Any file of that name is replaced.

        Raises:
            InputError: If the name has another ending, or the file cannot be written.
        """
        from glam_spark.report.side_by_side.workbook import as_workbook  # slow to import

        if not isinstance(path, str | os.PathLike) or not os.fspath(path).lower().endswith(".xlsx"):
            raise InputError(f"a workbook's path must end in .xlsx, but this is {path}")
        write_file(path, as_workbook(self._grid, self.to_frame()))


def side_by_side(
    models: Mapping[str, Shown] | Sequence[Shown],
    *,
    errors: Literal["clustered", "robust", "standard"] = "clustered",
    layout: Literal["beneath", "beside"] = "beneath",
    digits: int = 3,
    stars: Sequence[float] = (0.05, 0.01, 0.001),
) -> ModelTable:
    """Set fitted models side by side in one table of estimates, errors and measures of fit.

    Each model has a column, or one for each of its segments and latent classes. Parameters of the
    same name share a row, unless one is a logarithm or a willingness to pay. One that is fixed, on
    a bound or unidentified says so in place of its error. Footnotes give each column's kind of
    error, any warnings, and whether the samples differ in size.

    Stars come from two-sided normal tests: against one for a logit's nests and scales, and
    otherwise against zero. Logarithms, allocations, shares and variances are not tested.

    GLAM shows each taste's mean and its spread across markets, with errors if it was bootstrapped.
    Fitted by the posterior, it adds its prior means with their errors.

    Args:
        models: Results of `Logit`, `LatentClass`, `RouteChoice` or `Glam`, fitted or loaded, by
            the titles of their columns. Those in a list are titled by number and kind of model.
        errors: The kind of error to show and to test with. A model without clustered errors
            shows its robust ones instead. GLAM always shows its own.
        layout: Whether each error goes beneath its estimate or beside it.
        digits: The decimal places of estimates and errors. A small number gets as many more as it
            needs to show two figures.
        stars: The p-values under which an estimate gets one star, two stars and so on, in
            falling order. Give `()` for no stars.

    Returns:
        The table, which prints as text or HTML and exports to pandas, Markdown, LaTeX and Excel.

    Raises:
        InputError: If there are no models, one is not a fitted result of those kinds, two have
            the same title, or an option has an impossible value.

    Examples:
        ```python
        table = side_by_side({"Plain": plain, "Nested": nested}, errors="robust")
        print(table)
        table.to_latex("models.tex")
        ```
    """
    _require_choice("errors", errors, ("clustered", "robust", "standard"))
    _require_choice("layout", layout, ("beneath", "beside"))
    if isinstance(digits, bool) or not isinstance(digits, Integral):
        raise InputError(f"digits: expected a whole number, not {digits!r}")
    if not 0 <= digits <= _MOST_DIGITS:
        raise InputError(f"digits: expected from 0 to {_MOST_DIGITS}, not {digits}")
    style = Style(layout == "beside", int(digits), _levels(stars))
    return ModelTable([model_of(*titled, errors) for titled in _titled(models).items()], style)


def _titled(models: object) -> dict[str, Shown]:
    """Check the results, and give each its title."""
    if isinstance(models, str | bytes) or not isinstance(models, Mapping | Sequence):
        raise InputError(
            "models: expected a list of fitted results, or a mapping of titles to them, not "
            f"{type(models).__name__}"
        )
    if not models:
        raise InputError("models: give at least one fitted result")
    titled: dict[str, Shown] = {}
    for key, result in models.items() if isinstance(models, Mapping) else enumerate(models):
        if not isinstance(result, Shown):
            raise InputError(
                f"models[{key!r}]: expected what `fit` returns for Logit, LatentClass, RouteChoice "
                f"or Glam, not {type(result).__name__}"
            )
        title = str(key) if isinstance(models, Mapping) else f"({key + 1}) {family_of(result)}"
        if title in titled:
            raise InputError(f"models: two have the title '{title}'; rename one")
        titled[title] = result
    return titled


def _require_choice(option: str, given: object, known: tuple[str, ...]) -> None:
    if not isinstance(given, str) or given not in known:
        raise InputError(f"{option}: {given!r} is unknown; {suggest(str(given), known)}")


def _levels(stars: Sequence[float]) -> list[float]:
    """Check the significance levels."""
    is_numbers = isinstance(stars, Sequence) and all(isinstance(level, Real) for level in stars)
    if not is_numbers or not all(a > b for a, b in pairwise([1, *stars, 0])):
        raise InputError(
            "stars: expected falling p-values between 0 and 1, such as (0.1, 0.05, 0.01), or () "
            f"for none, not {stars!r}"
        )
    return [float(level) for level in stars]


def _written(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        write_file(path, text.encode())
    return text
