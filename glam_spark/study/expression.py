"""The syntax of study expressions: Python's, cut down to a whitelist. Nothing here evaluates."""

import ast
import re
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, field

from glam_spark.errors import InputError, suggest

TIME_UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}  # in seconds
TIME_PARTS = ("date", "year", "month", "day", "weekday", "hour", "minute", "second")
DISTANCES = ("distance", "planar_distance")
MEASURES = (
    *TIME_UNITS,
    *TIME_PARTS,
    *DISTANCES,
)  # their results have another unit than their input
# name: the least and the most arguments
FUNCTIONS = {
    **dict.fromkeys((*TIME_UNITS, *TIME_PARTS), (1, 1)),
    **dict.fromkeys(DISTANCES, (4, 4)),
    **dict.fromkeys(
        ("abs", "ceil", "cos", "exp", "floor", "log", "missing", "sin", "sqrt"), (1, 1)
    ),
    **dict.fromkeys(("coalesce", "max", "min"), (2, 100)),
}
_ALLOWED = (
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.UnaryOp, ast.USub, ast.UAdd, ast.Not, ast.BoolOp, ast.And, ast.Or, ast.IfExp),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.In, ast.NotIn),
    *(ast.Call, ast.Name, ast.Constant, ast.Load),
)
_TOKENS = re.compile(
    r"""(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`(?P<quoted>[^`]+)`"""
    r"""|(?<![\w.])(?P<word>[^\W\d]\w*)|(?P<comment>\#)"""
)
_KEYWORDS = {"and", "or", "not", "if", "else", "in", "True", "False"}
DEEPEST = 150  # a limit on nesting, since copying or compiling an expression recurses


@dataclass(frozen=True)
class Expression:
    """A parsed expression that uses only allowed syntax. Two are equal when their text is."""

    text: str
    tree: ast.expr = field(compare=False, repr=False)

    @classmethod
    def parse(cls, text: str) -> "Expression":
        names: dict[str, str] = {}

        def placeholder(match: re.Match[str]) -> str:
            # Python never sees a column's name, so `class`, `from` and any script will do.
            if match["comment"]:
                raise InputError(f"'#' is not allowed in '{text}'")
            if match["string"] or match["word"] in _KEYWORDS:
                return match[0]
            key = f"n{len(names)}"
            names[key] = match["quoted"] or match["word"]
            return f" {key} "

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                source = _TOKENS.sub(placeholder, text).replace("\n", " ").strip()
                tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(
                f"cannot read the expression '{text}'; test equality with ==, and put "
                f"back-quotes round a column name that has spaces or punctuation{_as_meant(text)}"
            ) from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = names.get(node.id, node.id)
        _check(tree, text)
        return cls(text, tree)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(name, ast.Name(name))

    @property
    def columns(self) -> list[str]:
        """The names of the columns that the expression reads."""
        return columns_in(self.tree)

    @property
    def column(self) -> str | None:
        """The column's name if the expression is a bare column, and otherwise None."""
        return self.tree.id if isinstance(self.tree, ast.Name) else None


def quoted(column: str) -> str:
    """Write a column's name for an expression, in back-quotes unless it is a plain word."""
    is_word = re.fullmatch(r"[^\W\d]\w*", column) and column not in _KEYWORDS
    return column if is_word else f"`{column}`"


def _as_meant(text: str) -> str:
    """Suggest the text with back-quotes round its names; return "" if that does not parse."""
    word = rf"(?!(?:{'|'.join(_KEYWORDS)})\b)\w+"
    names = rf"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.])({word}(?:[.:$ ]{word})*)"""

    def mended(found: re.Match[str]) -> str:
        is_name = found[1] and not re.fullmatch(r"[\d.]+([eE]\d*)?", found[1])
        return quoted(found[1]) if is_name else found[0]

    meant = re.sub(names, mended, text)
    if meant != text:
        with suppress(InputError):
            return f"; if these are its columns, write: {Expression.parse(meant).text}"
    return ""


def columns_in(tree: ast.AST) -> list[str]:
    """The column names under a node, without repeats."""
    functions = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    found = (n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n not in functions)
    return list(dict.fromkeys(found))


def _check(node: ast.AST, text: str, depth: int = 0) -> None:
    """Raise InputError if a tree is too deep, or uses syntax outside the whitelist."""
    children = list(ast.iter_child_nodes(node))
    if depth > DEEPEST:
        raise InputError(
            f"'{text[:40]}...' chains over {DEEPEST} operations; group them with parentheses"
        )
    if not isinstance(node, _ALLOWED):
        raise InputError(
            f"'{text}' uses syntax that expressions do not have; they take + - * / // % **, "
            f"comparisons, in, and, or, not, 'a if condition else b' and functions{_as_meant(text)}"
        )
    if isinstance(node, ast.Constant) and not isinstance(node.value, str | int | float):
        raise InputError(f"'{text}' has a value that is neither a number nor text")
    if isinstance(number := getattr(node, "value", None), int) and number > sys.float_info.max:
        raise InputError(f"'{text}' has a number that is too large; quote it if it is an id")
    if isinstance(node, ast.Call):
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        if name not in FUNCTIONS:
            raise InputError(f"unknown function '{name}' in '{text}': {suggest(name, FUNCTIONS)}")
        least, most = FUNCTIONS[name]
        if not least <= len(node.args) <= most:
            wanted = {1: "one argument", 4: "two points, as x, y, x, y"}.get(
                most, "two or more arguments"
            )
            raise InputError(f"{name} takes {wanted} in '{text}'")
    if isinstance(node, ast.Compare):
        for test, right in zip(node.ops, node.comparators, strict=True):
            if isinstance(test, ast.In | ast.NotIn):
                if len(node.ops) > 1 or not isinstance(right, ast.List | ast.Tuple):
                    raise InputError(f"'in' needs a list, such as x in [1, 2], in '{text}'")
                children.remove(right)
                children += right.elts
    for child in children:
        _check(child, text, depth + 1)
