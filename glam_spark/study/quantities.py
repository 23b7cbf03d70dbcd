"""Which amounts of money and of time an alternative's utility reads.

A study names parameters, and a term such as `log(cost)` or `cost / income` is not itself an amount.
The amount is then the column within it, and so it is when several terms read that column.
"""

import ast
import math
import re
from dataclasses import dataclass, field, replace
from enum import IntEnum

from glam_spark.study.expression import MEASURES, columns_in
from glam_spark.study.schema import Study

_MONEY = {"charge", "cost", "fare", "fee", "price", "tariff", "toll"}
_TIME = {"duration", "hour", "ivt", "ivtt", "min", "minute", "ovt", "ovtt", "time", "tt", "wait"}
_DISTANCE = {"dist", "distance", "km", "length", "mile", "zone"}
_FLAG = {"asc", "bridge", "dummy", "flag", "free", "has", "is", "per", "road", "route"}


@dataclass(frozen=True)
class Quantity:
    """An amount of money or time in one alternative's utility.

    It is `column` times `scale`, or without a column the parameter's whole term.
    """

    parameter: str
    column: str | None = None
    scale: float = 1.0
    doubt: str = field(default="", compare=False)  # what had to be guessed, for a warning


class _Shape(IntEnum):
    """How a term depends on its columns."""

    LINEAR = 0  # linear in them, apart from tests that switch it on or off
    PRODUCT = 1  # a product of columns
    CURVED = 2


@dataclass(frozen=True)
class _Form:
    """The columns that a term grows with, each with its constant factor."""

    columns: dict[str, float]
    shape: _Shape = _Shape.LINEAR

    def times(self, factor: float) -> "_Form":
        if self.shape == _Shape.CURVED:
            return self
        return replace(self, columns={name: factor * old for name, old in self.columns.items()})


