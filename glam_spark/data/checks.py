"""Checks on the data's rows, with messages that count the failures and give examples.

A job evaluates the checks in the same pass as its own work. The data is read again, for the counts
and the examples, only if one has failed.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from glam_spark.data.scope import read_as_numbers
from glam_spark.data.times import FORMS
from glam_spark.engine import expr as x
from glam_spark.engine.base import MALFORMED
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, counted
from glam_spark.study.expression import quoted
from glam_spark.study.schema import Study

_EXAMPLES = 3


@dataclass(frozen=True)
class Check:
    """A test that bad rows meet, with the words for the problem and for its remedy."""

    fails: Expr
    problem: str  # completes "3 rows with ..."
    mend: str | Callable[[list[str]], str]  # the remedy, or a function of the `shown` values
    shown: Expr | None = None  # a value to quote beside each example


@dataclass(frozen=True)
class Checks:
    """The checks on a table's rows. `label` identifies a row in the examples."""

    table: Table
    name: str
    label: Expr
    checks: Sequence[Check]

    @property
    def failing(self) -> Expr:
        """Whether a row fails any check."""
        return x.holds(x.any_of(check.fails for check in self.checks))

    def error(self) -> InputError:
        lines = self.lines() or ["some values are too large to be added up; rescale them"]
        return InputError("\n  ".join([f"{self.name} cannot be used:", *lines]))

    def lines(self) -> list[str]:
        """Describe each failed check, with a count of rows and examples.

        A row counts only under the first check that it fails.
        """
        checks = [check for check in self.checks if check.fails != x.FALSE]
        if not checks:
            return []
        first = x.coalesce(*(x.choose(c.fails, i, x.null("number")) for i, c in enumerate(checks)))
        shown = {f"shown{i}": x.text(c.shown) for i, c in enumerate(checks) if c.shown}
        rows = self.table.where(self.failing).select({"check": first, "id": self.label, **shown})
        rows = rows.cache()
        counts = rows.group(rows.pick(["check"]), {"rows": ("sum", x.ONE)}).collect().to_pylist()
        lines = []
        for found in sorted(counts, key=lambda row: row["check"]):
            i = int(found["check"])
            failed = rows.where(x.compare("equal", rows["check"], x.literal(i)))
            examples = dict.fromkeys(
                _example(row["id"], row.get(f"shown{i}")) for row in failed.collect(100).to_pylist()
            )
            if not isinstance(mend := checks[i].mend, str):
                values = failed.group(failed.pick([f"shown{i}"]), {}).collect(50)[0]
                mend = mend(values.drop_null().to_pylist())
            lines.append(
                f"{counted(found['rows'], 'row')} with {checks[i].problem}, such as "
                f"{', '.join(sorted(examples)[:_EXAMPLES])}; {mend}"
            )
        rows.release()
        return lines


def no_rows(study: Study, name: str) -> InputError:
    if study.data.where:
        return InputError(f"data.where: 0 rows of {name} meet '{study.data.where.text}'; loosen it")
    return InputError(f"{name} has 0 rows")


def _example(label: str | None, value: str | None) -> str:
    return (label or "(no id)") + ("" if value is None else f" ('{value[:60]}')")


def row_label(keys: Sequence[Expr]) -> Expr:
    return x.identifier([x.coalesce(x.text(key), "(blank)") for key in keys])


def legibility(table: Table, numbers: Iterable[Expr], texts: Iterable[Expr]) -> list[Check]:
    """Make the checks that a file was read properly.

    Lines must have the header's number of fields, and the columns that `numbers` read must hold
    numbers. In a text file, `texts` must be decoded, and must not mark a row of totals.
    """
    checks = []
    if MALFORMED in table.schema.names:
        line = table[MALFORMED]
        mend = "give every line the header's fields, quoting values that hold the separator"
        checks.append(Check(~x.is_null(line), "too many or too few fields", mend, line))
        for column in (e for e in texts if e.op == "column" and e.kind == "text"):
            problem = f"bytes that are not UTF-8 in column '{column.value}'"
            mend = "set files.encoding, such as to windows-1252"
            checks.append(Check(x.contains(column, "\ufffd"), problem, mend, column))
            totals = x.among_words(column, ("total", "totals", "grand total"))
            mend = "a row of totals would be counted twice, so leave it out with data.where"
            checks.append(Check(totals, f"a total in column '{column.value}'", mend, column))
    for column in read_as_numbers(*numbers):
        mend = (
            "write numbers like 1234.5, or set files.decimal; to use a column as text, compare it "
            f"with a quoted value; for times, use minutes({quoted(column.value)} - START) or "
            f"hour({quoted(column.value)}); name a word for no value in data.missing"
        )
        problem = f"text in the number column '{column.value}'"
        checks.append(Check(x.unreadable(column), problem, mend, column))
    return checks


def legible_times(times: Mapping[Expr, Expr]) -> list[Check]:
    """Make the checks that the columns read as times hold times. `times` maps each to seconds."""
    return [
        Check(
            x.is_null(seconds) & ~x.missing(column), f"no time in '{column.value}'", FORMS, column
        )
        for column, seconds in times.items()
    ]


def finite(value: Expr, what: str, needed: Expr = x.TRUE, mend: str = "") -> Check:
    mend = f"supply the value, or leave such rows out with data.where{mend}"
    return Check(x.not_finite(value) & needed, f"a missing, NaN or infinite {what}", mend)


def not_negative(value: Expr, what: str, mend: str = "") -> list[Check]:
    if value == x.ONE:
        return []
    return [
        finite(value, what, mend=mend),
        Check(value < 0, f"a negative {what}", "correct it", value),
    ]
