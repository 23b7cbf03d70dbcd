"""Codes such as -999 that stand for no value: those that a study names, and any that it missed."""

import ast
import re
from collections.abc import Collection, Mapping

import pyarrow as pa

from glam_spark.data.column_types import in_32_bits
from glam_spark.data.scope import Scope, folded
from glam_spark.engine import expr as x
from glam_spark.engine.expr import DECIMAL, Expr
from glam_spark.engine.table import Table, Totals
from glam_spark.errors import counted
from glam_spark.study.expression import columns_in
from glam_spark.study.fields import EVERY
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

_NINES = [10**digits - 1 for digits in range(3, 10)]
_HIGH = [nines - less for nines in _NINES for less in range(3)]  # such as 997, 998 and 999
_USUAL = (-1, -7, -8, -9, -77, -88, -97, -98, -99, -888, *(-n for n in _HIGH), *_HIGH)
_APART = 2  # how many times the greatest of a column's other values a code must be


def without_codes(table: Table, scope: Scope, study: Study, columns: Collection[str]) -> Table:
    """Apply `data.missing` to some of a table's columns. `*` passes over ids and names."""
    given = study.data.missing
    if not given:
        return table
    identifying = set(map(scope.spelling, study.identifying_columns))
    read = set(map(scope.spelling, study.columns))
    own = {scope.spelling(name): codes for name, codes in given.items() if name != EVERY}
    changed = {}
    for name in (column for column in columns if column in read):
        codes = own.get(name, [] if name in identifying else given.get(EVERY, []))
        if codes and table[name].kind in ("text", "integer", "float"):
            labels = scope.meaning(name).labels
            codes = [*codes, *(code for code, label in labels.items() if label in codes)]
            is_single = table.schema.field(name).type == pa.float32()
            changed[name] = x.only_if(~_is_among(table[name], codes, is_single), table[name])
    return table.extend(changed) if changed else table


def _is_among(column: Expr, codes: list[str], is_single: bool) -> Expr:
    numbers = [float(code) for code in codes if re.match(DECIMAL, code)]
    as_numbers = (
        x.compare("equal", x.number(column), x.literal(in_32_bits(number) if is_single else number))
        for number in numbers
    )
    as_text = x.among(x.text(column), codes) if column.kind == "text" else x.FALSE
    return x.holds(x.any_of([*as_numbers, as_text]))


def read_as_amounts(root: Expr) -> list[Expr]:
    """The columns that a value reads as numbers, other than to test them for equality."""
    found, seen, waiting = [], set(), [root]
    while waiting:
        e = waiting.pop()
        if e in seen or e.op in ("equal", "either", "is_null", "clock", "extract"):
            continue
        seen.add(e)
        source = e.args[0] if e.op in ("to_number", "parse") else e
        source = source.args[0] if source.op == "trim" else source
        if source is not e and source.op == "column" and source.kind != "boolean":
            found.append(source)
        waiting += e.args
    return sorted(found, key=lambda e: e.value)


class Suspects:
    """Looks for codes such as -999 that `data.missing` does not name, and warns of them.

    `needed` maps each column that terms read as a number to the test of whether a row needs it.
    `counts` are the columns of counts or shares.
    """

    def __init__(
        self, needed: Mapping[Expr, Expr], study: Study, counts: Collection[Expr] = ()
    ) -> None:
        self._needed, self._handled = {**dict.fromkeys(counts, x.TRUE), **needed}, _handled(study)
        # Trips and counts are so many that some real value is always 99, and looking into it
        # would cost a further pass. So 97 to 99 are not suspected there.
        usual = _USUAL if study.aggregate else (*_USUAL, 97, 98, 99)
        self._codes = dict.fromkeys(counts, tuple(code for code in _HIGH if code > 999))
        self._codes |= dict.fromkeys(needed, usual)

    @property
    def found(self) -> Expr:
        """Whether a row holds a usual code for no value, which may still be a real value."""
        return x.any_of(x.among_numbers(column, codes) for column, codes in self._codes.items())

    def warnings(self, table: Table) -> list[JobWarning]:
        """Warn of each column in which a usual code lies far from all the other values."""
        totals: dict[str, tuple[str, Expr]] = {}
        for n, (column, needed) in enumerate(self._needed.items()):
            value, is_code = x.number(column), x.among_numbers(column, self._codes[column])
            others = x.choose(needed & ~is_code, value, x.null("number"))
            totals |= {f"{how}{n}": (how, others) for how in ("min", "max")}
            totals[f"codes{n}"] = ("sum", x.number(x.holds(needed & is_code)))
        checked: Totals = totals  # type: ignore[assignment]
        sums = table.group({}, checked).collect().to_pylist()[0] if totals else {}
        found = []
        for n, (column, needed) in enumerate(self._needed.items()):
            low, high = sums[f"min{n}"], sums[f"max{n}"]
            if not sums[f"codes{n}"] or low is None:
                continue
            apart = [
                code
                for code in self._codes[column]
                if _is_apart(code, low, high)
                and (folded(column.value), code > 0) not in self._handled
            ]
            if not apart:
                continue
            rows = table.where(needed & x.among_numbers(column, apart))
            counts = rows.group({"code": x.number(column)}, {"rows": ("sum", x.ONE)}).collect()
            if len(counts):
                codes = ", ".join(f"{code:.0f}" for code in sorted(counts["code"].to_pylist()))
                text = (
                    f"'{column.value}' is {codes} in "
                    f"{counted(sum(counts['rows'].to_pylist()), 'row')}"
                    f", and else from {low:g} to {high:g}; that was taken as a real value. If it "
                    f"stands for none, write under data `missing: {{{column.value}: [{codes}]}}`, "
                    "and deal with those rows in `where`, `available` or coalesce()"
                )
                found.append(JobWarning("unnamed_code", text))
        return found


def _is_apart(code: float, low: float, high: float) -> bool:
    if code > 0:
        return code > _APART * max(high, -low)
    if code == -1:  # a column of only -1, 0 and 1 is effects coding
        return low >= 0 and high > 1
    return low >= 0 or code < _APART * min(low, -high)


def _handled(study: Study) -> set[tuple[str, bool]]:
    """Find the columns whose codes the study's expressions already deal with.

    Examples are `x if x >= 0 else 0`, `max(x, 0)` and `0 if x == 999 else x`. Each column comes
    with True if its high codes are dealt with, and with False if its negative ones are.
    """
    found = set()
    for expression in (*study.expressions, *study.data.derive.values()):
        for node in ast.walk(expression.tree):
            if isinstance(node, ast.IfExp):
                names = set(columns_in(node.test))
                names &= {*columns_in(node.body), *columns_in(node.orelse)}
                numbers = _numbers(node.test)
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "max":
                names = set(columns_in(node))
                numbers = [0 for argument in node.args if getattr(argument, "value", None) == 0]
            else:
                continue
            sides = {number > 0 for number in numbers if not 0 < number < 90}
            found |= {(folded(name), is_high) for name in names for is_high in sides}
    return found


def _numbers(node: ast.AST) -> list[float]:
    """The numbers that are written in an expression, with their signs."""
    match node:
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return [-number for number in _numbers(operand)]
        case ast.Constant(value=int() | float() as number):
            return [number]
    return [number for child in ast.iter_child_nodes(node) for number in _numbers(child)]
