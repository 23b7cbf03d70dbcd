"""A policy's answers in brief."""

from collections.abc import Iterator, Mapping
from typing import Any

from glam_spark.errors import counted
from glam_spark.jobs.model_names import MODEL_NAMES
from glam_spark.jobs.policy.wording import (
    Effects,
    averaged_over,
    fare_unit,
    lever_name,
    models_beside,
    most_negative,
    outcome,
    subject_name,
    what_changes,
)
from glam_spark.report.brief import Brief, Caution, Check, Part, State, adjustments_in
from glam_spark.report.checks import WEAK_COST
from glam_spark.report.text import TextTable, amount, percent, rounded, some_of, table_of
from glam_spark.study.policy_sections import Policy
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning, Summaries

Answers = Mapping[str, Any]

_TITLE = "Policy"
_FEW = 0.05  # of the markets
# The kinds of warning that fail a check, each with the check's state and its fault.
_FAULTS: dict[str, tuple[State, str]] = {
    "unconverged_model": ("failed", "the model that answers did NOT converge"),
    "not_converged": ("failed", "a forecast did NOT converge"),
    "invalid_nesting": ("failed", "the model's nesting is not valid"),
    "no_cost_taste": ("doubtful", "some tastes for cost are not negative"),
    "weak_cost": ("doubtful", WEAK_COST),
}
_MOST_ALTERNATIVES = 8  # of a scenario's table


def brief(summaries: Summaries, study: Study) -> Brief:
    answers, policy = summaries["policy"], study.policy
    assert policy
    bases = {"pivot": "pivoted on the observed shares", "calibration": "calibrated to the targets"}
    basis = "".join(f", {words}" for key, words in bases.items() if key in answers)
    trips, mixture = counted(answers["trips"], "trip"), averaged_over(study, answers)
    return Brief(
        _TITLE,
        f"Answers of the {MODEL_NAMES[answers['model']]} for {trips}{basis}.",
        list(_checks(answers)),
        [
            *_values(answers, "value_of_time", "Value of time", mixture),
            *_values(answers, "compensating_variation", "Worth of an alternative", mixture),
            *_elasticities(answers, policy),
            *_scenarios(answers, policy),
            *_sweeps(answers, policy),
            *_discount(answers, study),
            *_beside(answers),
        ],
        list(_details(answers)),
        [_caution(warning, study, answers) for warning in answers["warnings"]],
        adjustments_in(answers),
    )


def _caution(warning: JobWarning, study: Study, answers: Answers) -> Caution:
    about = f"{_TITLE}, {subject_name(warning.subject)}" if warning.subject else _TITLE
    is_aside = warning.kind == "near_zero_cost" and _is_unswayed(warning.subject, study, answers)
    return Caution(about, warning.text, is_aside)


def _is_unswayed(subject: str, study: Study, answers: Answers) -> bool:
    """Tell whether cost tastes near zero leave a question's answer, as it is shown, unharmed.

    A few hardly sway the median of a value, and none sways the worth of a change to prices alone.
    """
    assert study.policy
    kind, _, name = subject.removeprefix("policy.").partition(".")
    if kind in ("value_of_time", "compensating_variation"):
        return answers[kind][name]["near_zero_cost"] <= _FEW * answers[kind][name]["markets"]
    if kind == "sweeps":
        scenario = study.policy.sweeps[name].scenario(0)
    elif kind == "scenarios":
        scenario = study.policy.scenarios[name]
    else:
        return False
    readers = {
        parameter
        for change in scenario.changes
        for alternative in ([change.alternative] if change.alternative else answers["alternatives"])
        for parameter, term in study.utility(alternative).items()
        if change.column in study.ingredients(term)
    }
    return readers == {study.policy.cost_parameter} and not (scenario.remove or scenario.congestion)


def _checks(answers: Answers) -> Iterator[Check]:
    kinds = {warning.kind for warning in answers["warnings"]}
    for kind, (state, fault) in _FAULTS.items():
        if kind in kinds:
            yield Check.of_fault(state, fault)
    values = answers.get("value_of_time", {})
    if negative := [name for name, found in values.items() if (found["weighted_median"] or 0) < 0]:
        finding = f"The value of {some_of(negative)} is negative, so its taste has the wrong sign."
        yield Check("doubtful", finding, "a value of time is negative")


