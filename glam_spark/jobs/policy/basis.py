"""What a policy's answers rest on: its markets, its base shares and its money."""

import ast
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.data.scope import evaluate_on
from glam_spark.errors import counted
from glam_spark.jobs.estimates import named
from glam_spark.jobs.policy.asking import AnswerSums, Asking
from glam_spark.policy.calibration import Calibration
from glam_spark.policy.money import Amount
from glam_spark.study.algebra import derivative
from glam_spark.study.choice_sections import Logit
from glam_spark.study.expression import Expression, columns_in
from glam_spark.study.policy_sections import Lever
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

_NOISY = 0.05  # warn if pivoting on sampled shares loses more than this fraction of a response


def basis_summary(study: Study, asking: Asking, sums: AnswerSums) -> dict[str, Any]:
    """The summary's keys for the markets, and for any prices, pivot and calibration."""
    assert study.policy
    markets, trips = sums.size("predicted")
    summary: dict[str, Any] = {"markets": markets, "trips": trips}
    summary["unpredicted_markets"] = sums.size("unpredicted")[0]
    if unassigned := sums.size("unassigned")[0]:
        summary["unassigned_markets"] = unassigned
    if study.policy.without_clusters:
        summary["excluded_markets"], summary["excluded_trips"] = sums.size("excluded")
    if asking.money and not asking.money.is_plain:
        prices: dict[str, list[str]] = {}
        for price in asking.money.prices:
            prices.setdefault(price.alternative, []).append(_written(study, price))
        summary["prices"] = {name: " + ".join(parts) for name, parts in prices.items()}
    if asking.pivots:
        kinds = {"markets_with_zeros": "with_zeros", "unobserved_markets": "unobserved"}
        summary["pivot"] = {key: sums.size(kind)[0] for key, kind in kinds.items()}
    if asking.calibration:
        summary["calibration"] = _calibration(asking.calibration, list(asking.levers.terms))
    return summary


def basis_warnings(study: Study, asking: Asking, sums: AnswerSums) -> list[JobWarning]:
    """Warn of markets left out, and of doubts about base shares, money and changed columns."""
    assert study.policy
    found = []
    for kind, meaning in {
        "unpredicted": "left out, having no tastes or no model of their segment; for GLAM run "
        "`assign`, and for a model with `by` use broader segments",
        "unassigned": "given tastes by their own shares, since `estimate` and `assign` gave none; "
        "run `assign` for held-out markets, or `estimate` again if the data has changed",
        "excluded": "left out by policy.without_clusters",
        "unobserved": "forecast by the model alone, having no observed shares to pivot on",
    }.items():
        markets, trips = sums.size(kind)
        if markets:
            text = f"{counted(markets, 'market')} with {counted(trips, 'trip')} {meaning}"
            found.append(JobWarning(kind, text))
    if not study.data.sized:
        text = (
            "without data.size each market counts as one trip; set data.size to each market's "
            "number of trips"
        )
        found.append(JobWarning("unsized", text))
    if asking.pivots:
        found += _pivot_warnings(study, sums)
    if asking.calibration and (left := asking.calibration.before.keys() - asking.calibration.moves):
        names = ", ".join(sorted(map(str, left))[:5])
        text = (
            f"{counted(len(left), 'group')} with no targets left as they were, such as {names}; "
            "to calibrate them too, add them to policy.calibrate.targets"
        )
        found.append(JobWarning("uncalibrated", text, "policy.calibrate"))
    return [*found, *_money_warnings(study, asking), *_held_warnings(study, asking)]


def _written(study: Study, price: Amount) -> str:
    quantity = price.quantity
    if quantity.column is None:
        return study.utility(price.alternative)[quantity.parameter].text
    return quantity.column if quantity.scale == 1 else f"{quantity.scale:g} * {quantity.column}"


def _calibration(found: Calibration, alternatives: Sequence[str]) -> dict[str, Any]:
    parts = {"moves": found.moves, "shares_before": found.before, "shares_after": found.after}
    if not found.by:
        return {key: named(alternatives, part[None]) for key, part in parts.items()}
    return {
        key: {str(group): named(alternatives, part[group]) for group in found.moves}
        for key, part in parts.items()
    }


