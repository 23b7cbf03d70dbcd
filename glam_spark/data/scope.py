"""A study's expressions, bound to the columns of a table."""

import ast
import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Literal, TypeVar

import pyarrow as pa

from glam_spark.data import times
from glam_spark.data.comparisons import compared
from glam_spark.data.values import Value, alike, one_of
from glam_spark.engine import expr as x
from glam_spark.engine.arrow_expr import evaluator, floats
from glam_spark.engine.cases import EARTH_KM, Array
from glam_spark.engine.expr import Expr
from glam_spark.engine.meanings import PLAIN, Meaning, Meanings, in_utc
from glam_spark.engine.table import column_in
from glam_spark.errors import InputError, suggest
from glam_spark.study.expression import DISTANCES, TIME_PARTS, TIME_UNITS, Expression, quoted

_ARITHMETIC = {
    ast.Add: Expr.__add__,
    ast.Sub: Expr.__sub__,
    ast.Mult: Expr.__mul__,
    ast.Div: Expr.__truediv__,
    ast.Pow: lambda a, b: x.calculate("power", a, b),
    ast.FloorDiv: lambda a, b: x.calculate("floor", a / b),
    ast.Mod: lambda a, b: a - b * x.calculate("floor", a / b),
}
_EXACTLY: dict[type, Literal["difference", "quotient", "remainder"]] = {
    ast.Sub: "difference",
    ast.FloorDiv: "quotient",
    ast.Mod: "remainder",
}


T = TypeVar("T")


