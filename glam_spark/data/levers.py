"""Changing a column of packed cases, and evaluating the utilities' terms again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from glam_spark.data.attributes import Attributes, condition_name
from glam_spark.data.scope import evaluate_on
from glam_spark.engine.arrow_expr import floats
from glam_spark.engine.cases import Array, Cases, attribute_label, condition_label
from glam_spark.engine.tallies import Examples, Tally
from glam_spark.errors import InputError
from glam_spark.study.expression import Expression
from glam_spark.study.policy_sections import Change, Lever, Policy, Scenario
from glam_spark.study.schema import Study

Effect = tuple[Lever, Array, Array]  # what multiplies its column and what is added, by case


@dataclass(frozen=True)
class Levers:
    """A control's term is not among these, so that no change moves a first stage's residual."""

    terms: dict[str, dict[str, Expression]]  # alternative: parameter: in terms of attributes

    @classmethod
    def of(cls, study: Study, alternatives: list[str]) -> "Levers":
        assert study.policy
        attributes = Attributes.of(study, alternatives)
        for key, lever in study.policy.levers():
            for name in [lever.alternative] if lever.alternative else alternatives:
                for attribute in attributes.of_utility(name):
                    whole = {**attributes.own, **attributes.shared}[attribute]
                    if attribute != lever.column and lever.column in study.ingredients(whole):
                        raise InputError(
                            f"policy.{key}: the utility of '{name}' reads '{lever.column}' through "
                            f"'{attribute}', which is worked out before the markets are; write the "
                            "term on the column itself, or derive the whole and change that"
                        )
        return cls({j: {k: attributes.terms[j][k] for k in study.utility(j)} for j in alternatives})

    def moved(self, lever: Lever) -> list[str]:
        """The alternatives whose utilities it changes."""
        return [
            name
            for name, terms in self.terms.items()
            if lever.alternative in (None, name)
            and any(lever.column in t.columns for t in terms.values())
        ]

    def apply(self, scenario: Scenario, cases: Cases, effects: Sequence[Effect] = ()) -> Cases:
        """The cases under a scenario's changes, and then the effects of congestion.

        A term that it leaves undefined is NaN or infinite.
        """
        within, design = meeting(scenario.where, cases), cases.design
        columns: dict[str, dict[str, Array]] = {}
        for change, multiply, add in [*(_effect(c, within) for c in scenario.changes), *effects]:
            for name in self.moved(change):
                changed = columns.setdefault(name, {})
                before = changed.get(change.column, column_of(cases, name, change.column))
                changed[change.column] = before * multiply + add
        values = cases.values.copy() if columns else cases.values
        for name, changed in columns.items():
            offered = cases.available[:, design.alternatives.index(name)]
            for parameter, term in self.terms[name].items():
                if changed.keys() & set(term.columns):
                    table = {n: changed.get(n, column_of(cases, name, n)) for n in term.columns}
                    value = evaluate_on(pa.table(table))(term, "policy")
                    values[:, design.terms.index((name, parameter))] = np.where(offered, value, 0)
        gone = within[:, None] & np.isin(design.alternatives, scenario.remove)
        return replace(cases, values=values, available=cases.available & ~gone)


def lever_labels(
    policy: Policy,
    attributes: Attributes,
    shared: dict[str, Array],
    own: dict[str, Array],
    row: Array,
) -> dict[str, Array]:
    """For packing: every attribute of each term that the policy may change.

    `shared` has values by market and `own` by row; `row` is [market, alternative].
    """
    labels = {}
    for j, name in enumerate(attributes.alternatives):
        moved = {lever.column for _, lever in policy.levers() if lever.alternative in (None, name)}
        terms = (term for term in attributes.terms[name].values() if moved & set(term.columns))
        for column in {column for term in terms for column in term.columns}:
            by_row = name in attributes.users.get(column, ())
            labels[attribute_label(name, column)] = (
                own[column][row[:, j]] if by_row else shared[column]
            )
    return dict(sorted(labels.items()))


def condition_labels(
    policy: Policy,
    markets: pa.Array,
    keys: dict[str, pa.ChunkedArray],
    shared: dict[str, Array],
    faults: Tally[str, Examples],
) -> dict[str, Array]:
    """For packing: whether each market meets each condition, adding to `faults` if none can say."""
    labels, on_keys = {}, evaluate_on(pa.table(keys), keys)
    for condition in policy.conditions:
        met = shared.get(condition_name(condition))
        if met is None:
            met = np.abs(np.sign(on_keys(condition, "policy")))
        problems = {
            "no answer to '{}' (compare text with quoted values)": np.isnan(met),
            "rows both in and out of '{}' (add its columns to aggregate.by)": np.abs(met - 0.5)
            < 0.5 - 1e-9,
        }
        for problem, which in problems.items():
            if which.any():
                faults[problem.format(condition.text)] = Examples.of(markets, which)
        labels[condition_label(condition.text)] = met
    return labels


def column_of(cases: Cases, alternative: str, column: str) -> Array:
    """Meaningless where the alternative is unavailable."""
    return floats(cases.labels[attribute_label(alternative, column)])


def meeting(condition: Expression | None, cases: Cases) -> Array:
    """Which cases meet one of the policy's conditions."""
    if condition is None:
        return np.ones(len(cases), bool)
    return floats(cases.labels[condition_label(condition.text)]) > 0.5


def _effect(change: Change, within: Array) -> Effect:
    multiply = (1 if change.multiply is None else change.multiply) * (change.set is None)
    return change, np.where(within, multiply, 1), np.where(within, change.add or change.set or 0, 0)
