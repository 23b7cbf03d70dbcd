"""Changing a column of packed cases, and working out again everything that reads it."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from glam_spark.data.attributes import Attributes, condition_name
from glam_spark.data.recipes import PERSON, RULE, Recipes, moves
from glam_spark.data.scope import evaluate_on
from glam_spark.engine.arrow_expr import floats
from glam_spark.engine.cases import Array, Cases, attribute_label, condition_label
from glam_spark.engine.expr import DECIMAL
from glam_spark.engine.tallies import Examples, Tally
from glam_spark.errors import InputError
from glam_spark.study.expression import Expression
from glam_spark.study.policy_sections import Change, Lever, Scenario
from glam_spark.study.schema import Study

Effect = tuple[Lever, Array, Array]  # a lever, its column's factor [case] and its addend [case]
Columns = Mapping[str, Mapping[str, Array]]  # alternative: attribute: its values by case


@dataclass(frozen=True)
class Changed:
    """Cases after some changes, with the new values of the attributes that changed.

    The cases' labels still hold the old values.
    """

    cases: Cases
    columns: Columns = field(default_factory=dict)
    effects: Sequence[Effect] = ()

    def column(self, owner: str, name: str) -> Array:
        changed = self.columns.get(owner, {})
        return changed[name] if name in changed else column_of(self.cases, owner, name)

    def evaluate(self, owner: str, expression: Expression) -> Array:
        """Evaluate an expression on an alternative's attributes, giving an array [case]."""
        table = {"": self.cases.draw, **{n: self.column(owner, n) for n in expression.columns}}
        return evaluate_on(pa.table(table))(expression, "policy")


@dataclass(frozen=True)
class Levers:
    """Applies a policy's changes to packed cases, and evaluates their terms again.

    The terms of controls are left out, so that no change moves a first stage's residual.
    """

    terms: dict[str, dict[str, Expression]]  # alternative: parameter: in terms of attributes
    recipes: dict[str, Recipes]  # by alternative, and for PERSON
    traits: tuple[str, ...]
    owners: dict[tuple[str | None, str], list[str]]  # by lever: its alternatives, and any PERSON

    @classmethod
    def of(cls, study: Study, alternatives: list[str]) -> "Levers":
        assert study.policy
        attributes, owners = Attributes.of(study, alternatives), {}
        for key, lever in study.policy.levers():
            _require_changeable(study, lever.column, f"policy.{key}")
            moved = owners[lever.alternative, lever.column] = [
                owner
                for owner, names in attributes.carried.items()
                if lever.column in names and moves(study, lever, owner)
            ]
            if not moved:
                raise InputError(
                    f"policy.{key}: nothing that this model reads of the markets depends on "
                    f"'{lever.column}', so changing it would do nothing"
                )
        terms = {j: {k: attributes.terms[j][k] for k in study.utility(j)} for j in alternatives}
        return cls(terms, attributes.recipes, attributes.traits, owners)

    def moved(self, lever: Lever) -> list[str]:
        """Name the alternatives whose utilities a lever changes.

        A lever that names no alternative and changes class membership moves them all.
        """
        owners = self.owners[lever.alternative, lever.column]
        if PERSON in owners and lever.alternative is None:
            return list(self.terms)
        return [name for name in self.terms if name in owners or name == lever.alternative]

    def apply(
        self,
        scenario: Scenario,
        cases: Cases,
        effects: Sequence[Effect] = (),
        holding_availability: bool = False,
    ) -> Changed:
        """The cases under a scenario's changes, and then the effects of congestion.

        A term that it leaves undefined is NaN or infinite. Congestion never moves availability.
        """
        within, design = meeting(scenario.where, cases), cases.design
        changes, available = [_effect(c, within) for c in scenario.changes], cases.available.copy()
        for j, name in enumerate(design.alternatives):
            if RULE in self.recipes[name].formulas and not holding_availability:
                rule = self._columns(name, cases, changes, {}).get(RULE)
                if rule is not None:
                    is_settled = ~np.isnan(rule) & ~np.isnan(column_of(cases, name, RULE))
                    available[is_settled, j] = rule[is_settled] != 0
        available &= ~(within[:, None] & np.isin(design.alternatives, scenario.remove))
        return self.evaluated(cases, available, [*changes, *effects])

    def evaluated(
        self, cases: Cases, available: Array, effects: Sequence[Effect], held: Columns | None = None
    ) -> Changed:
        """Return the cases with a new availability and with `effects` applied to their columns.

        The attributes in `held` take the values given there instead.
        """
        design, held = cases.design, held or {}
        columns = {o: self._columns(o, cases, effects, held.get(o, {})) for o in self.recipes}
        changed, values, traits = Changed(cases, columns), cases.values, cases.traits
        for j, name in enumerate(design.alternatives):
            is_opened = (available[:, j] & ~cases.available[:, j]).any()
            for parameter, term in self.terms[name].items():
                if is_opened or (columns[name] and columns[name].keys() & set(term.columns)):
                    values = values.copy() if values is cases.values else values
                    value = np.where(available[:, j], changed.evaluate(name, term), 0)
                    values[:, design.terms.index((name, parameter))] = value
        if columns[PERSON]:
            given = zip(self.traits, traits.T, strict=True)
            traits = np.column_stack([columns[PERSON].get(name, old) for name, old in given])
        after = replace(cases, values=values, available=available, traits=traits)
        return Changed(after, columns, effects)

    def _columns(
        self, owner: str, cases: Cases, effects: Sequence[Effect], held: Mapping[str, Array]
    ) -> dict[str, Array]:
        """The attributes that change, each worked out after those that go into it."""
        effects = [e for e in effects if owner in self.owners[e[0].alternative, e[0].column]]
        formulas, found = self.recipes[owner].formulas, dict(held)
        if not effects and not held:
            return found
        before, after = Changed(cases), Changed(cases, {owner: found})
        raw = [lever.column for lever, _, _ in effects if lever.column not in formulas]
        for name in dict.fromkeys(name for name in (*raw, *formulas) if name not in held):
            if name in formulas and found.keys() & set(formulas[name].columns):
                found[name] = after.evaluate(owner, formulas[name])
                if name != RULE:  # a mean over trips need not be what the mean ingredients give
                    gap = before.column(owner, name) - before.evaluate(owner, formulas[name])
                    found[name] = found[name] + np.where(np.isfinite(gap), gap, 0)
            for lever, multiply, add in effects:
                if lever.column == name:
                    found[name] = np.where(
                        multiply == 0, add, after.column(owner, name) * multiply + add
                    )
        return found


