"""Which values the utilities need from the data.

Aggregation averages columns, and utilities are evaluated on the averages, so that a scenario can
later change a column. Text cannot be averaged, so a comparison with text, such as
`purpose == "work"`, is an attribute in its own right.
"""

import ast
import copy
from dataclasses import dataclass

from glam_spark.data.recipes import PERSON, RULE, Recipes, recipes_of
from glam_spark.study.expression import Expression, columns_in
from glam_spark.study.schema import Study


@dataclass(frozen=True)
class Attributes:
    alternatives: tuple[str, ...]
    terms: dict[str, dict[str, Expression]]  # alternative: parameter: in terms of attributes
    instruments: dict[str, dict[str, Expression]]  # the same for the instruments' columns
    own: dict[str, Expression]  # attributes with a value for each alternative
    shared: dict[str, Expression]  # attributes of the whole market, coordinates among them
    users: dict[str, tuple[str, ...]]  # own attribute: the alternatives that need it
    asked_by: dict[str, str]  # attribute: the study key to blame
    coordinates: tuple[str, ...]
    traits: tuple[str, ...]  # shared attributes that describe the decision-maker
    personal: tuple[str, ...]  # those of them that class membership depends on
    conditions: tuple[str, ...]  # shared attributes that limit a policy; keys need none
    # For a policy, by alternative and for PERSON: how attributes are worked out again, and all
    # that the cases must carry for that. Those read only for it may be blank, unless averaged.
    recipes: dict[str, Recipes]
    carried: dict[str, set[str]]
    optional: set[str]

    @classmethod
    def of(cls, study: Study, alternatives: list[str]) -> "Attributes":
        found: dict[str, Expression] = {}
        asked_by: dict[str, str] = {}
        users: dict[str, list[str]] = {}

        def lift(alternative: str, expression: Expression, key: str) -> Expression:
            lifter = _Lifter()
            tree = lifter.visit(copy.deepcopy(expression.tree))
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
        conditions = study.policy.conditions if study.policy else []
        conditions = [_as_test(e) for e in conditions if not set(e.columns) <= set(study.keys)]
        extras += [("policy", e) for e in conditions]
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
        """Whether new markets need this attribute: some are kept only for the markets table."""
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
        """Whether markets aggregated for these attributes also serve for the others."""
        own = all(
            set(users) <= set(self.users.get(name, ())) for name, users in other.users.items()
        )
        return own and other.shared.keys() <= self.shared.keys()

    def of_alternative(self, alternative: str) -> list[str]:
        return [name for name, users in self.users.items() if alternative in users]


def _for_policy(
    study: Study, terms: dict[str, dict[str, Expression]], definitions: dict[str, Expression]
) -> tuple[dict[str, Recipes], dict[str, set[str]]]:
    """Each owner's recipes, and the attributes of its terms that a policy may evaluate again."""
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
    """One or zero, so that its mean over a market shows whether it splits that."""
    return Expression(
        condition_name(condition), ast.UnaryOp(ast.Not(), ast.UnaryOp(ast.Not(), condition.tree))
    )


class _Lifter(ast.NodeTransformer):
    """Replaces each column, and each test that may be on text, by the name of an attribute."""

    def __init__(self) -> None:
        self.leaves: dict[str, Expression] = {}

    def _leaf(self, node: ast.expr) -> ast.Name:
        name = node.id if isinstance(node, ast.Name) else ast.unparse(node)
        self.leaves[name] = Expression(name, node)
        return ast.Name(name)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._leaf(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        quoted = any(isinstance(getattr(n, "value", None), str) for n in ast.walk(node))
        bare = all(isinstance(n, ast.Name) for n in (node.left, *node.comparators))
        equality = isinstance(node.ops[0], ast.Eq | ast.NotEq)
        return self._leaf(node) if quoted or (bare and equality) else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if ast.unparse(node.func) in ("missing", "coalesce") and columns_in(node):
            return self._leaf(node)  # these are meant for the rows, where values may be missing
        node.args = [self.visit(argument) for argument in node.args]
        return node
