"""Expressions compiled to Spark columns. Users' text enters only as names and literals."""

import operator
from collections.abc import Callable
from datetime import date
from functools import reduce
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F

from glam_spark.engine.expr import DAY, NUMBER_WORDS, WHOLE, Expr

_TYPES = {"number": "double", "text": "string", "boolean": "boolean"}
_INFINITY = float("inf")


def named(name: str) -> Column:
    """The column with exactly this name, dots and all."""
    return F.col("`" + name.replace("`", "``") + "`")


def compiler() -> Callable[[Expr], Column]:
    """Return a function that compiles an expression to a column, building shared parts once."""
    done: dict[Expr, Column] = {}

    def build(e: Expr) -> Column:
        if e not in done:
            if e.op == "column":
                done[e] = named(e.value)
            elif e.op == "literal":
                done[e] = F.lit(None).cast(_TYPES[e.kind]) if e.value is None else F.lit(e.value)
            else:
                constant = () if e.value is None else (e.value,)
                done[e] = _OPERATIONS[e.op](*map(build, e.args), *constant)
        return done[e]

    return build


def _no_nan(function: Callable[..., Column]) -> Callable[..., Column]:
    """Wrap an operation so that a NaN result becomes null, since Spark ranks NaN above all."""
    return lambda *args: F.nanvl(function(*args), F.lit(None).cast("double"))


def _strict(function: Callable[..., Column]) -> Callable[..., Column]:
    return lambda *args: F.when(
        reduce(operator.and_, (a.isNotNull() for a in args)), function(*args)
    )


def _parse(text: Column) -> Column:
    # Java would read '5d' and '5f' as numbers, so the last character must be a digit or a point.
    words = F.create_map(*(F.lit(part) for pair in NUMBER_WORDS.items() for part in pair))
    decimal = F.substring(text, -1, 1).between(".", "9")
    return F.when(decimal, text.try_cast("double")).otherwise(
        F.try_element_at(words, F.lower(text))
    )


def _respell(text: Column, names: tuple[str, ...]) -> Column:
    if not names:
        return text
    proper = F.map_from_arrays(F.lit([name.lower() for name in names]), F.lit(list(names)))
    return F.when(text.isin(*names), text).otherwise(
        F.coalesce(F.try_element_at(proper, F.lower(text)), text)
    )


def _rename(text: Column, pairs: tuple[tuple[str, str], ...]) -> Column:
    names = F.map_from_arrays(*(F.lit(list(side)) for side in zip(*pairs, strict=True)))
    return F.coalesce(F.try_element_at(names, text), text)


def _extract(text: Column, pattern: str) -> Column:
    return F.nullif(F.regexp_extract(text, pattern, 1), F.lit(""))


def _remainder(a: Column, b: Column) -> Column:
    rest = F.try_mod(a, b)
    return F.when((rest != 0) & ((rest < 0) != (b < 0)), rest + b).otherwise(rest)


def _quotient(a: Column, b: Column) -> Column:
    return F.call_function("div", F.try_subtract(a, _remainder(a, b)), F.nullif(b, F.lit(0)))


def _clock(time: Column) -> Column:
    return F.timestamp_diff("MICROSECOND", _epoch(), time.try_cast("timestamp_ntz")) / 1e6


def _in_zone(time: Column, zone: str) -> Column:
    in_utc = F.timestamp_add("MICROSECOND", F.unix_micros(time), _epoch())
    return F.convert_timezone(F.lit("UTC"), F.lit(zone), in_utc)


def _calendar(seconds: Column, part: str) -> Column:
    time = F.timestamp_add("MICROSECOND", (seconds * 1e6).try_cast("long"), _epoch())
    if part == "date":
        return time.cast("date").cast("string")
    return getattr(F, part)(time).cast("double")


def _epoch() -> Column:
    return F.lit("1970-01-01").cast("timestamp_ntz")


