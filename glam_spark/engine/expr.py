"""Typed column expressions, which each kind of table compiles for itself.

Missing values follow SQL: they spread through arithmetic and comparisons, and `and` and `or` use
three-valued logic. NaN is missing. So is a division by zero, or the logarithm of zero or less.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Any, Literal

# A table's columns may be of any kind; operations work on number, text and boolean.
Kind = Literal["number", "text", "boolean", "integer", "float", "date", "other"]
Comparison = Literal["equal", "less", "less_equal"]


# These patterns mean the same to Python, Java and RE2.
DECIMAL = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
WHOLE = r"^([-+]?[0-9]+)(?:\.0*)?$"
DAY = r"^\s*(\d{4})-?(\d\d)-?(\d\d)(?:[T ].*)?$"

MISSING_WORDS = ("na", "n/a", "#n/a", "nan", "null")
NUMBER_WORDS = {
    "true": 1.0,
    "false": 0.0,
    **{sign + word: float(sign + word) for sign in ("", "-") for word in ("inf", "infinity")},
}


@dataclass(frozen=True)
class Expr:
    """An operation on other expressions. `value` is its constant, if it has one."""

    op: str
    kind: Kind
    args: tuple["Expr", ...] = ()
    value: Any = None

    @cached_property
    def _hash(self) -> int:
        return hash((self.op, self.kind, self.args, self.value))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return Expr, (self.op, self.kind, self.args, self.value)  # hashes differ by process

    def __add__(self, other: "Operand") -> "Expr":
        return calculate("add", self, other)

    def __sub__(self, other: "Operand") -> "Expr":
        return calculate("subtract", self, other)

    def __mul__(self, other: "Operand") -> "Expr":
        other = number(other)
        if ONE in (self, other):
            return number(other if self == ONE else self)
        return calculate("multiply", self, other)

    def __truediv__(self, other: "Operand") -> "Expr":
        return calculate("divide", self, other)

    def __lt__(self, other: "Operand") -> "Expr":
        return compare("less", number(self), number(other))

    def __gt__(self, other: "Operand") -> "Expr":
        return compare("less", number(other), number(self))

    def __and__(self, other: "Expr") -> "Expr":
        return _logic("and", self, other, neutral=TRUE)

    def __or__(self, other: "Expr") -> "Expr":
        return _logic("or", self, other, neutral=FALSE)

    def __invert__(self) -> "Expr":
        if self in (TRUE, FALSE):
            return literal(not self.value)
        return Expr("not", "boolean", (condition(self),))


Operand = Expr | float | str | bool


def column(name: str, kind: Kind) -> Expr:
    return Expr("column", kind, value=name)


def literal(value: Operand) -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, bool | str):
        return Expr("literal", "text" if isinstance(value, str) else "boolean", value=value)
    return Expr("literal", "number", value=float(value))


def null(kind: Kind) -> Expr:
    return Expr("literal", kind)


ONE, TRUE, FALSE = literal(1), literal(True), literal(False)


def number(value: Operand) -> Expr:
    """Convert a value to a number. Text that is no number becomes missing; see `unreadable`."""
    e = literal(value)
    if e.kind == "number":
        return e
    if e.op == "literal" and e.kind == "boolean":
        return literal(float(e.value))
    if e.kind in ("text", "date"):
        return Expr("parse", "number", (text(e),))
    return Expr("to_number", "number", (e,))


def text(value: Operand) -> Expr:
    """Convert a value to trimmed text, a blank being missing.

    Numbers lose trailing zeros, so that 2.0 is '2'.
    """
    e = literal(value)
    if e.kind == "text":
        return Expr("trim", "text", (e,)) if e.op == "column" else e
    if e.kind in ("number", "float"):
        return Expr("format", "text", (number(e),))
    if e.kind == "boolean":
        return choose(e, "True", choose(~e, "False", null("text")))
    return Expr("to_text", "text", (e,))


def condition(e: Expr) -> Expr:
    """Convert a value to true or false. A number is true unless it is zero."""
    return e if e.kind == "boolean" else ~compare("equal", number(e), literal(0))


def calculate(op: str, *args: Operand) -> Expr:
    return Expr(op, "number", tuple(map(number, args)))


def compare(op: Comparison, left: Expr, right: Expr) -> Expr:
    return Expr(op, "boolean", (left, right))


def among(e: Expr, names: Iterable[str]) -> Expr:
    """Whether text is one of `names`; false where it is missing."""
    names = tuple(names)
    return Expr("among", "boolean", (e,), names) if names else FALSE


def respelt(e: Expr, names: Iterable[str]) -> Expr:
    """Replace text by the one of `names` that differs from it only in letter case.

    Text that matches none of them, or several, stays as it is.
    """
    names = tuple(names)
    counts = Counter(name.lower() for name in names)
    return Expr("respell", "text", (e,), tuple(name for name in names if counts[name.lower()] == 1))


def renamed(e: Expr, names: Mapping[str, str]) -> Expr:
    """Replace text by the name that `names` maps it to, leaving other text as it is."""
    return Expr("rename", "text", (e,), tuple(names.items())) if names else e


def extracted(e: Expr, pattern: str) -> Expr:
    """Return what a regular expression's first group matches in text; missing if nothing."""
    return Expr("extract", "text", (e,), pattern)


