"""A table of models as a grid of cells, which every format then writes in its own way."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from glam_spark.report.side_by_side.contents import Entry, Model, footnotes

# The heading of each kind of entry, in the order of the table's blocks.
_HEADINGS = {
    "taste": "Tastes",
    "spread": "Spreads of random tastes",
    "correlation": "Correlations",
    "nest": "Nests (log-sum coefficients)",
    "allocation": "Allocations",
    "scale": "Scales",
    "scale_term": "Terms of the log scale",
    "market_spread": "Spreads across markets",
    "prior_mean": "Prior means",
    "prior_spread": "Prior spreads",
    "size": "Classes",
    "membership": "Class membership",
    "value_of_time": "Values of time",
    "fit": "Fit",
}
# The label and the decimal places of each measure of fit, in the order of the table's rows.
MEASURES = {
    "observations": ("Observations", 0),
    "choices": ("Weighted choices", 0),
    "decision_makers": ("Decision-makers", 0),
    "free_parameters": ("Parameters", 0),
    "log_likelihood": ("Log-likelihood", 2),
    "log_marginal_likelihood": ("Log marginal likelihood", 2),
    "aic": ("AIC", 1),
    "bic": ("BIC", 1),
    "adjusted_rho2": ("Adjusted rho-squared", 3),
    "accuracy": ("In-sample accuracy", 3),
    "holdout_cases": ("Holdout observations", 0),
    "holdout_log_likelihood": ("Holdout log-likelihood", 2),
    "holdout_rho2": ("Holdout rho-squared", 3),
    "holdout_accuracy": ("Holdout accuracy", 3),
    "holdout_loss": ("Holdout loss per trip", 3),
    "converged": ("Converged", 0),
}
_PLAIN_SIZES = 1e-6, 1e12  # outside these, a number is written with an exponent


@dataclass(frozen=True)
class Number:
    """A cell that holds a number, and how it is shown."""

    value: float
    decimals: int
    marks: str = ""  # stars, or a dagger
    is_error: bool = False  # shown in brackets
    has_exponent: bool = False

    @property
    def digits(self) -> str:
        """The rounded number, without marks or brackets."""
        return f"{self.value:z,.{self.decimals}{'e' if self.has_exponent else 'f'}}"

    def __str__(self) -> str:
        return f"({self.digits})" if self.is_error else self.digits + self.marks


Cell = Number | str
Row = tuple[str, list[Cell]]  # a label, and a cell for each column
Header = list[tuple[str, int]]  # each text, with the number of columns that it spans


@dataclass(frozen=True)
class Style:
    """The user's choices of how estimates are shown."""

    is_beside: bool
    digits: int
    levels: Sequence[float]  # of significance, one for each star, largest first


@dataclass(frozen=True)
class Grid:
    """A table that is ready to write. Its text is as the user gave it, with nothing escaped."""

    headings: list[tuple[str, str]]  # each column's title and subtitle
    blocks: dict[str, list[Row]]  # by heading
    notes: list[str]

    @property
    def headers(self) -> list[Header]:
        """A row of the models' titles, and then one of segments and classes if there are any."""
        titles = [(title, len([*run])) for title, run in groupby(t for t, _ in self.headings)]
        subtitles = [(subtitle, len([*run])) for (_, subtitle), run in groupby(self.headings)]
        return [titles, subtitles] if any(text for text, _ in subtitles) else [titles]


def lay_out(models: Sequence[Model], style: Style) -> Grid:
    """Give each parameter of any model a row, and group the rows in blocks by kind."""
    headings = [(m.title, column.subtitle) for m in models for column in m.columns]
    columns = [
        {(entry.kind, entry.name, entry.detail): entry for entry in column.entries}
        for model in models
        for column in model.columns
    ]
    keys = dict.fromkeys(key for column in columns for key in column)
    blocks: dict[str, list[Row]] = {}
    for kind, heading in _HEADINGS.items():
        own = [key for key in keys if key[0] == kind]
        if kind == "fit":
            own.sort(key=lambda key: list(MEASURES).index(key[1]))
        for key in own:
            entries = [column.get(key) for column in columns]
            blocks.setdefault(heading, []).extend(_rows(_label(*key), entries, style))
    if style.is_beside:
        headings = [heading for heading in headings for _ in ("estimate", "error")]
    return Grid(headings, blocks, footnotes(models, style.levels))


def _label(kind: str, name: str, detail: str | None) -> str:
    if kind == "fit":
        return MEASURES[name][0]
    return name if detail in (None, name) else f"{name} ({detail})"


def _rows(label: str, entries: list[Entry | None], style: Style) -> Iterator[Row]:
    """Make one parameter's row, and a second for its errors if they go beneath."""
    estimates = [_estimate(entry, style) if entry else "" for entry in entries]
    errors = [_error(entry, style) if entry else "" for entry in entries]
    if style.is_beside:
        yield label, [cell for pair in zip(estimates, errors, strict=True) for cell in pair]
        return
    yield label, estimates
    if any(errors):
        yield "", errors


def _estimate(entry: Entry, style: Style) -> Cell:
    if entry.estimate is None:
        return ""
    if entry.kind == "fit":
        if entry.name == "converged":
            return "yes" if entry.estimate else "no"
        return Number(entry.estimate, MEASURES[entry.name][1])
    marks = "†" if entry.status == "weak_cost" else ""
    if (p_value := entry.p_value) is not None:
        marks = "*" * sum(p_value < level for level in style.levels)
    return _rounded(entry.estimate, style.digits, marks)


def _error(entry: Entry, style: Style) -> Cell:
    """The error in brackets, or else the reason why there is none."""
    if entry.error is not None:
        return _rounded(entry.error, style.digits, is_error=True)
    if entry.status in (None, "estimated", "weak_cost"):
        return "(undefined)" if entry.estimate is None else ""
    return f"({entry.status})".replace("_", " ")


def _rounded(value: float, digits: int, marks: str = "", is_error: bool = False) -> Number:
    """Show `digits` decimals, or more where a small number needs them for two figures."""
    if not value:
        return Number(value, digits, marks, is_error)
    if not _PLAIN_SIZES[0] <= abs(value) < _PLAIN_SIZES[1]:
        return Number(value, 2, marks, is_error, has_exponent=True)
    return Number(value, max(digits, 1 - math.floor(math.log10(abs(value)))), marks, is_error)