def _require_changeable(study: Study, column: str, key: str) -> None:
    """Refuse to change a column that a join goes by, or that is compared with quoted text.

    A change is made to packed numbers, which know neither their joins nor their labels.
    """
    joined_by = [Expression.of_column(name) for join in study.data.join for name in join.keys]
    if column in study.ingredients(*joined_by):
        raise InputError(
            f"{key}: data.join goes by '{column}', and a change does not join again; change the "
            "joined columns instead"
        )
    for node in study.comparisons(study.utilities, study.data.available, study.latent_class):
        sides = (node.left, *node.comparators)
        texts = [getattr(part, "value", None) for side in sides for part in ast.walk(side)]
        if any(isinstance(side, ast.Name) and side.id == column for side in sides) and any(
            isinstance(text, str) and not re.match(DECIMAL, text) for text in texts
        ):
            raise InputError(
                f"{key}: a change makes '{column}' a number, so in {ast.unparse(node)} compare it "
                "with its code and not with quoted text"
            )


def lever_labels(
    attributes: Attributes,
    shared: dict[str, Array],
    own: dict[str, Array],
    row: Array,
    has_row: Array,
) -> dict[str, Array]:
    """Make the labels in which packed cases carry the attributes that a policy may change or read.

    `shared` has values by market and `own` by row; `row` and `has_row` are [market, alternative].
    """
    labels = {attribute_label(PERSON, name): shared[name] for name in attributes.carried[PERSON]}
    for j, alternative in enumerate(attributes.alternatives):
        for name in attributes.carried[alternative]:
            if name == RULE:  # only NaN matters: a long table may have no row to apply it to
                values = np.zeros(len(row))
            else:
                values = own[name][row[:, j]] if name in own else shared[name]
            labels[attribute_label(alternative, name)] = np.where(has_row[:, j], values, np.nan)
    return dict(sorted(labels.items()))


def condition_labels(
    conditions: Mapping[Expression, str],
    markets: pa.Array,
    keys: dict[str, pa.ChunkedArray],
    shared: dict[str, Array],
    faults: Tally[str, Examples],
) -> dict[str, Array]:
    """Make the labels that say whether each packed market meets each condition.

    A market for which a condition has no answer, or several, is added to `faults`.
    """
    labels, on_keys = {}, evaluate_on(pa.table(keys), keys)
    for condition, key in conditions.items():
        met = shared.get(condition_name(condition))
        if met is None:
            met = np.abs(np.sign(on_keys(condition, key)))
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
    """Return an alternative's attribute by case. It is meaningless where that is unavailable."""
    return floats(cases.labels[attribute_label(alternative, column)])


def meeting(condition: Expression | None, cases: Cases) -> Array:
    """Which cases meet one of the policy's conditions."""
    if condition is None:
        return np.ones(len(cases), bool)
    return floats(cases.labels[condition_label(condition.text)]) > 0.5


def _effect(change: Change, within: Array) -> Effect:
    if change.set is not None:
        multiply = 0.0
    else:
        multiply = 1.0 if change.multiply is None else change.multiply
    return change, np.where(within, multiply, 1), np.where(within, change.add or change.set or 0, 0)