def folded(name: str) -> str:
    """Normalise a column's name, so that letter case, underscores and extra spaces do not count."""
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
        meanings: Meanings | None = None,
    ) -> None:
        self._schema, self.name, self._meanings = schema, name, meanings or {}
        self.times: dict[Expr, Expr] = {}  # the columns read as times, and their seconds
        self._derive, self._opaque = derive or {}, opaque
        self._names = dict.fromkeys(schema.names)
        self._deriving: list[str] = []
        self._key = ""
        self._absent: dict[str, str] = {}  # column: the study key that first asked for it

    def has(self, name: str) -> bool:
        """Whether the table has this column, or all that is needed to derive it."""
        if self.spelling(name):
            return True
        others = {n: e for n, e in self._derive.items() if n != name}
        inner = Scope(self._schema, self.name, others)
        return name in self._derive and all(map(inner.has, self._derive[name].columns))

    def spelling(self, name: str) -> str | None:
        """Return the table's own spelling of a column's name, or None if it has no such column.

        Failing an exact match, it takes the only column whose `folded` name is the same.
        """
        if name in self._names:
            return name
        alike = [column for column in self._names if folded(column) == folded(name)]
        return alike[0] if len(alike) == 1 and name not in self._derive else None

    def meaning(self, column: str) -> Meaning:
        return self._meanings.get(column, PLAIN)

    def column(self, name: str, key: str) -> Expr:
        """Bind a column by its name. `key` is the place in the study that asks for it."""
        return self.value(Expression.of_column(name), key).expr

    def names(self, name: str, key: str) -> Expr:
        """Bind a column by its name, with its labels in place of its codes if it has any."""
        return self.value(Expression.of_column(name), key).named

    def bind(self, expression: Expression, key: str) -> Expr:
        return self.value(expression, key).expr

    def value(self, expression: Expression, key: str, allows_duration: bool = False) -> Value:
        self._key = key
        try:
            return (self._bind if allows_duration else self._plain)(expression.tree)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    def verify(self) -> None:
        """Raise if anything bound so far needs a column that is not there."""
        if self._absent:
            known = [n for n in (*self._names, *self._derive) if n.isprintable()]
            lines = [
                f"{key}: no column '{n}': {_suggested(n, known)}" for n, key in self._absent.items()
            ]
            raise InputError(
                "\n  ".join([f"{self.name} lacks columns that the study needs:", *lines])
            )

    def _recipe(self, name: str) -> Expression | None:
        """Return a derived column's definition, or None if the column is to be read as it is.

        A file of new markets may hold a derived column itself, in place of its ingredients.
        """
        recipe = self._derive.get(name)
        if not recipe or name in self._deriving:
            return None
        return recipe if not self.spelling(name) or all(map(self.has, recipe.columns)) else None

    def _derived(self, name: str, bind: Callable[[ast.expr], T]) -> T:
        self._deriving.append(name)
        found = bind(self._derive[name].tree)
        self._deriving.pop()
        return found

    def _column(self, name: str) -> Value:
        if self._recipe(name):
            value = self._derived(name, self._bind)
            if name in self._meanings and name not in self._names:
                value = replace(value, meaning=self._meanings[name])
            return replace(value, column=name, is_id=name in self._opaque)
        if not (present := self.spelling(name)):
            if name in self._deriving:
                raise InputError(f"in data.derive, '{name}' is defined in terms of itself")
            deriving = f"data.derive.{self._deriving[-1]}" if self._deriving else None
            self._absent.setdefault(name, deriving or self._key)
            return Value(x.null("number"))
        found, kind = column_in(self._schema, present), self._schema.field(present).type
        if found.kind == "other":
            raise InputError(f"column '{name}' holds neither numbers nor text")
        is_long = found.kind == "text" or (found.kind == "integer" and kind.bit_width == 64)
        absolute = None
        if in_utc(present) in self._names:
            absolute = times.in_utc(column_in(self._schema, in_utc(present)), has_zone=False)
        elif pa.types.is_timestamp(kind) and kind.tz:
            absolute = times.in_utc(found, has_zone=True)
        return Value(
            found,
            self.meaning(present),
            column=name,
            is_id=name in self._opaque,
            exact=x.integer(found) if is_long else None,
            is_dated=pa.types.is_timestamp(kind) or pa.types.is_date(kind),
            in_utc=absolute,
        )

    def _bind(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value=str() | int() | float() as value):
                return Value.of_constant(value)
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
                return Value.of_constant(-value)
            case ast.Name(id=name):
                return self._column(name)
            case ast.BinOp(left=left, op=op, right=right):
                return _arithmetic(self._numeric(left), op, self._numeric(right))
            case ast.IfExp(test=test, body=body, orelse=other):
                when = x.condition(self._plain(test).expr)
                options = [self._plain(body), self._plain(other)]
                yes, no = alike(*options)
                return one_of(options, x.choose(when, yes, x.choose(~when, no, x.null(no.kind))))
            case ast.Call(func=ast.Name(id="coalesce"), args=arguments):
                options = list(map(self._plain, arguments))
                return one_of(options, x.coalesce(*alike(*options)))
        return Value(self._computed(node))

    def _computed(self, node: ast.expr) -> Expr:
        match node:
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return ~self._plain(operand).expr
            case ast.UnaryOp(op=op, operand=operand):
                return self._number(operand) * (-1 if isinstance(op, ast.USub) else 1)
            case ast.BoolOp(op=op, values=values):
                combine = Expr.__and__ if isinstance(op, ast.And) else Expr.__or__
                return reduce(combine, (self._plain(value).expr for value in values))
            case ast.Compare(left=left, ops=ops, comparators=rights):
                return reduce(Expr.__and__, map(self._compare, [left, *rights], ops, rights))
            case ast.Call(func=ast.Name(id=function), args=arguments):
                return self._call(function, arguments)
        raise AssertionError(f"unchecked syntax: {ast.dump(node)}")

    def _call(self, function: str, arguments: list[ast.expr]) -> Expr:
        if function == "missing":
            return x.missing(self._bind(arguments[0]).expr)
        if function in TIME_UNITS:
            return self._seconds(times.elapsed, arguments[0]) / TIME_UNITS[function]
        if function in TIME_PARTS:
            return times.part_of(self._seconds(times.on_the_clock, arguments[0]), function)
        numbers = list(map(self._number, arguments))
        if function in DISTANCES:
            return _great_circle(*numbers) if function == "distance" else _straight_line(*numbers)
        return x.calculate(function, *numbers)

    def _seconds(self, read: Callable[[Value], Expr], node: ast.expr) -> Expr:
        """Bind a time or a duration, or a sum or a difference of those, as seconds."""
        if isinstance(node, ast.Name) and self._recipe(node.id):
            return self._derived(node.id, partial(self._seconds, read))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            parts = (self._seconds(read, part) for part in (node.left, node.right))
            return _ARITHMETIC[type(node.op)](*parts)
        value = self._bind(node)
        if value.expr.op == "column":
            self.times[value.expr] = times.on_the_clock(value)
        return read(value)

    def _plain(self, node: ast.expr) -> Value:
        """Bind a value, refusing a duration, which has no unit until a function gives it one."""
        value = self._bind(node)
        if value.meaning.seconds:
            name = quoted(str(value.column))
            raise InputError(f"{name} is a duration; give it a unit, as in minutes({name})")
        return value

    def _numeric(self, node: ast.expr) -> Value:
        value = self._plain(node)
        if value.is_text:
            raise InputError(f"{ast.unparse(node)} is text, where a number is needed")
        return value

    def _number(self, node: ast.expr) -> Expr:
        return x.number(self._numeric(node).expr)

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Expr:
        if isinstance(right, ast.List | ast.Tuple):
            found = x.any_of(self._compare(left, ast.Eq(), option) for option in right.elts)
            return ~found if isinstance(op, ast.NotIn) else found
        sides = self._bind(left), self._bind(right)
        for column, other in (sides, sides[::-1]) if not isinstance(op, ast.Eq | ast.NotEq) else ():
            is_text = column.expr.op == "column" and column.expr.kind == "text"
            if (
                is_text
                and column.meaning == PLAIN
                and (seconds := times.like(other.constant, column))
            ):
                self.times.setdefault(column.expr, seconds)  # other forms have no order as text
        return compared(sides[0], op, sides[1])


