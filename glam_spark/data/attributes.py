"""The attributes of a study: the values that its utilities need from the data.

Aggregation averages columns, and utilities are evaluated on the averages, so that a scenario can
later change a column. Codes and text cannot be averaged, so a test such as `purpose == 3` is an
attribute in its own right, as is whatever such a test decides.
"""

import ast
import copy
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

from glam_spark.data.recipes import PERSON, RULE, Recipes, recipes_of
from glam_spark.study.expression import MEASURES, Expression, columns_in
from glam_spark.study.schema import Study

_SORTS_AS_IT_IS = r"(\d+\.?\d*$|\d{4}-\d\d-\d\d|\d\d?:\d\d$)"  # a number, a date or a time


@dataclass(frozen=True)
class Attributes:
    """The attributes that a study needs, and its terms rewritten to read them."""

    alternatives: tuple[str, ...]
    terms: dict[str, dict[str, Expression]]  # alternative: parameter: in terms of attributes
    instruments: dict[str, dict[str, Expression]]  # alternative: the instruments' columns
    slopes: dict[tuple[str, str], Expression]  # (alternative, parameter): an externality's slope
    own: dict[str, Expression]  # attributes with a value for each alternative
    shared: dict[str, Expression]  # attributes of the whole market, coordinates among them
    users: dict[str, tuple[str, ...]]  # own attribute: the alternatives that need it
    asked_by: dict[str, str]  # attribute: the study key to name in an error
    coordinates: tuple[str, ...]
    traits: tuple[str, ...]  # shared attributes that describe the decision-maker
    personal: tuple[str, ...]  # those of them that class membership depends on
    conditions: tuple[str, ...]  # shared attributes that pick out cases; keys need none
    # For a policy, by alternative and for PERSON: `recipes` say how attributes are worked out
    # again, and `carried` names all that the cases must carry for that. `optional` ones are read
    # only for the policy, and may be blank; aggregated markets have no such attributes.
    recipes: dict[str, Recipes]
    carried: dict[str, set[str]]
    optional: set[str]

    @classmethod
    def of(
        cls, study: Study, alternatives: list[str], averages_codes: bool = False
    ) -> "Attributes":
        """Find the attributes that a study needs for these alternatives.

        `averages_codes` follows the first release, which averaged a code before testing it, so that
        the markets which that release stored can still be read.
        """
        found: dict[str, Expression] = {}
        asked_by: dict[str, str] = {}
        users: dict[str, list[str]] = {}

        def lift(alternative: str, expression: Expression, key: str) -> Expression:
            lifter = _Lifter(_was_by_row if averages_codes else partial(_is_by_row, study))
            tree = cast(ast.expr, lifter.visit(copy.deepcopy(expression.tree)))
            for name, leaf in lifter.leaves.items():
                found[name] = leaf
                asked_by.setdefault(name, key)
                users.setdefault(name, []).append(alternative)
            return Expression(expression.text, tree)

        terms = {
            j: {k: lift(j, e, f"utilities.{j}.{k}") for k, e in study.terms(j).items()}
            for j in alternatives
        }
        instruments = {
            j: {
                k: lift(j, e, "instruments.columns") for k, e in study.instrument_columns(j).items()
            }
            for j in alternatives
        }
        external = study.logit.externality if study.logit else None
        slopes = {
            (j, k): lift(j, e, f"logit.externality.slopes.{j}.{k}")
            for j in alternatives
            for k, e in (external.slopes.get(j, {}) if external else {}).items()
            if isinstance(e, Expression)
        }
        traits = study.latent_class.traits if study.latent_class else []
        personal = study.latent_class.membership.all_variables if study.latent_class else []
        required = set(found)
        recipes: dict[str, Recipes] = {}
        carried: dict[str, set[str]] = {}
        if study.policy:
            read = {j: {k: terms[j][k] for k in study.utility(j)} for j in alternatives}
            read[PERSON] = {e.text: Expression.of_column(e.text) for e in personal}
            recipes, carried = _for_policy(study, read, found | {e.text: e for e in personal})
            for j in alternatives:
                for name, leaf in recipes[j].leaves.items():
                    found.setdefault(name, leaf)
                    asked_by.setdefault(name, "policy")
                    users.setdefault(name, []).extend([j] if study.aggregate else [])
        keys = set(study.keys) if study.aggregate else set()
        shared = {name: e for name, e in found.items() if keys and set(e.columns) <= keys}
        own = {name: e for name, e in found.items() if name not in shared}
        extras = [("assign", e) for e in (study.assign.coordinates if study.assign else ())]
        coordinates = tuple(e.text for _, e in extras)
        extras += [
            (f"latent_class.{'membership' if e in personal else 'profile'}", e) for e in traits
        ]
        conditions = {
            _as_test(e): key for e, key in study.conditions.items() if not _is_on_keys(e, study)
        }
        extras += [(key, e) for e, key in conditions.items()]
        if study.aggregate:
            extras += [
                ("aggregate.keep", Expression.of_column(name)) for name in study.aggregate.keep
            ]
            if study.aggregate.fill.regression:
                extras.append(("aggregate.fill.regression", study.aggregate.fill.regression))
        required |= {expression.text for _, expression in extras}
        extras += [("policy", e) for e in recipes[PERSON].leaves.values()] if recipes else []
        for key, expression in extras:
            shared[expression.text] = expression
            asked_by.setdefault(expression.text, key)
        needing = {name: tuple(dict.fromkeys(users[name])) for name in own}
        trait_texts, personal_texts, condition_texts = (
            tuple(e.text for e in some) for some in (traits, personal, conditions)
        )
        return cls(
            tuple(alternatives),
            terms,
            instruments,
            slopes,
            own,
            shared,
            needing,
            asked_by,
            coordinates,
            trait_texts,
            personal_texts,
            condition_texts,
            recipes,
            carried,
            set() if study.aggregate else shared.keys() - required,
        )

    def predicts_with(self, name: str) -> bool:
        """Whether new markets need this attribute. Some are kept only for the markets table."""
        terms = (
            term
            for by in (self.terms, self.instruments)
            for of in by.values()
            for term in of.values()
        )
        carried = (name for names in self.carried.values() for name in names)
        return name in (*self.coordinates, *self.personal, *self.conditions, *carried) or any(
            name in term.columns for term in terms
        )

    def covers(self, other: "Attributes") -> bool:
        """Whether markets aggregated for these attributes have all that `other` needs."""
        own = all(
            set(users) <= set(self.users.get(name, ())) for name, users in other.users.items()
        )
        return own and other.shared.keys() <= self.shared.keys()

    def of_alternative(self, alternative: str) -> list[str]:
        return [name for name, users in self.users.items() if alternative in users]


