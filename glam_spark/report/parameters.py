"""A fit's estimates as the field prints them: each with its error, its t and its p value."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from glam_spark.report.text import TextTable, table_of
from glam_spark.study.choice_sections import Ratio
from glam_spark.study.logit_extensions import allocation_name, correlation_name, spread_name
from glam_spark.study.schema import Study

TIME_VALUE = "value of time: "  # starts the name of a row that is not a parameter
FURTHER_KEYS = ("nests", "allocations", "scales", "spreads", "correlations")


@dataclass(frozen=True)
class Estimate:
    """An estimate with its error, which is None for a parameter that is fixed or on a bound."""

    name: str
    value: float | None
    error: float | None
    form: str = ""  # what the number is, where it is not simply a taste
    neutral: float = 0.0  # the value at which it has no effect, and against which it is tested

    @property
    def label(self) -> str:
        if self.form and not self.name.startswith(self.form):
            return f"{self.name} ({self.form})"
        return self.name

    @property
    def t(self) -> float | None:
        if self.value is None or not self.error:
            return None
        return (self.value - self.neutral) / self.error

    @property
    def p(self) -> float | None:
        return None if self.t is None else two_sided(self.t)

    def cells(self) -> list[str]:
        """Write the estimate, its error, t and p."""
        t = "-" if self.t is None else f"{self.t:.2f}"
        return [digits(self.value), digits(self.error or None), t, p_value(self.p)]


def two_sided(t: float) -> float:
    """Give the two-sided p value of a t statistic, from the normal distribution."""
    return math.erfc(abs(t) / math.sqrt(2))


def digits(value: float | None) -> str:
    """Write an estimate to four significant digits."""
    if value is None:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 999.95 else f"{value + 0.0:#.4g}"


def p_value(p: float | None) -> str:
    if p is None:
        return "-"
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def error_kind(summary: Mapping[str, Any]) -> str:
    """Name the errors to go by: clustered ones where the fit has them, and else robust ones."""
    return "clustered" if any((summary.get("clustered_errors") or {}).values()) else "robust"


def estimates_in(summary: Mapping[str, Any], kind: str) -> list[Estimate]:
    """List a fit's tastes, further parameters and values of time, with errors of one kind."""
    errors, forms = summary.get(f"{kind}_errors") or {}, taste_forms(summary)
    against_one = {*summary.get("nests", ()), *summary.get("scales", ())}
    return [
        *(
            Estimate(name, value, errors.get(name), forms.get(name, ""))
            for name, value in summary["parameters"].items()
        ),
        *(
            Estimate(name, value, errors.get(name), form, 1 if name in against_one else 0)
            for name, (form, value) in further_parameters(summary).items()
        ),
        *(
            Estimate(TIME_VALUE + name, found["estimate"], found.get(f"{kind}_error"))
            for name, found in summary.get("value_of_time", {}).items()
        ),
    ]


def estimates_by_class(fit: Mapping[str, Any]) -> dict[str, list[Estimate]]:
    """List each class's estimates with their robust errors, under its number and its size."""
    keys = "parameters", "robust_errors", "value_of_time"
    return {
        f"class {s} ({size:.0%})": estimates_in({key: fit[key][s] for key in keys}, "robust")
        for s, size in enumerate(fit["class_sizes"])
    }


def estimates_table(found: Sequence[Estimate], kind: str, heading: str = "parameter") -> TextTable:
    """Set out estimates with their errors of one kind, and their t and p values."""
    rows = [[estimate.label, *estimate.cells()] for estimate in found]
    return table_of([heading, "estimate", f"{kind} error", "t", "p"], rows)


def notes_on(found: Sequence[Estimate]) -> list[str]:
    """Explain what a table of these estimates leaves unsaid."""
    notes = []
    if not all(estimate.error for estimate in found):
        notes.append("A parameter that is fixed, on a bound or unidentified has no error.")
    if any(estimate.neutral for estimate in found):
        notes.append("The t of a nest or a scale is against one, at which it has no effect.")
    return notes


def errors_table(summary: dict[str, Any]) -> TextTable:
    """Set out a fit's estimates with every kind of error, taking their keys out of the summary."""
    kinds = [kind for kind in ("standard", "robust", "clustered") if f"{kind}_errors" in summary]
    by_kind, lead = [estimates_in(summary, kind) for kind in kinds], error_kind(summary)
    rows = []
    for n, estimate in enumerate(estimates_in(summary, lead)):
        value, _, t, p = estimate.cells()
        errors = (digits(found[n].error) for found in by_kind)
        rows.append([estimate.label, value, *errors, t, p])
    shown = "parameters", "value_of_time", "willingness_to_pay", *FURTHER_KEYS
    for key in (*shown, *(f"{kind}_errors" for kind in kinds)):
        summary.pop(key, None)
    headings = (f"{kind} error" for kind in kinds)
    return table_of(["parameter", "estimate", *headings, f"{lead} t", "p"], rows)


def ratio_unit(study: Study, ratio: Ratio) -> str:
    """Name the unit of a value of time: as the study gives it, or else by its two terms."""
    if ratio.unit:
        return ratio.unit
    policy = study.as_written.policy
    if policy and policy.units.money and policy.units.time and not policy.cost_columns:
        is_asked = ratio.cost == policy.cost_parameter and ratio.time in policy.value_of_time
        if is_asked and ratio.scale == policy.units.time_scale:
            return f"{policy.units.money} per {policy.units.time}"
    cost, time = (_term(study, parameter) for parameter in (ratio.cost, ratio.time))
    span = "unit" if ratio.scale == 1 else f"{ratio.scale:g} units"
    return f"units of {cost} per {span} of {time}"


def _term(study: Study, parameter: str) -> str:
    """Name a parameter's term by the first column that is all of it in some utility."""
    columns = (terms[parameter].column for terms in study.utilities.values() if parameter in terms)
    return next(filter(None, columns), f"the {parameter} term")


def further_parameters(summary: Mapping[str, Any]) -> dict[str, tuple[str, float | None]]:
    """Return the form and the estimate of each parameter that is not a taste, by its name."""
    nests, allocations, scales, spreads, correlations = (summary.get(k, {}) for k in FURTHER_KEYS)
    return {
        **{name: ("log-sum coefficient", value) for name, value in nests.items()},
        **{
            allocation_name(member, nest): ("allocation", value)
            for member, shares in allocations.items()
            for nest, value in shares.items()
        },
        **{name: ("scale", value) for name, value in scales.items()},
        **{spread_name(name): ("spread", value) for name, value in spreads.items()},
        **{
            correlation_name(first, second): ("correlation", value)
            for first, others in correlations.items()
            for second, value in others.items()
        },
    }


def taste_forms(summary: Mapping[str, Any]) -> dict[str, str]:
    """Say what an estimate is, for each taste where it is not simply the taste or its mean."""
    forms = dict.fromkeys(summary.get("willingness_to_pay", ()), "willingness to pay")
    for name, found in summary.get("random_tastes", {}).items():
        if found["distribution"].endswith("lognormal"):
            forms[name] = f"logarithm of {forms.get(name, 'its size')}"
    return forms