def code(e: Expr) -> Expr:
    """Convert a value to text, in which a whole number such as 1.0 is written 1."""
    written = text(e)
    if e.kind != "text":
        return written
    whole = choose(contains(written, "."), extracted(written, WHOLE), null("text"))
    return coalesce(whole, written)


def integer(value: Expr | int) -> Expr:
    """Convert a value to an exact 64-bit integer; missing unless it is a whole number that fits."""
    if isinstance(value, int):
        return Expr("parse_integer", "integer", (literal(str(value)),))
    if value.kind == "integer":
        return Expr("to_integer", "integer", (value,))
    return Expr("parse_integer", "integer", (text(value),))


def exactly(op: Literal["difference", "quotient", "remainder"], left: Expr, right: Expr) -> Expr:
    """Do exact arithmetic on two integers, as Python does; missing if the result overflows."""
    return Expr(op, "integer", (left, right))


def among_numbers(e: Expr, values: Iterable[float]) -> Expr:
    """Whether a number is one of some whole numbers other than zero; false where it is missing."""
    return Expr("among_numbers", "boolean", (number(e),), tuple(map(float, values)))


def least_positive(values: Iterable[float]) -> float:
    """Return the least positive value. `among_numbers` skips numbers between -1 and that."""
    return min((value for value in values if value > 0), default=float("inf"))


def only_if(test: Expr, e: Expr) -> Expr:
    """Keep a value of any kind where `test` holds, and make it missing elsewhere."""
    return Expr("only_if", e.kind, (test, e))


def contains(e: Expr, part: str) -> Expr:
    return Expr("contains", "boolean", (e,), part)


def matches(e: Expr, pattern: str) -> Expr:
    """Whether text contains a match of a pattern, which must mean the same to Java and RE2."""
    return Expr("matches", "boolean", (e,), pattern)


def stripped(e: Expr, characters: str) -> Expr:
    """Remove any of these characters from both ends of text, a blank result being missing."""
    return Expr("strip", "text", (e,), characters)


def translated(e: Expr, old: str, new: str) -> Expr:
    """Change each character of `old` in text to its match in `new`, or remove it if it has none."""
    return Expr("translate", "text", (e,), (old, new))


def replaced(e: Expr, old: str, new: str) -> Expr:
    return Expr("replace", "text", (e,), (old, new))


def day_of(e: Expr) -> Expr:
    """Write a date or a time of any kind as text like 2026-01-31; other values keep their text."""
    return Expr("day", "text", (text(e),))


def on_days(e: Expr, days: Iterable[str]) -> Expr:
    """Whether a date or a time falls on one of `days`, which are written like 2026-01-31."""
    if e.kind == "date":  # compared as dates, so that Spark can skip files
        return Expr("on_days", "boolean", (e,), tuple(days))
    return among(day_of(e), days)


def is_null(e: Expr) -> Expr:
    return literal(e.value is None) if e.op == "literal" else Expr("is_null", "boolean", (e,))


def among_words(e: Expr, words: Iterable[str]) -> Expr:
    """Whether text is one of these lower-case words, in any case."""
    return among(Expr("lower", "text", (text(e),)), words)


def missing(e: Expr) -> Expr:
    """Whether there is no value: null, NaN, blank, or a word such as NA."""
    if e.kind == "text":
        return is_null(text(e)) | among_words(e, MISSING_WORDS)
    return is_null(number(e) if e.kind == "float" else e)


