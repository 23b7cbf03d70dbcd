"""Special handling of durations, 32-bit floats and ordered numbers, by how expressions use them."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from glam_spark.data.scope import Scope
from glam_spark.engine import expr as x
from glam_spark.engine.expr import DECIMAL, Expr
from glam_spark.engine.meanings import PLAIN, Meanings
from glam_spark.engine.table import column_in
from glam_spark.errors import InputError
from glam_spark.study.expression import Expression, quoted


def without_scaled_durations(
    meanings: Meanings, scope: Scope, expressions: Sequence[Expression]
) -> Meanings:
    """Return `meanings` with the durations that the study scales itself made plain numbers.

    Those are the ones that are always divided by a million or more, as nanoseconds are.
    """
    found = dict(meanings)
    names = {name for expression in expressions for name in expression.columns}
    for name in names if any(meaning.seconds for meaning in found.values()) else ():
        column = scope.spelling(name)
        if column and found.get(column, PLAIN).seconds and _is_always_scaled(name, expressions):
            found[column] = PLAIN
    return found


def _nodes(expressions: Sequence[Expression]) -> Iterator[ast.AST]:
    return (node for expression in expressions for node in ast.walk(expression.tree))


def _is_always_scaled(name: str, expressions: Sequence[Expression]) -> bool:
    uses = scaled = 0
    for node in _nodes(expressions):
        match node:
            case ast.Name(id=found) if found == name:
                uses += 1
            case ast.BinOp(
                ast.Name(id=found), ast.Div(), ast.Constant(value=int() | float() as by)
            ) if found == name and by >= 1e6:
                scaled += 1
    return uses == scaled


def thresholds(
    schema: pa.Schema,
    scope: Scope,
    expressions: Sequence[Expression],
    derive: Mapping[str, Expression],
) -> dict[str, Expr]:
    """Return replacements for the 32-bit float columns that are compared with numbers.

    A value that is the nearest 32-bit float to such a number becomes that number. So `km >= 0.7`
    holds for 0.7, as in pandas, although in 32 bits that is 0.699999988.
    """
    single = {field.name for field in schema if field.type == pa.float32()}
    exact: dict[str, Expr] = {}
    for node in _nodes([*expressions, *derive.values()]) if single else ():
        if not isinstance(node, ast.Compare):
            continue
        parts = list(_with_derived(node, derive))
        columns = {scope.spelling(part.id) for part in parts if isinstance(part, ast.Name)}
        numbers = {n for part in parts if isinstance(n := getattr(part, "value", None), float)}
        for column in sorted(single & columns):
            given = x.number(column_in(schema, column))
            for number in sorted(numbers | {-number for number in numbers}):
                is_nearest = x.compare("equal", given, x.literal(in_32_bits(number)))
                exact[column] = x.choose(is_nearest, number, exact.get(column, given))
    return exact


def in_32_bits(number: float) -> float:
    """Round a number to the nearest 32-bit float, unless it is too large for one."""
    return float(np.float32(number)) if abs(number) < 3.4e38 else number


def _with_derived(root: ast.AST, derive: Mapping[str, Expression]) -> Iterator[ast.AST]:
    """The parts of an expression, and of the definitions of the columns that it reads."""
    for node in ast.walk(root):
        yield node
        if isinstance(node, ast.Name) and node.id in derive:
            others = {name: recipe for name, recipe in derive.items() if name != node.id}
            yield from _with_derived(derive[node.id].tree, others)


def require_quoted_levels(meanings: Meanings, scope: Scope, terms: Sequence[Expression]) -> None:
    """Refuse a comparison by size of a column whose levels are ordered otherwise, as 3, 2, 1."""
    for node in (node for node in _nodes(terms) if isinstance(node, ast.Compare)):
        sides = (node.left, *node.comparators)
        is_quoted = any(isinstance(getattr(side, "value", None), str) for side in sides)
        if is_quoted or not isinstance(node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE):
            continue
        for name in (side.id for side in sides if isinstance(side, ast.Name)):
            order = meanings.get(scope.spelling(name) or name, PLAIN).order
            numbers = [float(level) for level in order if re.match(DECIMAL, level)]
            if len(numbers) == len(order) and numbers != sorted(numbers):
                raise InputError(
                    f"utilities: the levels of '{name}' are not in the order of their size; to go "
                    f'by their own order, quote one, as in {quoted(name)} >= "{order[1]}"'
                )
