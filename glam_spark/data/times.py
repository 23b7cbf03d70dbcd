"""Dates, times and durations as seconds, whether they are typed as such or written as text."""

import re
from datetime import UTC, datetime

from glam_spark.data.values import Value
from glam_spark.engine import expr as x
from glam_spark.engine.expr import Expr
from glam_spark.errors import InputError

_DAY = 86_400
_STAMP = r"\d{4}-\d\d-\d\d(?:[T ]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?)?"
# Dates that exist in every year. One match is ten times as quick as working out their seconds.
_SURE_DAY = r"^[12]\d{3}-(?:(?:0[1-9]|1[0-2])-(?:0[1-9]|1\d|2[0-8])|(?:0[13-9]|1[0-2])-(?:29|30))$"
_OFFSET = r" ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)"
# The parts of a time of day or a duration, such as 8:30, 25:10:00 or 1 days 02:00:00.
_CLOCK = r"^(?:{}-?\d+) days?,? \+?)?{}\d+):{}[0-5]\d)(?::{}[0-5]\d(?:\.\d+)?))?$"
FORMS = "write dates and times like 2026-01-31, 2026-01-31 08:30:00 or 08:30"


def on_the_clock(value: Value) -> Expr:
    """Return a time as seconds since 1970 by the local clock.

    A time of day or a duration gives its own length in seconds.
    """
    if isinstance(value.constant, str):
        return x.literal(_of_constant(value.constant))
    if value.meaning.seconds:
        return x.number(value.expr) * value.meaning.seconds
    if value.meaning.zone:
        return _clock(Expr("in_zone", "date", (value.expr,), value.meaning.zone))
    if value.is_dated:
        return _clock(value.expr)
    text = x.text(value.expr)
    return x.coalesce(of_stamp(text), since_midnight(text))


def of_stamp(text: Expr) -> Expr:
    """Parse text that is a date, with or without a time, as seconds since 1970 by its own clock.

    The result is missing for any other text.
    """
    # The usual form comes first, since matching is far quicker than extracting.
    rarer = x.extracted(
        x.choose(x.matches(text, r"^\d{8}$"), x.day_of(text), text), f"^({_STAMP})(?:{_OFFSET})?$"
    )
    return _clock(x.choose(x.matches(text, f"^{_STAMP}$"), text, rarer))


def elapsed(value: Value) -> Expr:
    """Return a time as seconds since 1970, in UTC if its zone is known.

    A difference of two such times therefore allows for summer time.
    """
    if value.in_utc:
        return value.in_utc
    if value.expr.kind != "text" or value.constant is not None:
        return on_the_clock(value)
    text = x.text(value.expr)
    hours, minutes, sign = (
        _captured(text, pattern)
        for pattern in (r"[-+](\d\d):?(?:\d\d)?$", r"[-+]\d\d:?(\d\d)$", r"([-+]\d\d):?(?:\d\d)?$")
    )
    ahead = (hours * 3600 + x.coalesce(minutes, 0) * 60) * x.choose(sign < 0, -1, 1)
    has_offset = x.matches(text, r":\d\d(\.\d+)? ?[-+]\d\d(:?\d\d)?$")
    return on_the_clock(value) - x.choose(has_offset, ahead, 0)


def in_utc(column: Expr, has_zone: bool) -> Expr:
    """Seconds since 1970 of a typed time that has a zone, or that is known to be in UTC."""
    return Expr("epoch", "number", (column,)) if has_zone else _clock(column)


def part_of(seconds: Expr, part: str) -> Expr:
    """Extract one of TIME_PARTS from seconds since 1970.

    A date is text, and the weekdays run from 0 for Monday, as in pandas.
    """
    return Expr("calendar", "text" if part == "date" else "number", (seconds,), part)


def is_stamp(constant: object) -> bool:
    """Whether a constant is a whole date, with or without a time."""
    return isinstance(constant, str) and bool(re.fullmatch(_STAMP, constant))


def is_time_of_day(constant: object) -> bool:
    return isinstance(constant, str) and bool(re.fullmatch(r"\d\d?:[0-5]\d(:[0-5]\d)?", constant))


def has_zone(constant: object) -> bool:
    """Whether a constant is a date and a time with an offset from UTC."""
    return (
        isinstance(constant, str)
        and ":" in constant
        and bool(re.fullmatch(rf"{_STAMP}(?<=:\d\d)(\.\d+)?{_OFFSET}", constant))
    )


def like(constant: object, column: Value) -> Expr | None:
    """Make a number that is missing where a text column is not a time in a constant's form.

    Text without digits passes. If the constant is not a time, the result is None.
    """
    text = x.text(column.expr)
    if is_time_of_day(constant):
        found = since_midnight(text)
    elif is_stamp(constant) or has_zone(constant):
        found = of_stamp(text)
    else:
        return None
    found = x.choose(x.matches(text, "[0-9]"), found, 0)
    return found if is_time_of_day(constant) else x.choose(x.matches(text, _SURE_DAY), 0, found)


def constant_in_utc(text: str) -> float:
    return datetime.fromisoformat(re.sub(" ?UTC$", "Z", text)).astimezone(UTC).timestamp()


def _clock(stamp: Expr) -> Expr:
    return Expr("clock", "number", (stamp,))


def _captured(text: Expr, pattern: str) -> Expr:
    """The number that a pattern's first group finds."""
    return Expr("captured", "number", (text,), pattern)


def since_midnight(text: Expr) -> Expr:
    """The seconds of a time of day or a duration."""

    def part(n: int) -> Expr:
        groups = ("(" if i == n else "(?:" for i in range(4))
        return _captured(text, _CLOCK.format(*groups))

    return x.coalesce(part(0), 0) * _DAY + part(1) * 3600 + part(2) * 60 + x.coalesce(part(3), 0)


def _of_constant(text: str) -> float:
    """A date that may stop at its year or month, a time of day, or a duration such as 30min."""
    import pandas as pd

    try:
        if re.match(r"\d{4}($|-|\d{4}$)", text):
            return float(pd.Timestamp(text).tz_localize(None).timestamp())
        if re.search(r"\d:\d|\d ?[a-zA-Z]", text):
            whole = f"{text}:00" if re.fullmatch(r"\d+:\d\d", text) else text
            return float(pd.Timedelta(whole).total_seconds())
    except ValueError:
        pass
    raise InputError(f"'{text}' is no date, time or duration; {FORMS}, and durations like 30min")
