"""Limits on a study's size, past which checking or compiling it might never finish."""

import ast
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel

from glam_spark.errors import InputError
from glam_spark.study.expression import DEEPEST, MEASURES, Expression
from glam_spark.study.fields import expressions_in

ALTERNATIVES, PARAMETERS, BYTES = 5_000, 2_000, 2_000_000
_VALUES, _NESTING, _OPERATIONS = 500_000, 30, 200_000
# Spark is given the arguments of these more than once.
_REPEATING = {"floor", "ceil", "min", "max", *MEASURES}


def require_modest(given: Any, name: str) -> None:
    """Refuse raw study data that nests too deep or has too many values.

    This must come before validation, which would visit each repeat of a YAML alias.
    """
    waiting, values = [(given, 0)], 0
    while waiting:
        value, depth = waiting.pop()
        if depth > _NESTING:
            raise InputError(f"{name} nests over {_NESTING} deep; does an alias hold itself?")
        if isinstance(value, Mapping | list | tuple):
            if (values := values + len(value)) > _VALUES:
                raise InputError(f"{name} has over {_VALUES:,} values, with its aliases expanded")
            inner = value.values() if isinstance(value, Mapping) else value
            waiting += [(item, depth + 1) for item in inner]


def excesses(
    study: BaseModel, alternatives: int, parameters: int, derive: Mapping[str, Expression]
) -> Iterator[str]:
    """Yield a message if a study has too many alternatives, parameters or operations."""
    for what, count, most in (
        ("alternatives", alternatives, ALTERNATIVES),
        ("parameters", parameters, PARAMETERS),
    ):
        if count > most:
            yield f"utilities: {count:,} {what} are more than the limit of {most:,}"
    known: dict[str, tuple[int, int]] = {}
    for expression in expressions_in(study):
        size, depth = _extent(expression.tree, derive, known, 0)
        if size > _OPERATIONS or depth > DEEPEST:
            yield (
                f"'{expression.text[:40]}' has over {_OPERATIONS:,} operations or nests over "
                f"{DEEPEST} deep, with derived columns written out; compute some in the data"
            )
            return


def _extent(
    node: ast.AST, derive: Mapping[str, Expression], known: dict[str, tuple[int, int]], above: int
) -> tuple[int, int]:
    """Return the size and depth of a tree as it is compiled, with derived columns written out.

    `known` caches those of the derived columns, and `above` is the depth of the node itself.
    """
    if above > DEEPEST:
        return 1, 1
    if isinstance(node, ast.Name) and node.id in derive:
        if node.id not in known:
            known[node.id] = 1, 0  # within its own recipe, the name is the data's column
            size, depth = _extent(derive[node.id].tree, derive, known, above + 1)
            known[node.id] = size, depth + 1
        return known[node.id]
    children = (child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr))
    parts = [_extent(child, derive, known, above + 1) for child in children]
    repeats = isinstance(getattr(node, "op", None), ast.Mod | ast.FloorDiv) or (
        isinstance(node, ast.Call) and ast.unparse(node.func) in _REPEATING
    )
    size = sum(size for size, _ in parts) * (2 if repeats else 1)
    size += parts[0][0] if isinstance(node, ast.IfExp | ast.Compare) else 0
    return 1 + size, max((depth + 1 for _, depth in parts), default=0)