def _pivot_warnings(study: Study, sums: AnswerSums) -> Iterator[JobWarning]:
    (zeros, _), (_, fixed), (_, all_trips) = map(sums.size, ("with_zeros", "fixed", "predicted"))
    remedy = "make larger markets, or use policy.calibrate in its place"
    if zeros:
        text = f"{counted(zeros, 'market')} with a share of zero, which stays zero"
        if fixed:
            text += f", so {fixed / all_trips:.1%} of all trips have nothing else to move to"
        yield JobWarning("pivot_zeros", f"{text}; {remedy}", "policy.pivot")
    # The mean of s(1 − s) over samples of n trips is (1 − 1/n) of what the true share gives.
    lost = sums.size("observations")[1] / max(fixed + sums.size("movable")[1], 1e-300)
    if study.data.sized and lost > _NOISY:
        text = f"markets this small make responses about {min(lost, 1):.0%} too weak; {remedy}"
        yield JobWarning("pivot_noise", text, "policy.pivot")


def _money_warnings(study: Study, asking: Asking) -> Iterator[JobWarning]:
    if not asking.money or not study.policy:
        return
    prices, remedy = asking.money.prices, "name the columns of money in policy.cost_columns"
    if doubts := dict.fromkeys(price.quantity.doubt for price in prices if price.quantity.doubt):
        text = f"taken for money: {'; '.join(doubts)}; to settle it, {remedy}"
        yield JobWarning("guessed_money", text)
    if study.policy.units.money and (factors := dict.fromkeys(_rescaled(study, asking))):
        text = (
            f"amounts are in the units of the cost term, in which {'; '.join(factors)}; for the "
            f"columns' own units, {remedy}"
        )
        yield JobWarning("money_units", text)


def _rescaled(study: Study, asking: Asking) -> Iterator[str]:
    """Describe each price column that a change adds to in other units than the answers are in."""
    assert study.policy and asking.money
    added = {lever.column for _, lever in study.policy.levers() if getattr(lever, "add", None)}
    for price in asking.money.prices:
        term = study.utility(price.alternative).get(price.quantity.parameter)
        column, factor = price.quantity.column, price.quantity.scale
        if column is None and term and len(term.columns) == 1 and term.columns[0] in added:
            column = term.columns[0]
            factor = np.diff(evaluate_on(pa.table({column: [0.0, 1.0]}))(term, "policy"))[0]
        if column in added and not np.isclose(factor, 1):
            yield f"one unit of '{column}' is {factor:g}"


def _held_warnings(study: Study, asking: Asking) -> Iterator[JobWarning]:
    """Warn of each part of the model that reads a changed column but cannot follow it exactly."""
    assert study.policy
    section = study.choice_jobs.get(study.policy_job)
    for key, lever in study.policy.levers():
        names = [lever.alternative] if lever.alternative else list(asking.levers.terms)
        held = []
        if study.aggregate:
            rules = filter(None, map(study.availability, names))
            if lever.column in study.ingredients(*rules):
                held.append(
                    "availability is held, since it belongs to the trips before aggregation; to "
                    "withdraw an alternative, use a scenario's `remove` and `where`"
                )
            formulas = (e for name in names for e in asking.levers.recipes[name].formulas.values())
            if texts := {e.text for e in formulas if _is_averaged_apart(e, lever.column)}:
                held.append(f"'{min(texts)}' moves as it would at each market's mean values")
        for column in (section.by or []) if section else []:
            if lever.column in study.ingredients(Expression.of_column(column)):
                held.append(f"every market stays in its segment of '{column}'")
        for name, condition in section.scales.items() if isinstance(section, Logit) else ():
            if lever.column in study.ingredients(condition):
                held.append(f"every market stays in or out of the scale '{name}'")
        if readers := _other_readers(study, lever):
            held.append(
                f"only for '{lever.alternative}', though '{readers[0]}' reads it too; to move "
                "both, use a scenario with a change for each"
            )
        for text in held:
            yield JobWarning("held", f"it changes '{lever.column}', but {text}", f"policy.{key}")


def _other_readers(study: Study, lever: Lever) -> list[str]:
    """Name the other alternatives that read the column which a lever changes for only one.

    This applies only to wide data, and to a column that is named after the lever's alternative.
    """
    own = lever.alternative
    if study.data.layout != "wide" or not own or own.lower() not in lever.column.lower():
        return []
    readers = []
    for name in study.alternatives or ():
        formulas = list(study.utility(name).values())
        if rule := study.availability(name):
            formulas.append(rule)
        if name != own and lever.column in study.ingredients(*formulas):
            readers.append(name)
    return readers


def _is_averaged_apart(formula: Expression, column: str) -> bool:
    """Whether a formula reads a column with a slope that varies, or alongside a comparison.

    If so, a change to the column need not move the formula's mean over trips as it moves the
    formula's value at their means.
    """
    if column not in formula.columns:
        return False
    slope = derivative(formula.tree, column)
    return bool(columns_in(slope)) or any(
        isinstance(n, ast.Compare) for n in ast.walk(formula.tree)
    )