def _arithmetic(left: Value, op: ast.operator, right: Value) -> Value:
    """Apply an arithmetic operator to two values.

    Differences, quotients and remainders of long integers, such as ids, keep every digit.
    """
    rounded = _ARITHMETIC[type(op)](x.number(left.expr), x.number(right.expr))
    other = right.exact
    if type(right.constant) is int:
        other = x.integer(right.constant)
    # Most differences are of ordinary amounts, for which exactness would only bloat the expression.
    are_texts = left.expr.kind == right.expr.kind == "text"
    is_of_amounts = isinstance(op, ast.Sub) and (are_texts or not (left.column and right.exact))
    if type(op) not in _EXACTLY or is_of_amounts or not left.exact or not other:
        return Value(rounded)
    exact = x.exactly(_EXACTLY[type(op)], left.exact, other)
    return Value(
        x.choose(left.is_large, x.coalesce(x.number(exact), rounded), rounded), exact=exact
    )


def _great_circle(lon1: Expr, lat1: Expr, lon2: Expr, lat2: Expr) -> Expr:
    """Return the haversine distance in km; it is missing where a coordinate cannot be degrees."""
    radians = math.pi / 180
    east, north = (x.calculate("sin", d * (radians / 2)) for d in (lon2 - lon1, lat2 - lat1))
    narrowing = x.calculate("cos", lat1 * radians) * x.calculate("cos", lat2 * radians)
    chord = x.calculate("sqrt", north * north + narrowing * east * east)
    limits = zip((lon1, lat1, lon2, lat2), (360, 90, 360, 90), strict=True)
    is_stray = x.any_of(x.calculate("abs", degrees) > most for degrees, most in limits)
    arc = x.calculate("asin", x.calculate("min", chord, 1))
    return x.choose(is_stray, x.null("number"), arc * (2 * EARTH_KM))


def _straight_line(x1: Expr, y1: Expr, x2: Expr, y2: Expr) -> Expr:
    return x.calculate("sqrt", (x2 - x1) * (x2 - x1) + (y2 - y1) * (y2 - y1))


def _suggested(name: str, known: list[str]) -> str:
    """Suggest the column that an unknown name was meant to be.

    A name such as `car-time` is read as two columns unless it is in back-quotes.
    """
    within = [n for n in known if quoted(n) != n and name in re.split(r"\W+", n)]
    if within:
        return f"for the column '{within[0]}', write {quoted(within[0])} with its back-quotes"
    phrase = suggest(name, known)
    nearest = re.fullmatch("did you mean '(.*)'\\?", phrase)
    if nearest and quoted(nearest[1]) != nearest[1]:
        return f"{phrase} In an expression, write {quoted(nearest[1])}"
    return phrase


def evaluate_on(
    table: pa.Table, opaque: Collection[str] = ()
) -> Callable[[Expression, str], Array]:
    """A function from an expression, and the key that asks for it, to its numbers on a table."""
    scope, evaluate = Scope(table.schema, "the markets", opaque=opaque), evaluator(table)
    return lambda expression, key: floats(evaluate(x.number(scope.bind(expression, key))))


def read_as_numbers(*roots: Expr) -> list[Expr]:
    """The text columns that must hold numbers for these expressions to make sense."""
    found, seen, waiting = [], set(), list(roots)
    while waiting:
        e = waiting.pop()
        if e in seen or e.op == "either":
            continue
        seen.add(e)
        if e.op == "parse" and e.args[0].op in ("trim", "to_text"):
            found += [source for source in e.args[0].args if source.op == "column"]
        waiting += e.args
    return sorted(found, key=lambda e: e.value)
