"""How attributes follow from the columns that a policy changes or puts a value on.

A derived column is worked out as the rows are read. For a scenario to work it out again, its other
ingredients are read too, as attributes of their own.
"""

import ast
import copy
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import cast

from glam_spark.errors import InputError
from glam_spark.study.expression import Expression, columns_in
from glam_spark.study.policy_sections import Lever
from glam_spark.study.quantities import prices_of, times_of
from glam_spark.study.schema import Study

PERSON = ""  # in place of an alternative: the variables that class membership depends on
RULE = "\x01available"  # the attribute that says whether an alternative is available


@dataclass
class Recipes:
    """How one alternative's attributes are worked out again when `watched` columns change."""

    study: Study
    watched: set[str]
    formulas: dict[str, Expression] = field(default_factory=dict)  # in terms of other attributes
    leaves: dict[str, Expression] = field(default_factory=dict)  # those others, as rows give them

    def reaches(self, expression: Expression) -> bool:
        """Whether an expression reads a watched column, directly or through derived ones."""
        return bool(self.watched & self.study.ingredients(expression))

    def add(self, name: str, definition: Expression) -> None:
        """Record how an attribute is worked out, if a watched column goes into it."""
        if definition.column == name and name in self.study.data.derive:
            definition = self.study.data.derive[name]
        if name in self.formulas or definition.column == name:
            return
        if (self.watched - {name}) & self.study.ingredients(definition):
            if name in self.study.ingredients(definition):
                raise InputError(
                    f"policy: '{name}' is derived from a column of the same name, so it cannot be "
                    "worked out again; give it another name in data.derive"
                )
            tree = cast(ast.expr, _Splitter(self).visit(copy.deepcopy(definition.tree)))
            self.formulas[name] = Expression(definition.text, tree)

    def closure(self, names: Iterable[str]) -> set[str]:
        """Return these attributes together with all those that they are worked out from."""
        found, waiting = set(), list(names)
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += self.formulas[name].columns if name in self.formulas else []
        return found


class _Splitter(ast.NodeTransformer):
    """Replaces each column, and each part that no watched one goes into, by an attribute's name."""

    def __init__(self, recipes: Recipes) -> None:
        self._recipes = recipes

    def visit(self, node: ast.AST) -> ast.AST:
        if not isinstance(node, ast.expr) or not columns_in(node):
            return node
        name = node.id if isinstance(node, ast.Name) else ast.unparse(node)
        part = Expression(name, node)
        if part.column or not (
            isinstance(node, ast.List | ast.Tuple) or self._recipes.reaches(part)
        ):
            self._recipes.leaves[name] = part
            self._recipes.add(name, part)
            return ast.Name(name)
        if (
            isinstance(node, ast.IfExp)
            and self._recipes.study.aggregate
            and not self._recipes.reaches(Expression("", node.test))
        ):
            return self._blended(node)
        if isinstance(node, ast.Call):
            node.args = [self.visit(argument) for argument in node.args]  # type: ignore[misc]
            return node
        return self.generic_visit(node)

    def _blended(self, node: ast.IfExp) -> ast.AST:
        """Rewrite `a if test else b` as a mean of the branches, weighted by the test.

        In an aggregated market, a test on trips is the fraction of them that meet it.
        """
        fails = ast.UnaryOp(ast.Not(), node.test)
        parts = (
            ast.BinOp(test, ast.Mult(), branch)
            for test, branch in ((ast.UnaryOp(ast.Not(), fails), node.body), (fails, node.orelse))
        )
        return self.visit(ast.BinOp(next(parts), ast.Add(), next(parts)))


def recipes_of(study: Study, read: dict[str, dict[str, Expression]]) -> dict[str, Recipes]:
    """The recipes of each alternative and of PERSON, given the attributes that each one reads.

    Aggregated markets have no rule of availability, which belongs to their trips.
    """
    assert study.policy
    alternatives = [name for name in read if name != PERSON]
    prices = prices_of(study, alternatives)
    times = [times_of(study, alternatives, name) for name in study.policy.value_of_time]
    found = {}
    for owner, attributes in read.items():
        amounts = [*prices.get(owner, []), *(time[owner] for time in times if owner in time)]
        moved = {lever.column for _, lever in study.policy.levers() if moves(study, lever, owner)}
        recipes = found[owner] = Recipes(study, moved | {q.column for q in amounts if q.column})
        for name, definition in attributes.items():
            recipes.add(name, definition)
        rule = study.availability(owner) if owner != PERSON else None
        if rule and not study.aggregate and moved & study.ingredients(rule):
            recipes.add(RULE, rule)
    return found


def moves(study: Study, lever: Lever, owner: str) -> bool:
    """Whether a lever applies to an alternative, or to PERSON."""
    if owner != PERSON or lever.alternative is None:
        return lever.alternative in (None, owner)
    # In a wide row, a column that only this alternative reads is that alternative's own.
    others = (name for name in study.alternatives or () if name != lever.alternative)
    return study.data.layout == "wide" and not any(
        lever.column in study.ingredients(*study.utility(name).values()) for name in others
    )