@dataclass(frozen=True)
class _Reader:
    """Finds the amounts of money, or those of time, in a study's terms.

    It goes by a term's structure, and by the columns' names only where that leaves a doubt.
    """

    study: Study
    words: set[str]  # the words that name this kind of amount
    other_words: set[str]  # the words that name other kinds

    def quantities(self, alternative: str, parameter: str, apart_from: str = "") -> list[Quantity]:
        """Return the amounts in a parameter's term, those that fewer other terms read first."""
        utility = self.study.utility(alternative)
        form = self.form(utility[parameter].tree)
        others = [
            self.study.ingredients(t)
            for k, t in utility.items()
            if k not in (parameter, apart_from)
        ]
        readers = {name: sum(name in read for read in others) for name in form.columns}
        likely = [
            name
            for name, factor in form.columns.items()
            if self.is_named(name) or (self.is_possible(name) and self._converts(factor))
        ]
        if form.shape == _Shape.PRODUCT and len(likely) > 1:
            likely = []
        is_shared = any(readers[name] for name in likely)
        if likely and (is_shared or form.shape == _Shape.CURVED):
            return [
                Quantity(parameter, name, abs(form.columns[name]))
                for name in sorted(likely, key=lambda name: readers[name])
            ]
        term = utility[parameter]
        is_unclear = all(map(self.is_possible, term.columns)) and (
            form.shape == _Shape.PRODUCT or any(readers.values())
        )
        return [Quantity(parameter, doubt=f"all of '{term.text}'" if is_unclear else "")]

    def is_named(self, name: str) -> bool:
        return bool(_words(name) & self.words) and self.is_possible(name)

    def is_possible(self, name: str) -> bool:
        return not _words(name) & self.other_words

    def form(self, node: ast.expr, deriving: tuple[str, ...] = ()) -> _Form:
        match node:
            case ast.Name(id=name):
                return self._of_column(name, deriving)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
                return self.form(operand, deriving)
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
                return self._merged([left, right], deriving)
            case ast.IfExp(body=body, orelse=other):
                return self._merged([body, other], deriving)
            case ast.Call(func=ast.Name(id="coalesce"), args=arguments):
                return self._merged(arguments, deriving)
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return self._product(left, right, deriving)
            case ast.BinOp(left=left, op=ast.Div(), right=right) if not columns_in(right):
                return self.form(left, deriving).times(1 / (_constant(right) or 1))
            case ast.BinOp(left=left):
                return self._curved(self.form(left, deriving))
            case ast.Call(func=ast.Name(id=function)) if function in MEASURES:
                return _Form({} if deriving else {ast.unparse(node): 1.0})
            case ast.Call(func=ast.Name(id=function), args=arguments) if function != "missing":
                return self._curved(self._preferring_named(self._merged(arguments, deriving)))
        return _Form({})

    def _of_column(self, name: str, deriving: tuple[str, ...]) -> _Form:
        """Return a column's form, or its definition's if it is derived from such amounts."""
        recipe, policy = self.study.data.derive.get(name), self.study.policy
        moved = {lever.column for _, lever in policy.levers()} if policy else set()
        if recipe and name not in (*deriving, *moved, *recipe.columns):
            inner = self.form(recipe.tree, (*deriving, name))
            is_moved = inner.shape == _Shape.CURVED and inner.columns.keys() & moved
            known = self.is_possible if is_moved or _has_logarithm(recipe.tree) else self.is_named
            if inner.columns and all(map(known, inner.columns)):
                return inner
        return _Form({name: 1.0})

    def _merged(self, nodes: list[ast.expr], deriving: tuple[str, ...]) -> _Form:
        forms = [self.form(node, deriving) for node in nodes]
        columns = {name: factor for form in forms for name, factor in form.columns.items()}
        return _Form(columns, max(form.shape for form in forms))

    def _product(self, left: ast.expr, right: ast.expr, deriving: tuple[str, ...]) -> _Form:
        a, b = self.form(left, deriving), self.form(right, deriving)
        if not a.columns or not b.columns:
            return a.times(_constant(right)) if a.columns else b.times(_constant(left))
        factors = math.prod(next(iter(form.columns.values())) for form in (a, b))
        shape = max(a.shape, b.shape, _Shape.PRODUCT)
        both = _Form(dict.fromkeys([*a.columns, *b.columns], factors), shape)
        if shape == _Shape.CURVED and not any(map(self.is_named, both.columns)):
            return replace(both, shape=_Shape.PRODUCT)
        return self._preferring_named(both)

    def _preferring_named(self, form: _Form) -> _Form:
        named = {name: factor for name, factor in form.columns.items() if self.is_named(name)}
        return replace(form, columns=named or form.columns)

    def _curved(self, form: _Form) -> _Form:
        """Return the form of a nonlinear function of `form`.

        The columns' factors are dropped, except one that converts between seconds, minutes and
        hours.
        """
        kept = {
            name: factor if self.words is _TIME and _is_sexagesimal(factor) else 1.0
            for name, factor in form.columns.items()
        }
        return _Form(kept, _Shape.CURVED if kept else _Shape.LINEAR)

    def _converts(self, factor: float) -> bool:
        """Whether a column's factor only converts its unit, as a price per kilometre does not."""
        is_decimal = any(math.isclose(abs(factor), unit) for unit in (1, 1e-2, 1e-3, 1e-6))
        return is_decimal or (self.words is _TIME and _is_sexagesimal(factor))


def _money_reader(study: Study) -> _Reader:
    return _Reader(study, _MONEY, _TIME | _DISTANCE)


def _time_reader(study: Study) -> _Reader:
    return _Reader(study, _TIME, _MONEY | _DISTANCE)


def prices_of(study: Study, alternatives: list[str]) -> dict[str, list[Quantity]]:
    """Return the amounts of money in each alternative, those of the cost parameter first."""
    policy = study.policy
    if not policy or not (cost := policy.cost_parameter):
        return {name: [] for name in alternatives}
    if policy.cost_columns:
        return {
            name: [
                Quantity(cost, column)
                for column in policy.cost_columns
                if column in study.ingredients(*study.utility(name).values())
            ]
            for name in alternatives
        }
    reader = _money_reader(study)
    prices = {
        name: reader.quantities(name, cost) if cost in study.utility(name) else []
        for name in alternatives
    }
    terms = [study.utility(name)[cost] for name in alternatives if prices[name]]
    known = {c for term in terms for c in reader.form(term.tree).columns if reader.is_possible(c)}
    for name, found in prices.items():
        for parameter in study.utility(name):
            if parameter != cost:
                found += _further_prices(reader, name, parameter, found, known)
    return prices


