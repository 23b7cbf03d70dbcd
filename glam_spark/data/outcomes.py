"""The three layouts: what a row says about which alternatives were offered and chosen."""

from dataclasses import dataclass, field

from glam_spark.data.alternatives import Naming, known_check
from glam_spark.data.checks import Check, not_negative
from glam_spark.data.scope import Scope
from glam_spark.engine import expr as x
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import Table
from glam_spark.study.data_sections import Data
from glam_spark.study.fields import EVERY, listed

SHARE_SLACK = 0.005  # shares this near a sum of one are taken as rounded, and rescaled
_EXACT = 1e-6
_ROUNDING = 1e-12  # the largest rounding error that subtracting shares can leave in place of zero


@dataclass(frozen=True)
class Slot:
    """One alternative that a row describes. A wide row has a slot for each."""

    alternative: Expr
    available: Expr
    count: Expr  # unweighted
    exists: Expr = x.TRUE


@dataclass(frozen=True)
class Outcomes:
    """What each row says was offered and chosen, as expressions, with their checks."""

    table: Table  # the rows, with any totals by case that the expressions below use
    slots: list[Slot]
    size: Expr  # the case's trips, unweighted
    checks: list[Check] = field(default_factory=list)
    rescaled: Expr = x.FALSE  # true on one row of each case whose shares were rescaled
    first: Expr = x.TRUE  # true on one row of each case
    notices: list[Check] = field(default_factory=list)  # warn of blanks that were read as zero


def availability(data: Data, scope: Scope, alternative: str) -> Expr:
    """Whether a row's case has this alternative."""
    rule = data.available.get(alternative, data.available.get(EVERY))
    if rule is None or alternative == data.outside:
        return x.TRUE
    return x.condition(scope.bind(rule, "data.available"))


def read_outcomes(
    naming: Naming, data: Data, scope: Scope, case: list[Expr], observed: bool
) -> Outcomes:
    """Read what was offered and chosen in any layout. Unless `observed`, every count is zero."""
    table, name = naming.table, naming.name
    inside = [name for name in naming.alternatives if name != data.outside]
    if data.layout == "wide":
        return _wide(naming, data, scope, inside, observed)
    rules = {n: availability(data, scope, n) for n in (*data.available, data.outside or EVERY)}
    available = x.lookup(
        name, {n: e for n, e in rules.items() if n != EVERY}, availability(data, scope, EVERY)
    )
    if data.layout == "trips" and observed:
        slot = Slot(name, available, x.ONE)
        checks = [known_check(name, naming.alternatives), *_offered([slot])]
        return Outcomes(table, [slot], x.ONE, checks)
    return _long(table, data, scope, Slot(name, available, x.literal(0)), inside, case, observed)


def _wide(naming: Naming, data: Data, scope: Scope, inside: list[str], observed: bool) -> Outcomes:
    offered = {name: availability(data, scope, name) for name in inside}
    checks, blanks = [], []
    if not observed:
        amounts = dict.fromkeys(inside, x.literal(0))
    elif data.choice:
        amounts = {name: x.number(x.among(naming.name, [name])) for name in inside}
        checks.append(known_check(naming.name, [*inside, *filter(None, [data.outside])]))
    else:
        key, amounts = "counts" if data.counts else "shares", {}
        for name, columns in (data.counts or data.shares or {}).items():
            found = _Amount.of(columns, f"data.{key}.{name}", offered[name], data, scope)
            amounts[name] = found.total
            checks += found.checks
            blanks.append(found.is_blank)
    slots = [Slot(x.literal(name), offered[name], amounts[name]) for name in inside]
    start = Outcomes(
        naming.table, slots, x.total(amounts.values()), checks, notices=_filled(blanks)
    )
    return _complete(start, data, scope, observed)


def _long(
    table: Table,
    data: Data,
    scope: Scope,
    slot: Slot,
    inside: list[str],
    case: list[Expr],
    observed: bool,
) -> Outcomes:
    checks, amount, blanks = [known_check(slot.alternative, inside)], slot.count, []
    if observed:
        key = "count" if data.count else "share" if data.share else "choice"
        column = getattr(data, key)
        found = _Amount.of(column, f"data.{key}", slot.available, data, scope)
        amount, blanks = found.total, [found.is_blank]
        checks += found.checks
        if data.choice:
            neither = (amount > 0) & (x.calculate("abs", amount - 1) > 0)
            checks.append(
                Check(
                    neither,
                    f"a value other than 0 or 1 in '{column}'",
                    "use data.count for counts",
                    amount,
                )
            )
    table = table.window(case, {"\x01sum": ("sum", amount), "\x01first": ("min", slot.alternative)})
    first = x.compare("equal", slot.alternative, table["\x01first"])
    total = x.number(table["\x01sum"])
    if observed and data.choice:
        wrong = (total > 1) if data.outside else (total > 1) | (total < 1)
        checks.append(
            Check(
                wrong & first,
                "a case that has no choice or several",
                "mark one row of each case with 1",
                total,
            )
        )
    start = Outcomes(
        table,
        [Slot(slot.alternative, slot.available, amount)],
        total,
        checks,
        first=first,
        notices=_filled(blanks),
    )
    return _complete(start, data, scope, observed)


