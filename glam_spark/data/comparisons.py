"""Comparisons between values, which allow for times, durations, labels and ordered levels."""

import ast
import re

from glam_spark.data import times
from glam_spark.data.values import Value, alike
from glam_spark.engine import expr as x
from glam_spark.engine.expr import DECIMAL, WHOLE, Expr
from glam_spark.errors import InputError, suggest


def compared(left: Value, op: ast.cmpop, right: Value) -> Expr:
    """Build the expression for one comparison: `==`, `!=`, `<`, `<=`, `>` or `>=`."""
    if isinstance(op, ast.NotEq):
        return ~compared(left, ast.Eq(), right)
    if isinstance(op, ast.Gt | ast.GtE):
        return compared(right, ast.Lt() if isinstance(op, ast.Gt) else ast.LtE(), left)
    kinds: dict[type, x.Comparison] = {ast.Eq: "equal", ast.Lt: "less", ast.LtE: "less_equal"}
    how, left, right = kinds[type(op)], _typed_like(left, right), _typed_like(right, left)
    if left.meaning.seconds or right.meaning.seconds:
        return x.compare(how, _duration(left), _duration(right))
    if any(value.expr.kind == "date" for value in (left, right)):
        return x.compare(how, *_moments(left, right))
    if how != "equal" and (ranks := _ranks(left, right)):
        return x.compare(how, *ranks)
    plain = x.compare(how, *alike(left, right))
    if any(times.is_stamp(value.constant) for value in (left, right)):  # a CSV file's times
        moments = (times.of_stamp(x.text(value.expr)) for value in (left, right))
        return x.either(x.compare(how, *moments), plain)
    if any(times.has_zone(value.constant) for value in (left, right)):
        return x.either(x.compare(how, *_moments(left, right)), plain)
    if any(times.is_time_of_day(value.constant) for value in (left, right)):
        moments = (times.since_midnight(x.text(value.expr)) for value in (left, right))
        return x.either(x.compare(how, *moments), plain)
    if how == "equal" and (left.is_text or right.is_text):
        return plain | _same_codes(left, right)
    if how == "equal" and left.column and right.column:
        return _same_columns(left, right, plain)
    if left.exact and right.exact and not (left.is_text or right.is_text):
        exact = x.coalesce(x.compare(how, left.exact, right.exact), plain)
        return x.choose(left.is_large, exact, plain)
    return plain


def _typed_like(value: Value, other: Value) -> Value:
    """Convert a quoted constant to the type or the label of the column that it is compared with."""
    text, labels = value.constant, other.meaning.labels
    if not isinstance(text, str) or not other.column:
        return value
    if other.expr.kind == "boolean":
        if text.lower() not in ("true", "false", "1", "0"):
            raise InputError(f"'{other.column}' holds True and False, and is never '{text}'")
        return Value.of_constant(text.lower() in ("true", "1"))
    if labels and text not in labels.values():
        spellings = {label.lower(): label for label in labels.values()}
        if text.lower() in spellings:
            return Value.of_constant(spellings[text.lower()])
        if other.expr.kind != "text" and not re.match(DECIMAL, text):
            raise InputError(
                f"'{other.column}' has no label '{text}': {suggest(text, labels.values())}"
            )
    if other.expr.kind in ("integer", "float") and text not in labels.values():
        if whole := re.match(WHOLE, text):
            return Value.of_constant(int(whole[1]))
        if re.match(DECIMAL, text):
            return Value.of_constant(float(text))
    return value


def _duration(value: Value) -> Expr:
    if value.meaning.seconds or isinstance(value.constant, str) or value.constant == 0:
        return times.on_the_clock(value) if value.constant != 0 else x.literal(0)
    raise InputError(
        'a duration is no number; compare it with one such as "30min", or write minutes(column)'
    )


def _moments(left: Value, right: Value) -> list[Expr]:
    """Put two times on one scale of seconds. One that names no zone is by the local clock."""
    if left.constant is None and right.constant is None:
        return [times.elapsed(left), times.elapsed(right)]
    constant, other = (left, right) if right.constant is None else (right, left)
    if not isinstance(constant.constant, str):
        raise InputError(f"a date or a time is no number; quote {constant.constant}: {times.FORMS}")
    if times.is_time_of_day(constant.constant) and other.is_dated:
        raise InputError(f"'{constant.constant}' has no date; compare hour(column) with a number")
    found = [times.on_the_clock(constant), times.on_the_clock(other)]
    if times.has_zone(constant.constant):
        found = [x.literal(times.constant_in_utc(constant.constant)), times.elapsed(other)]
    return found if constant is left else found[::-1]


def _ranks(left: Value, right: Value) -> list[Expr] | None:
    """Return each side's rank among the levels, or None if the sides have no order of levels.

    A labelled column that is compared with one of its labels goes by the codes.
    """
    labelled, other = (left, right) if left.meaning.labels else (right, left)
    codes = [code for code, label in labelled.meaning.labels.items() if label == other.constant]
    if len(codes) == 1 and re.match(DECIMAL, codes[0]):
        return [
            x.number(v.expr) if v is labelled else x.literal(float(codes[0])) for v in (left, right)
        ]
    order = left.meaning.order or right.meaning.order
    if not order:
        return None
    places = {level: str(place) for place, level in enumerate(order)}
    found = []
    for value in (left, right):
        if value.meaning.order == order:
            found.append(x.number(x.renamed(x.text(value.expr), places)))
        elif value.constant is not None and _level(value) in order:
            found.append(x.literal(order.index(_level(value))))
        elif value.meaning.order:
            raise InputError(f"'{left.column}' and '{right.column}' have different levels")
        elif not all(re.match(DECIMAL, level) for level in order):
            raise InputError(
                f"{left.column or right.column} is ordered, so compare it with one of its levels: "
                f"{suggest(_level(value), order)}"
            )
    return found if len(found) == 2 else None


def _level(value: Value) -> str:
    return str(value.constant if value.constant is not None else "").removesuffix(".0")


def _same_codes(left: Value, right: Value) -> Expr:
    """Test whether a column equals a quoted code, or "true" or "false" in any letter case."""
    constant, other = (left, right) if right.constant is None else (right, left)
    text = str(constant.constant).lower()
    if text in ("true", "false") and other.expr.kind == "text":
        return x.among_words(other.expr, [text])
    is_whole = other.expr.op == "column" and re.fullmatch(r"-?\d+", text)
    if not (left.meaning.labels or right.meaning.labels or is_whole):
        return x.FALSE
    return x.compare("equal", x.code(left.expr), x.code(right.expr))


def _same_columns(left: Value, right: Value, as_numbers: Expr) -> Expr:
    """Test two columns for equality, as numbers if both hold numbers and otherwise as text."""
    spelt = x.compare("equal", x.text(left.expr), x.text(right.expr))
    if left.is_id or right.is_id:
        return spelt
    digits = x.compare("equal", x.code(left.expr), x.code(right.expr))
    if left.exact and right.exact:
        as_numbers = x.choose(left.is_large, digits, as_numbers)
    return x.either(as_numbers, spelt)