def _for_policy(
    study: Study, terms: dict[str, dict[str, Expression]], definitions: dict[str, Expression]
) -> tuple[dict[str, Recipes], dict[str, set[str]]]:
    """Return the recipes of each alternative and of PERSON, and the attributes each must carry.

    The cases carry those attributes so that a policy can evaluate its terms again.
    """
    read = {
        owner: {name: definitions[name] for term in own.values() for name in term.columns}
        for owner, own in terms.items()
    }
    recipes, carried = recipes_of(study, read), {}
    for owner, own in recipes.items():
        may_open = RULE in own.formulas  # an alternative that opens needs all its terms
        touched = [
            name
            for term in terms[owner].values()
            if may_open or own.watched & own.closure(term.columns)
            for name in term.columns
        ]
        carried[owner] = own.closure([*touched, *own.formulas])
    return recipes, carried


def condition_name(condition: Expression) -> str:
    return f"where: {condition.text}"


def _as_test(condition: Expression) -> Expression:
    """Make a condition one or zero, so that its mean shows whether it splits a market."""
    return Expression(
        condition_name(condition), ast.UnaryOp(ast.Not(), ast.UnaryOp(ast.Not(), condition.tree))
    )


def _is_on_keys(condition: Expression, study: Study) -> bool:
    """Whether a condition can be decided from the text of a market's keys alone.

    One that compares ordered levels, or measures a time or a distance, cannot.
    """
    for node in ast.walk(condition.tree):
        if isinstance(node, ast.Compare) and not _is_equality(node):
            if not all(re.match(_SORTS_AS_IT_IS, text) for text in _texts(node)):
                return False
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in MEASURES:
            return False
    return set(condition.columns) <= set(study.keys)


def _texts(node: ast.AST) -> list[str]:
    values = (getattr(part, "value", None) for part in ast.walk(node))
    return [value for value in values if isinstance(value, str)]


def _is_equality(node: ast.Compare) -> bool:
    return any(isinstance(op, ast.Eq | ast.NotEq | ast.In | ast.NotIn) for op in node.ops)


def _is_by_row(study: Study, node: ast.AST) -> bool:
    """Whether a part of a term must be worked out on the rows, before any averaging or check."""
    match node:
        case ast.Compare():
            return _is_equality(node) or bool(_texts(node))
        case ast.Call(func=ast.Name(id=function)):
            return function in ("missing", "coalesce", *MEASURES)
        case ast.BinOp(left=ast.Name(), op=ast.Mod() | ast.FloorDiv()):  # perhaps of a long id
            return not study.aggregate
        case ast.IfExp(test=test):
            return not study.aggregate or _tests_rows(study, test)
        case ast.BoolOp(values=tests):
            return not study.aggregate or any(_tests_rows(study, test) for test in tests)
        case ast.UnaryOp(op=ast.Not(), operand=test):
            return _tests_rows(study, test)
    return False


def _tests_rows(study: Study, test: ast.expr) -> bool:
    """Whether a test must be decided row by row.

    A bare column must be when aggregating, since it is compared with zero and its mean may not be.
    """
    return (bool(study.aggregate) and isinstance(test, ast.Name)) or _is_by_row(study, test)


def _was_by_row(node: ast.AST) -> bool:
    """Whether the first release worked out this part of a term on the rows; see `_is_by_row`."""
    if isinstance(node, ast.Compare):
        bare = all(isinstance(n, ast.Name) for n in (node.left, *node.comparators))
        return bool(_texts(node)) or (bare and isinstance(node.ops[0], ast.Eq | ast.NotEq))
    return isinstance(node, ast.Call) and ast.unparse(node.func) in ("missing", "coalesce")


class _Lifter(ast.NodeTransformer):
    """Replaces each column, and each part that is worked out by row, by an attribute's name."""

    def __init__(self, is_by_row: Callable[[ast.AST], bool]) -> None:
        self.leaves: dict[str, Expression] = {}
        self._is_by_row = is_by_row

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.Name) or (self._is_by_row(node) and columns_in(node)):
            name = node.id if isinstance(node, ast.Name) else ast.unparse(node)
            self.leaves[name] = Expression(name, cast(ast.expr, node))
            return ast.Name(name)
        if isinstance(node, ast.Call):
            node.args = [cast(ast.expr, self.visit(argument)) for argument in node.args]
            return node
        return self.generic_visit(node)
