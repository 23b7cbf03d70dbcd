"""The warnings about a nested, scaled or mixed logit, each with its remedy."""

from collections.abc import Iterator
from typing import Any

from glam_spark.jobs.choice.fitting import Row
from glam_spark.jobs.estimates import status_warnings
from glam_spark.models.extended_logit.estimator import ExtendedFit
from glam_spark.models.extended_logit.nests import LEAST_COEFFICIENT
from glam_spark.study.choice_sections import Logit
from glam_spark.study.logit_extensions import spread_name
from glam_spark.summaries import JobWarning

_CLEAR = 1.96  # a spread within this many errors of zero may be none
_NOISY = 0.5  # a simulation error of this many standard errors widens an interval by over a tenth
_UNIDENTIFIED = {
    "nest": "its members are never on offer together, or nothing tells it from the tastes' scale; "
    "remove the nest, or fix its coefficient",
    "scale": "its cases share no taste with the others; give both groups a common taste, or "
    "remove the scale",
    "allocation": "the nests that it divides between do not differ; fix it in `allocations`",
    "spread": "the choices cannot tell it from the other parameters; take its taste out of "
    "`random`, or give data.panel",
}


def doubts_of(
    settings: Logit, fit: ExtendedFit, rows: list[Row], summary: dict[str, Any]
) -> list[JobWarning]:
    """Collect the warnings about a fit.

    Nests, scales, allocations and spreads have warnings of their own. Any other estimate is warned
    of as in a plain logit.
    """
    own = {i: found for i, row in enumerate(rows) if (found := _doubt(settings, row))}
    return [
        *status_warnings([row for i, row in enumerate(rows) if i not in own]),
        *own.values(),
        *_of_nesting(settings, fit, summary),
        *_of_mixing(fit, rows, summary),
    ]


def _doubt(settings: Logit, row: Row) -> JobWarning | None:
    kind, name, status, value = (row[key] for key in ("kind", "name", "status", "estimate"))
    if status == "unidentified" and kind in _UNIDENTIFIED:
        text = f"the {kind} '{name}' is not identified: {_UNIDENTIFIED[kind]}"
        return JobWarning("unidentified", text)
    if (kind, status) == ("scale", "fixed") and settings.by and name not in settings.fixed:
        text = f"the scale '{name}' is held, since it has all or none of the segment's cases"
        return JobWarning("held_scale", text)
    if (kind, status, value) == ("nest", "on_bound", 1):
        return JobWarning(
            "no_nesting",
            f"the coefficient of the nest '{name}' is on its bound of one, so its members are no "
            "closer substitutes than others; remove the nest, or group the alternatives otherwise",
        )
    if (kind, status, value) == ("nest", "on_bound", LEAST_COEFFICIENT):
        return JobWarning(
            "on_bound",
            f"the coefficient of the nest '{name}' has fallen to its least, {value:g}, as if "
            "nothing drew trips into it or out of it; check the utilities, or remove the nest",
        )
    if (kind, status) == ("spread", "estimated") and value <= _CLEAR * (row["robust_error"] or 0):
        taste = next(taste for taste in settings.random if spread_name(taste) == name)
        return JobWarning(
            "zero_spread",
            f"the spread of '{taste}' is not clearly above zero, so the choices do not show that "
            "it varies; take it out of logit.random",
        )
    return None


def _of_nesting(settings: Logit, fit: ExtendedFit, summary: dict[str, Any]) -> Iterator[JobWarning]:
    alternatives, found = fit.likelihood.structure.alternatives, summary.get("nests", {})
    for outer, nest in settings.nests.items():
        for inner in (name for name in nest.alternatives if name not in alternatives):
            if found[inner] > found[outer] and len(nest.alternatives) > 1:
                yield JobWarning(
                    "invalid_nesting",
                    f"the nest '{inner}' has a larger coefficient than '{outer}', which contains "
                    "it, so the model is not one of utility maximisation; give both one "
                    "`coefficient`, or nest otherwise",
                )


def _of_mixing(fit: ExtendedFit, rows: list[Row], summary: dict[str, Any]) -> Iterator[JobWarning]:
    structure = fit.likelihood.structure
    for k, name in enumerate(structure.parameters):
        taste = fit.plain.tastes[k]
        if structure.is_valued[k]:
            taste *= fit.plain.tastes[structure.parameters.index(str(structure.cost))]
        if structure.sign[k] * taste < 0:
            other = "negative_lognormal" if taste < 0 else "lognormal"
            yield JobWarning(
                "wrong_sign",
                f"'{name}' is {structure.random[name]}, but the plain logit gives it the other "
                f"sign; did you mean {other} in logit.random?",
            )
    noisy = [
        row["name"]
        for row in rows
        if (row.get("simulation_error") or 0) > _NOISY * (row["standard_error"] or float("inf"))
    ]
    if noisy:
        yield JobWarning(
            "few_draws",
            f"other draws would move these by over half a standard error: {', '.join(noisy)}; "
            "raise logit.draws",
        )
    for name, found in summary.get("value_of_time_distribution", {}).items():
        if found["mean"] is None:
            text = (
                "the cost taste comes arbitrarily near zero, so this value has no mean; use its "
                "median, or make the cost taste negative_lognormal"
            )
            yield JobWarning("no_mean", text, f"logit.value_of_time.{name}")
