"""A study's expressions, bound to the columns of a table."""

import ast
from collections.abc import Callable, Collection, Mapping
from functools import reduce

import pyarrow as pa

from glam_spark.engine import expr as x
from glam_spark.engine.arrow_expr import evaluator, floats
from glam_spark.engine.cases import Array
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import column_in
from glam_spark.errors import InputError, suggest
from glam_spark.study.expression import Expression

_ARITHMETIC = {
    ast.Add: Expr.__add__,
    ast.Sub: Expr.__sub__,
    ast.Mult: Expr.__mul__,
    ast.Div: Expr.__truediv__,
    ast.Pow: lambda a, b: x.calculate("power", a, b),
    ast.FloorDiv: lambda a, b: x.calculate("floor", a / b),
    ast.Mod: lambda a, b: a - b * x.calculate("floor", a / b),
}


def folded(name: str) -> str:
    return " ".join(name.replace("_", " ").split()).casefold()


class Scope:
    """Resolves names to a table's columns, or to the columns derived from them.

    A column is read as a number unless it meets a string literal. `opaque` columns, the ids, are
    also compared with one another as text. Missing columns are gathered until `verify`.
    """

    def __init__(
        self,
        schema: pa.Schema,
        name: str,
        derive: Mapping[str, Expression] | None = None,
        opaque: Collection[str] = (),
    ) -> None:
        self._schema, self.name = schema, name
        self._derive, self._opaque = derive or {}, opaque
        self._names = dict.fromkeys(schema.names)
        self._deriving: list[str] = []
        self._key = ""
        self._absent: dict[str, str] = {}  # column: the study key that first asked for it

    def has(self, name: str) -> bool:
        """Whether the table has this column, or all that is needed to derive it."""
        if self._spelling(name):
            return True
        others = {n: e for n, e in self._derive.items() if n != name}
        inner = Scope(self._schema, self.name, others)
        return name in self._derive and all(map(inner.has, self._derive[name].columns))

    def _spelling(self, name: str) -> str | None:
        """The column of this name, or else the only one that is so once `folded`."""
        if name in self._names:
            return name
        alike = [column for column in self._names if folded(column) == folded(name)]
        return alike[0] if len(alike) == 1 and name not in self._derive else None

    def column(self, name: str, key: str) -> Expr:
        """A column by name; `key` is the place in the study that asks for it."""
        self._key = key
        return self._column(name)

    def bind(self, expression: Expression, key: str) -> Expr:
        self._key = key
        return self._bind(expression.tree)

    def verify(self) -> None:
        """Raise if anything bound so far needs a column that is not there."""
        if self._absent:
            known = [n for n in (*self._names, *self._derive) if n.isprintable()]
            lines = [
                f"{key}: no column '{n}': {suggest(n, known)}" for n, key in self._absent.items()
            ]
            raise InputError(
                "\n  ".join([f"{self.name} lacks columns that the study needs:", *lines])
            )

    def _column(self, name: str) -> Expr:
        present, recipe = self._spelling(name), self._derive.get(name)
        # A file of new markets may hold a derived column itself, in place of its ingredients.
        if (
            recipe
            and name not in self._deriving
            and (not present or all(map(self.has, recipe.columns)))
        ):
            self._deriving.append(name)
            derived = self._bind(recipe.tree)
            self._deriving.pop()
            return derived
        if not present:
            if name in self._deriving:
                raise InputError(f"data.derive: '{name}' is defined in terms of itself")
            deriving = f"data.derive.{self._deriving[-1]}" if self._deriving else None
            self._absent.setdefault(name, deriving or self._key)
            return x.null("number")
        if column_in(self._schema, present).kind == "other":
            raise InputError(f"{self._key}: column '{name}' holds neither numbers nor text")
        return column_in(self._schema, present)

    def _bind(self, node: ast.expr) -> Expr:
        match node:
            case ast.Constant(value=str() | int() | float() as value):
                return x.literal(value)
            case ast.Name(id=name):
                return self._column(name)
            case ast.BinOp(left=left, op=op, right=right):
                return _ARITHMETIC[type(op)](self._number(left), self._number(right))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return ~self._bind(operand)
            case ast.UnaryOp(op=op, operand=operand):
                return self._number(operand) * (-1 if isinstance(op, ast.USub) else 1)
            case ast.BoolOp(op=op, values=values):
                combine = Expr.__and__ if isinstance(op, ast.And) else Expr.__or__
                return reduce(combine, map(self._bind, values))
            case ast.IfExp(test=test, body=body, orelse=other):
                when, (yes, no) = x.condition(self._bind(test)), self._alike(body, other)
                return x.choose(when, yes, x.choose(~when, no, x.null(no.kind)))
            case ast.Compare(left=left, ops=ops, comparators=rights):
                return reduce(Expr.__and__, map(self._compare, [left, *rights], ops, rights))
            case ast.Call(func=ast.Name(id="missing"), args=[argument]):
                return x.missing(self._bind(argument))
            case ast.Call(func=ast.Name(id="coalesce"), args=arguments):
                return x.coalesce(*self._alike(*arguments))
            case ast.Call(func=ast.Name(id=function), args=arguments):
                return x.calculate(function, *map(self._number, arguments))
        raise AssertionError(f"unchecked syntax: {ast.dump(node)}")

    def _number(self, node: ast.expr) -> Expr:
        value = self._bind(node)
        if _is_text(value):
            raise InputError(f"{self._key}: {ast.unparse(node)} is text, where a number is needed")
        return x.number(value)

    def _alike(self, *nodes: ast.expr) -> list[Expr]:
        """Values as text if any is plainly text, and else as numbers."""
        values = [self._bind(node) for node in nodes]
        return list(map(x.text if any(map(_is_text, values)) else x.number, values))

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Expr:
        if isinstance(right, ast.List | ast.Tuple):
            found = x.any_of(self._compare(left, ast.Eq(), option) for option in right.elts)
            return ~found if isinstance(op, ast.NotIn) else found
        a, b = self._alike(left, right)
        if isinstance(op, ast.Lt | ast.Gt):
            return x.compare("less", *((a, b) if isinstance(op, ast.Lt) else (b, a)))
        if isinstance(op, ast.LtE | ast.GtE):
            return x.compare("less_equal", *((a, b) if isinstance(op, ast.LtE) else (b, a)))
        equal = x.compare("equal", a, b)
        if isinstance(left, ast.Name) and isinstance(right, ast.Name):
            # Two columns may both hold numbers or both hold names.
            spelt = x.compare("equal", x.text(self._bind(left)), x.text(self._bind(right)))
            opaque = left.id in self._opaque or right.id in self._opaque
            equal = spelt if opaque else x.either(equal, spelt)
        return ~equal if isinstance(op, ast.NotEq) else equal


def evaluate_on(
    table: pa.Table, opaque: Collection[str] = ()
) -> Callable[[Expression, str], Array]:
    """A function from an expression, and the key that asks for it, to its numbers on a table."""
    scope, evaluate = Scope(table.schema, "the markets", opaque=opaque), evaluator(table)
    return lambda expression, key: floats(evaluate(x.number(scope.bind(expression, key))))


def _is_text(e: Expr) -> bool:
    """Whether it is text by construction, unlike a CSV column, which may hold numbers."""
    return e.kind == "text" and e.op != "column"


def read_as_numbers(*roots: Expr) -> list[Expr]:
    """The text columns that must hold numbers for these expressions to make sense."""
    found, seen, waiting = [], set(), list(roots)
    while waiting:
        e = waiting.pop()
        if e in seen or e.op == "either":
            continue
        seen.add(e)
        if e.op == "parse" and e.args[0].args and e.args[0].args[0].op == "column":
            found.append(e.args[0].args[0])
        waiting += e.args
    return sorted(found, key=lambda e: e.value)