def times_of(study: Study, alternatives: list[str], parameter: str) -> dict[str, Quantity]:
    """The amount of time that a parameter stands for, in each alternative that has it."""
    reader = _time_reader(study)
    cost = (study.policy.cost_parameter or "") if study.policy else ""
    return {
        name: reader.quantities(name, parameter, apart_from=cost)[0]
        for name in alternatives
        if parameter in study.utility(name)
    }


def times_and_costs(study: Study) -> set[str]:
    """Name the parameters that the study, or else their own names, mark as time or money."""
    whole = study.as_written
    ratios = [ratio for job in whole.choice_jobs.values() for ratio in job.value_of_time.values()]
    found = {name for ratio in ratios for name in (ratio.time, ratio.cost)}
    if whole.policy:
        found |= {*whole.policy.value_of_time, *filter(None, [whole.policy.cost_parameter])}
    for name in study.parameters:
        words = _words(name)
        if words & (_MONEY | _TIME) and not words & {*_FLAG, "day", "income"}:
            found.add(name)
    return found


def is_plain_ratio(study: Study, alternatives: list[str], time: str, cost: str) -> bool:
    """Whether the ratio of a time taste to a cost taste is the whole value of time.

    It is so unless a term is curved, or another term reads the same amount.
    """
    money, duration = _money_reader(study), _time_reader(study)
    return all(
        reader.quantities(name, parameter, apart_from)[0].column is None
        for reader, parameter, apart_from in ((money, cost, ""), (duration, time, cost))
        for name in alternatives
        if parameter in study.utility(name)
    )


def _further_prices(
    reader: _Reader, alternative: str, parameter: str, found: list[Quantity], known: set[str]
) -> list[Quantity]:
    """Return the amounts of money in the term of a parameter other than the cost parameter.

    `found` has the alternative's amounts so far, and `known` the cost parameter's columns.
    """
    study, utility = reader.study, reader.study.utility(alternative)
    columns = set(reader.form(utility[parameter].tree).columns)
    counted = study.ingredients(*(utility[quantity.parameter] for quantity in found))
    if not columns or study.ingredients(utility[parameter]) & counted & (known | columns):
        return []
    if columns & known:  # in a wide row, that is another alternative's cost
        return [] if study.data.layout == "wide" else reader.quantities(alternative, parameter)
    discount = study.policy and study.policy.discount
    if discount and discount.alternative == alternative and discount.column in columns:
        return reader.quantities(alternative, parameter)
    names = [parameter, *columns]
    if any(map(reader.is_named, names)) and not any(
        _words(name) & _FLAG or not reader.is_possible(name) for name in names
    ):
        doubt = f"'{utility[parameter].text}', by its name"
        return [replace(q, doubt=doubt) for q in reader.quantities(alternative, parameter)]
    return []


def _words(name: str) -> set[str]:
    """Split a name such as `bus_fares` or `busFare` into words, with their singulars too."""
    found = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    return {*found, *(word.removesuffix("s") for word in found)}


def _constant(node: ast.expr) -> float:
    """The value of a product or a quotient of numbers. Anything else, such as a test, is one."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _constant(left) * _constant(right)
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            return _constant(left) / (_constant(right) or 1)
    return 1.0


def _is_sexagesimal(factor: float) -> bool:
    return any(math.isclose(abs(factor), 60.0**power) for power in (-2, -1, 1, 2))


def _has_logarithm(tree: ast.expr) -> bool:
    return any(isinstance(n, ast.Call) and ast.unparse(n.func) == "log" for n in ast.walk(tree))
