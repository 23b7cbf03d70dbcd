"""What a table of models says, before it is laid out: numbers, tests and footnotes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from glam_spark.errors import counted
from glam_spark.report.parameters import two_sided

_MOST_WARNINGS = 3  # that are quoted for one model
_STATUS_NOTES = {
    "on_bound": "A parameter on a bound has no error, and is held there for the others' errors.",
    "unidentified": "An unidentified parameter has an arbitrary value and no error.",
    "dropped": "A dropped term is constant within its segment, or absent from it.",
    "weak_cost": "† The cost taste is not clearly other than zero, so this ratio means little.",
}


@dataclass(frozen=True)
class Entry:
    """One number in a column: an estimate with its error, or a measure of fit."""

    kind: str
    name: str
    estimate: float | None
    error: float | None = None
    null_value: float | None = None  # what it is tested against; None if no test makes sense
    status: str | None = None
    detail: str | None = None  # tells apart estimates that share a name but not a meaning

    @property
    def p_value(self) -> float | None:
        """The two-sided p-value of the test against `null_value`, by the normal distribution."""
        if self.estimate is None or self.null_value is None or not self.error:
            return None
        return two_sided((self.estimate - self.null_value) / self.error)


@dataclass(frozen=True)
class Column:
    """The entries of a model, or of one of its segments or classes."""

    entries: list[Entry]
    error_kind: str | None
    segment: str | None = None
    latent_class: int | None = None

    @property
    def subtitle(self) -> str:
        """The segment and the class, or nothing if the model has neither."""
        of_class = None if self.latent_class is None else f"class {self.latent_class}"
        return ", ".join(part for part in (self.segment, of_class) if part is not None)


@dataclass(frozen=True)
class Model:
    """A fitted model's columns, and what the footnotes need to know of it."""

    title: str
    columns: list[Column]
    measures: Mapping[str, float | None]  # of the whole sample, over any segments
    warnings: list[str]
    notes: list[str] = field(default_factory=list)


def footnotes(models: Sequence[Model], levels: Sequence[float]) -> list[str]:
    """Write the notes beneath a table whose stars stand for these significance levels.

    No note starts with a user's text, which Markdown could take for a list or a heading.
    """
    entries = [entry for model in models for column in model.columns for entry in column.entries]
    notes = [_errors_note(models)]
    if levels and any(entry.p_value is not None for entry in entries):
        key = ", ".join(f"{'*' * n} p < {level:g}" for n, level in enumerate(levels, 1))
        note = f"Significance: {key}, in two-sided tests against zero"
        if any(entry.null_value == 1 for entry in entries):
            note += ", but against one for a logit's nests and scales"
        notes.append(note + ".")
        if any(e.error and e.null_value is None and e.status == "estimated" for e in entries):
            notes[-1] += (
                " Logarithms, allocations, shares, variances and spreads across markets are not "
                "tested."
            )
    statuses = {entry.status for entry in entries}
    notes += [note for status, note in _STATUS_NOTES.items() if status in statuses]
    notes += _sample_notes(models)
    for model in models:
        notes += [*model.notes, *_doubts(model)]
    return notes


def _errors_note(models: Sequence[Model]) -> str:
    """Say which kind of error each column has."""
    titles: dict[str, list[str]] = {}
    for model in models:
        is_mixed = len({column.error_kind for column in model.columns}) > 1
        for column in model.columns:
            title = f"{model.title} ({column.subtitle})" if is_mixed else model.title
            titles.setdefault(column.error_kind or "none", []).append(title)
    kinds = (f"{kind} for {', '.join(dict.fromkeys(found))}" for kind, found in titles.items())
    return f"Errors in brackets: {'; '.join(kinds)}."


def _sample_notes(models: Sequence[Model]) -> Iterator[str]:
    """Warn against comparing the likelihoods of different samples."""
    if len({model.measures["observations"] for model in models}) > 1:
        sizes = "; ".join(f"{m.title}: {m.measures['observations']:,}" for m in models)
        yield (
            f"The models were fitted to different numbers of observations ({sizes}), so their "
            "likelihoods, AIC and BIC do not compare."
        )
        return
    samples = [
        (model.measures["choices"] or 0, model.measures.get("null_log_likelihood") or 0)
        for model in models
        if "log_likelihood" in model.measures
    ]
    if not all(math.isclose(a, b) for s in samples for a, b in zip(s, samples[0], strict=True)):
        yield (
            "The models were fitted to as many observations, but with different weights or "
            "choice sets, so their likelihoods, AIC and BIC do not compare."
        )


def _doubts(model: Model) -> Iterator[str]:
    """Say that a model did not converge, and quote its first warnings."""
    if not model.measures["converged"]:
        yield f"Not converged: {model.title}. Do not rely on its estimates or errors."
    for text in model.warnings[:_MOST_WARNINGS]:
        yield f"Warning for {model.title}: {text}."
    if more := len(model.warnings[_MOST_WARNINGS:]):
        yield f"The summary of {model.title} has {counted(more, 'further warning')}."
