"""A bound part of an expression, with what is known of it besides its numbers or its text."""

from dataclasses import dataclass

from glam_spark.engine import expr as x
from glam_spark.engine.expr import Expr
from glam_spark.engine.meanings import PLAIN, Meaning

_LARGE = 2**53  # from here on, floating point cannot tell neighbouring integers apart


@dataclass(frozen=True)
class Value:
    """An expression bound to a table, with what is known of its type and its origin."""

    expr: Expr
    meaning: Meaning = PLAIN
    constant: str | float | None = None
    column: str | None = None  # its name, if it is just a column
    is_id: bool = False  # whether it equals another column only if both are written alike
    exact: Expr | None = None  # as an integer, if it may be too long for floating point
    is_dated: bool = False  # whether its type is a date, with or without a time
    in_utc: Expr | None = None  # seconds since 1970, if it is a time that knows its zone

    @classmethod
    def of_constant(cls, value: str | float) -> "Value":
        is_long = isinstance(value, int) and abs(value) >= _LARGE
        return cls(
            x.literal(value), constant=value, exact=x.integer(int(value)) if is_long else None
        )

    @property
    def is_text(self) -> bool:
        """Whether the value is certainly text, unlike a CSV column, which may hold numbers."""
        return self.expr.kind == "text" and self.expr.op != "column"

    @property
    def is_large(self) -> Expr:
        return ~(x.calculate("abs", self.expr) < _LARGE)

    @property
    def named(self) -> Expr:
        """The value with its labels in place of its codes, if it has any."""
        labels = self.meaning.labels
        return x.renamed(x.code(self.expr), labels) if labels else self.expr


def alike(*values: Value) -> list[Expr]:
    """Convert values to one type: text if any is certainly text, and otherwise numbers."""
    if any(value.is_text for value in values):
        return [x.text(value.named) for value in values]
    return [x.number(value.expr) for value in values]


def one_of(options: list[Value], chosen: Expr) -> Value:
    """Wrap `chosen`, which picks among `options`, as a value that keeps any order they share."""
    order = max(value.meaning.order for value in options)
    is_ordered = all(value.meaning.order == order or value.constant in order for value in options)
    return Value(chosen, Meaning(order=order) if is_ordered else PLAIN)