def _format(x: Column) -> Column:
    whole = x.try_cast("long")
    digits = F.regexp_replace(F.format_string("%.9f", x), r"\.?0+$", "")
    return F.when(whole == x, whole.cast("string")).when(x.isNotNull(), digits)


def _round(towards: Callable[[Column], Column]) -> Callable[[Column], Column]:
    return lambda x: F.when(F.abs(x) < 2.0**52, towards(x).cast("double")).otherwise(x)


def _identifier(*keys: Column) -> Column:
    parts = []
    for key in keys:
        for special in "\\|":
            key = F.replace(key, F.lit(special), F.lit("\\" + special))
        parts += [key, F.lit("|")]
    return F.concat(*parts[:-1])


def _map(*args: Any) -> Column:
    *values, names = args
    whole = F.create_map(*(p for n, v in zip(names, values, strict=True) for p in (F.lit(n), v)))
    # Spark interprets map_filter, slowly, so it is skipped for maps with no missing value.
    complete = reduce(operator.and_, (value.isNotNull() for value in values))
    return F.when(complete, whole).otherwise(F.map_filter(whole, lambda _, v: v.isNotNull()))


_OPERATIONS: dict[str, Callable[..., Column]] = {
    "add": _no_nan(operator.add),
    "subtract": _no_nan(operator.sub),
    "multiply": _no_nan(operator.mul),
    "divide": _no_nan(F.try_divide),
    "power": _no_nan(F.pow),
    "sqrt": _no_nan(F.sqrt),
    "sin": _no_nan(F.sin),
    "cos": _no_nan(F.cos),
    "to_number": _no_nan(lambda a: a.cast("double")),
    "checked": lambda a: a,
    "asin": _no_nan(F.asin),
    "rename": _rename,
    "extract": _extract,
    "captured": lambda a, pattern: F.regexp_extract(a, pattern, 1).try_cast("double"),
    "parse_integer": lambda a: _extract(a, WHOLE).try_cast("long"),
    "to_integer": lambda a: a.cast("long"),
    "quotient": _quotient,
    "difference": F.try_subtract,
    "remainder": _remainder,
    "clock": _clock,
    "epoch": lambda a: F.unix_micros(a) / 1e6,
    "in_zone": _in_zone,
    "calendar": _calendar,
    "among_numbers": lambda a, values: F.coalesce(a.isin(*values), F.lit(False)),
    "only_if": F.when,
    "abs": F.abs,
    "exp": F.exp,
    "log": F.log,
    "floor": _round(F.floor),
    "ceil": _round(F.ceil),
    "min": _strict(F.least),
    "max": _strict(F.greatest),
    "not_finite": lambda a: ~F.coalesce(F.abs(a) < _INFINITY, F.lit(False)),
    "to_text": lambda a: a.cast("string"),
    "parse": _parse,
    "format": _format,
    "trim": lambda a: F.nullif(F.trim(a), F.lit("")),
    "respell": _respell,
    "lower": F.lower,
    "contains": lambda a, part: a.contains(part),
    "matches": lambda a, pattern: a.rlike(pattern),
    "strip": lambda a, characters: F.nullif(F.btrim(a, F.lit(characters)), F.lit("")),
    "translate": lambda a, pair: F.translate(a, *pair),
    "replace": lambda a, pair: F.replace(a, *map(F.lit, pair)),
    "day": lambda a: F.regexp_replace(a, DAY, "$1-$2-$3"),
    "on_days": lambda a, days: a.cast("date").isin(*map(date.fromisoformat, days)),
    "equal": operator.eq,
    "less": operator.lt,
    "less_equal": operator.le,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "is_null": F.isnull,
    "among": lambda a, names: F.coalesce(a.isin(*names), F.lit(False)),
    "choose": lambda test, then, otherwise: F.when(test, then).otherwise(otherwise),
    "coalesce": F.coalesce,
    "either": F.coalesce,
    "identifier": _identifier,
    "map": _map,
    "entry": lambda a, name: F.try_element_at(a, F.lit(name)),
}