def _interval(answers: Answers, *keys: str) -> str:
    """Write an answer's interval in brackets, if it has one."""
    ends = answers.get("intervals", {})
    for key in keys:
        ends = ends.get(key, {})
    if not ends:
        return ""
    level = answers["intervals"]["level"]
    return f" ({level:.0%} interval {amount(ends[0])} to {amount(ends[1])})"


def _values(answers: Answers, key: str, title: str, mixture: str) -> Iterator[str]:
    by_unit: dict[str, list[str]] = {}
    for name, found in answers.get(key, {}).items():
        value = found["weighted_median"]
        interval = _interval(answers, key, name, "weighted_median")
        said = f"{name} {'undefined' if value is None else amount(value)}{interval}"
        by_unit.setdefault(found["unit"], []).append(said)
    for unit, values in by_unit.items():
        whose = f"the median trip, as a mean over {mixture}" if mixture else "the median trip"
        yield f"{title} to {whose}, in {unit}: {', '.join(values)}."


def _elasticities(answers: Answers, policy: Policy) -> Iterator[str]:
    """Give each response's elasticity for its own alternative, or else the most negative one."""
    said = []
    for name, found in answers.get("weighted_elasticities", {}).items():
        own = policy.responses[name].alternative
        responding = own or most_negative(found)
        if found[responding] is not None:
            which = "" if own else " (the lowest)"
            said.append(f"{responding} to {name} {found[responding]:.3g}{which}")
    if said:
        yield f"Elasticity of trips: {', '.join(said)}."


def _scenarios(answers: Answers, policy: Policy) -> Iterator[Part]:
    for name, found in answers.get("scenarios", {}).items():
        yield f"Scenario {name}: {what_changes(policy.scenarios[name])}."
        if not found["affected_markets"]:
            yield "It touches no market, so nothing changes."
            continue
        effects = Effects.of(found)
        shown = effects.largest(_MOST_ALTERNATIVES)
        rows = [
            [f"share {when}", *(percent(found[f"shares_{when}"][a]) for a in shown)]
            for when in ("before", "after")
        ]
        rows.append(["trips", *(rounded(effects.trips[a], "+") for a in shown)])
        corner = (
            "" if len(shown) == len(effects.trips) else f"{len(shown)} of {len(effects.trips):,}"
        )
        yield table_of([corner, *shown], rows, words=())
        yield outcome(found, answers["money_unit"])


def _sweeps(answers: Answers, policy: Policy) -> Iterator[str]:
    for name, points in answers.get("sweeps", {}).items():
        sweep, (low, high) = policy.sweeps[name], (points[0], points[-1])
        yield (
            f"Sweep {name}: from {low['level']:g} to {high['level']:g}, trips by "
            f"{sweep.alternative} go from {rounded(low['trips'])} to {rounded(high['trips'])}."
        )
        for objective, best in answers.get("optima", {}).get(name, {}).items():
            takings = "the takings of the charge" if sweep.add else "the revenue"
            what = takings if objective == "revenue" else f"surplus plus {takings}"
            yield (
                f"The best level for {what} is {amount(best['level'])}, which gives "
                f"{amount(best['value'])} {answers['money_unit']}."
            )


def _beside(answers: Answers) -> Iterator[TextTable]:
    if rows := models_beside(answers):
        cells = [[answer, *map(amount, rest)] for answer, *rest in map(dict.values, rows)]
        yield table_of(list(rows[0]), cells)


def _discount(answers: Answers, study: Study) -> Iterator[str]:
    if (best := answers.get("discount")) and study.policy and study.policy.discount:
        discount = study.policy.discount
        yield (
            f"Discount: {discount.rate:.0%} off {lever_name(discount)} in "
            f"{counted(len(best['zones']), 'zone')} adds {rounded(best['added_trips'])} trips for "
            f"{amount(best['revenue_loss'])} {fare_unit(study, answers)}."
        )


def _details(answers: Answers) -> Iterator[TextTable]:
    for name, found in answers.get("scenarios", {}).items():
        keys = "surplus_change", "surplus_change_per_trip"
        rows = [
            [f"{grouping} {group}", *(amount(felt[key], "+") for key in keys)]
            for grouping, groups in found["by"].items()
            for group, felt in groups.items()
        ]
        if rows and found["surplus_change"] is not None:
            yield table_of([name, f"surplus, {answers['money_unit']}", "per trip"], rows)
    for name, points in answers.get("sweeps", {}).items():
        columns = "level", "trips", "revenue", "charges", "surplus_change"
        rows = [[amount(point[key]) for key in columns] for point in points]
        yield table_of([name, "trips", "revenue", "of which the charge", "change of surplus"], rows)