def blank(e: Expr) -> Expr:
    """Whether a name or an id is absent. 'NA' is a name like any other."""
    return is_null(text(e)) if e.kind == "text" else missing(e)


def not_finite(e: Expr) -> Expr:
    return FALSE if e == ONE else Expr("not_finite", "boolean", (number(e),))


def checked(e: Expr) -> Expr:
    """Mark a number whose sum will be checked for NaN, so that an engine need not remove NaN."""
    return e if e.op == "literal" else Expr("checked", "number", (number(e),))


def unreadable(e: Expr) -> Expr:
    """Whether there is a value, but it is not a number."""
    return is_null(number(e)) & ~missing(e) if e.kind in ("text", "date") else FALSE


def holds(e: Expr) -> Expr:
    """Whether a condition is known to be true."""
    return e if e in (TRUE, FALSE) else coalesce(condition(e), False)


def choose(test: Expr, then: Operand, otherwise: Operand) -> Expr:
    """Take `then` where `test` holds, and `otherwise` where it fails or is missing."""
    then, otherwise = literal(then), literal(otherwise)
    if test in (TRUE, FALSE):
        return then if test.value else otherwise
    return Expr("choose", then.kind, (condition(test), then, otherwise))


def coalesce(*options: Operand) -> Expr:
    args = tuple(map(literal, options))
    return Expr("coalesce", args[0].kind, args) if len(args) > 1 else args[0]


def either(as_numbers: Expr, as_text: Expr) -> Expr:
    """Use a comparison made on numbers, or where that is missing, the same one made on text.

    This is the one place where text that cannot be read as a number is no fault.
    """
    return Expr("either", "boolean", (as_numbers, as_text))


def any_of(tests: Iterable[Expr]) -> Expr:
    return _balanced(list(tests) or [FALSE], Expr.__or__)


def total(terms: Iterable[Expr]) -> Expr:
    return _balanced([number(term) for term in terms] or [literal(0)], Expr.__add__)


def lookup(key: Expr, options: Mapping[str, Expr], otherwise: Expr) -> Expr:
    """Pick the option that the text `key` names, or `otherwise` if it names none."""
    return reduce(
        lambda rest, name: choose(among(key, [name]), options[name], rest), options, otherwise
    )


def identifier(keys: Sequence[Expr]) -> Expr:
    """Join texts by '|', escaping them so that different keys never give the same result."""
    return keys[0] if len(keys) == 1 else Expr("identifier", "text", tuple(keys))


def mapping(entries: Mapping[str, Expr]) -> Expr:
    """A map from names to values of one kind, leaving out those that are missing."""
    return Expr(
        "map", "other", tuple(entries.values()) or (null("number"),), tuple(entries) or ("",)
    )


def entry(e: Expr, name: str, kind: Kind) -> Expr:
    return Expr("entry", kind, (e,), name)


def parts_of(expressions: Iterable[Expr]) -> set[Expr]:
    """Return some expressions together with all their subexpressions."""
    waiting, found = list(expressions), set()
    while waiting:
        if (e := waiting.pop()) not in found:
            found.add(e)
            waiting += e.args
    return found


def expanded_size(expressions: Iterable[Expr]) -> int:
    """Count the operations of some expressions, with a shared part counted at each of its uses."""

    @cache
    def size(e: Expr) -> int:
        return 1 + sum(map(size, e.args))

    return sum(map(size, expressions))


def rewritten(e: Expr, known: Mapping[Expr, Expr]) -> Expr | None:
    """Rewrite an expression with the `known` replacements for its parts.

    The result is None if it would still need a column that has no replacement.
    """
    if e in known or e.op == "column":
        return known.get(e)
    args = [rewritten(arg, known) for arg in e.args]
    return None if None in args else Expr(e.op, e.kind, tuple(filter(None, args)), e.value)


def _logic(op: str, left: Expr, right: Expr, neutral: Expr) -> Expr:
    left, right = condition(left), condition(right)
    if ~neutral in (left, right):
        return ~neutral
    if neutral in (left, right):
        return right if left == neutral else left
    return Expr(op, "boolean", (left, right))


def _balanced(items: list[Expr], combine: Any) -> Expr:
    """Combine expressions pairwise into a shallow tree, since the compilers recurse over it."""
    half = len(items) // 2
    if not half:
        return items[0]
    return combine(_balanced(items[:half], combine), _balanced(items[half:], combine))