def _complete(start: Outcomes, data: Data, scope: Scope, observed: bool) -> Outcomes:
    """Turn amounts, whose sum is `start.size`, into counts, and add the outside alternative."""
    total, checks, rescaled = start.size, [*start.checks, *_offered(start.slots)], x.FALSE
    size, scale, rest = total, x.ONE, x.literal(0)
    if observed and data.size:
        size = x.number(scope.bind(data.size, "data.size"))
        checks += not_negative(size, "size")
    if observed and data.choice:
        size, rest = x.ONE, x.ONE - total
    elif observed and (data.shares or data.share):
        size = size if data.size else x.ONE
        whole = x.calculate("max", total, 1) if data.outside else total
        fraction = whole if data.outside else x.choose(whole > 50, whole / 100, whole)
        miss = x.choose((size > 0) | (total > 0), x.calculate("abs", fraction - 1), 0)
        mend = (
            "name data.outside if the rest chose something else; shares are then fractions, or "
            "have a % sign"
        )
        checks.append(
            Check((miss > SHARE_SLACK) & start.first, "shares that do not sum to one", mend, total)
        )
        rescaled, scale = (miss > _EXACT) & start.first, x.coalesce(size / whole, 0)
        rest = x.choose(whole - total > _EXACT, (whole - total) * scale, 0)
    elif observed and data.outside:
        over = (total > size * (1 + _EXACT)) & start.first
        checks.append(
            Check(over, "counts that exceed data.size", "correct one or the other", total)
        )
        rest = x.choose(size - total > size * _ROUNDING, size - total, 0)
    slots = [Slot(s.alternative, s.available, s.count * scale) for s in start.slots]
    if data.outside:
        slots.append(Slot(x.literal(data.outside), x.TRUE, rest, exists=start.first))
    return Outcomes(start.table, slots, size, checks, rescaled, start.first, start.notices)


@dataclass(frozen=True)
class _Amount:
    """An alternative's count or share: the sum of one column or several."""

    total: Expr
    checks: list[Check]
    is_blank: Expr  # whether a blank in it was read as zero, where it was needed

    @classmethod
    def of(
        cls, columns: str | list[str], key: str, available: Expr, data: Data, scope: Scope
    ) -> "_Amount":
        noun, parts, checks, blanks = key.split(".")[1].removesuffix("s"), [], [], []
        mend = "" if data.choice else "; if a blank is zero, write under data `blank_counts: zero`"
        for name in listed(columns):
            column = scope.column(name, key)
            parts.append(_amount(column, available, data))
            if data.blank_counts == "zero":
                parts[-1] = x.choose(x.missing(column), 0, parts[-1])
                blanks.append(x.missing(column) & available)
            checks += not_negative(parts[-1], f"{noun} in column '{name}'", mend)
        return cls(x.total(parts), checks, x.any_of(blanks))


def _filled(blanks: list[Expr]) -> list[Check]:
    is_blank = x.any_of(blanks)
    mend = (
        "read as zero, as data.blank_counts asks; if any is not zero, supply it, or leave its case "
        "out with data.where"
    )
    notice = Check(is_blank, "a blank count", mend)
    return [] if is_blank == x.FALSE else [notice]


def _amount(column: Expr, available: Expr, data: Data) -> Expr:
    """A count or share, which may be left blank where the alternative is unavailable."""
    amount = x.number(column)
    if data.shares or data.share:
        # What a subtraction leaves has only a few binary digits, unlike a tiny share that is real.
        is_remainder = ~(x.calculate("floor", amount * 2.0**60) < amount * 2.0**60) | (amount < 0)
        amount = x.choose((x.calculate("abs", amount) < _ROUNDING) & is_remainder, 0, amount)
    return x.choose(available, amount, x.coalesce(amount, 0))


def _offered(slots: list[Slot]) -> list[Check]:
    def which(tests: list[Expr]) -> Expr:
        return x.coalesce(
            *(x.choose(t, s.alternative, x.null("text")) for t, s in zip(tests, slots, strict=True))
        )

    unknown = [x.is_null(slot.available) for slot in slots]
    refused = [~slot.available & (slot.count > 0) for slot in slots]
    return [
        Check(x.any_of(unknown), "a missing value in data.available", "supply it", which(unknown)),
        Check(
            x.any_of(refused),
            "a chosen but unavailable alternative",
            "correct the outcome or data.available",
            which(refused),
        ),
    ]
