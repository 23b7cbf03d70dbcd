"""A user's table, read through a study: expressions for all that a row says, and their checks."""

from dataclasses import dataclass
from itertools import pairwise

from glam_spark.data.attributes import Attributes
from glam_spark.data.checks import Check, Checks, finite, legibility, not_negative, row_label
from glam_spark.data.outcomes import Outcomes, Slot, availability, read_outcomes
from glam_spark.data.scope import Scope
from glam_spark.engine import expr as x
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, suggest
from glam_spark.study.consistency import unknown_alternatives
from glam_spark.study.data_sections import Data
from glam_spark.study.expression import Expression
from glam_spark.study.fields import EVERY
from glam_spark.study.limits import ALTERNATIVES
from glam_spark.study.schema import Study


@dataclass(frozen=True)
class Rows:
    """Expressions over `table`: the rows that `where` keeps, with some totals by case."""

    kept: Table  # the same rows, without the totals
    table: Table
    attributes: Attributes
    outcomes: Outcomes
    keys: list[Expr]  # of the market, in the source's own types
    segment: Expr
    panel: Expr
    groupings: dict[str, Expr]  # as text; aggregated markets have theirs among the keys
    holdout: Expr
    weight: Expr
    own: dict[str, Expr]
    shared: dict[str, Expr]
    offered: dict[str, Expr]  # for trips: the availability of alternatives that have a rule
    checks: Checks

    def needs(self, slot: Slot, attribute: str) -> Expr:
        return _needs(slot, self.attributes.users[attribute], self.attributes.alternatives)


def read_rows(
    source: Table,
    study: Study,
    name: str,
    known: Attributes | None = None,
    skims: Table | None = None,
    names: list[str] | None = None,
) -> Rows:
    """Bind a study to its data; or, given the `known` attributes of a fit, to new markets.

    New markets have a row for each market, or for each market and alternative, and no outcomes.
    An attribute that only the `skims` have is left missing, for them to fill. `names` are the
    alternatives, where the source is only part of the data.
    """
    data, observed = study.data, known is None
    aggregating = observed and study.aggregate is not None
    scope = Scope(source.schema, name, data.derive, {*data.id, *study.keys})
    kept = x.TRUE
    if observed and data.where:
        kept = x.condition(scope.bind(data.where, "data.where"))
    table = filtered = source if kept == x.TRUE else source.where(x.coalesce(kept, True))

    segment = _segment(study, scope, observed)
    named = study.aggregate.by if study.aggregate else data.id
    keys = [scope.column(n, "aggregate.by" if study.aggregate else "data.id") for n in named]
    keys += [segment] if study.adds_segment_key else []
    ids = [scope.column(n, "data.id") for n in data.id] if aggregating else keys
    case = [x.text(key) for key in ids]
    attributes = known or Attributes.of(
        study, names or study.alternatives or _alternatives(table, study, scope)
    )
    alternatives = list(attributes.alternatives)

    def numbers(wanted: dict[str, Expression]) -> dict[str, Expr]:
        return {n: x.number(scope.bind(e, attributes.asked_by[n])) for n, e in wanted.items()}

    lender = Scope(skims.schema, "the skim table", data.derive) if skims else None
    lent = {
        name: x.null("number")
        for name, e in attributes.own.items()
        if lender and not all(map(scope.has, e.columns)) and all(map(lender.has, e.columns))
    }
    own = numbers({name: e for name, e in attributes.own.items() if name not in lent})
    shared = numbers(
        {n: e for n, e in attributes.shared.items() if observed or attributes.predicts_with(n)}
    )
    weight, holdout, panel = _weight_holdout_panel(data, scope, observed)
    groupings = {
        column: x.text(scope.column(column, key))
        for column, key in study.groupings.items()
        if column not in study.keys
    }
    if not observed and study.policy and study.policy.trips:
        weight = x.number(scope.bind(study.policy.trips, "policy.trips"))
    outcomes = read_outcomes(table, data, scope, alternatives, case, observed)
    offered = {
        n: availability(data, scope, n)
        for n in alternatives
        if aggregating and data.layout == "trips"
    }
    scope.verify()

    identities = dict(zip(study.keys, keys, strict=True)) | groupings
    identities |= dict(zip(data.id, ids, strict=True)) if aggregating else {}
    identities |= {"data.segment": segment} if data.segment else {}
    identities |= {"data.panel": panel} if observed and data.panel else {}
    checks = [
        *_presence_checks(kept, identities, holdout),
        *not_negative(weight, "weight" if observed else "value of policy.trips"),
        *_attribute_checks(attributes, own, shared, outcomes.slots),
    ]
    if data.layout == "wide" or (data.layout == "trips" and observed):
        table, repeats = _distinct(outcomes.table, case, "id")
    else:
        whole_case = {
            "data.weight": weight,
            "data.holdout": holdout,
            "data.segment": segment,
            "data.panel": panel,
            **groupings,
        }
        whole_case |= {"data.size": outcomes.size} if data.size else {}
        whole_case |= dict(zip(study.keys, keys, strict=True)) if aggregating else {}
        table, varying = _constant_within(outcomes.table, case, whole_case)
        checks += varying
        table, repeats = _distinct(
            table, [*case, outcomes.slots[0].alternative], "id and alternative"
        )
    checks += [*repeats, *outcomes.checks]
    numeric = [*(check.fails for check in checks), *offered.values()]
    texts = [scope.column(n, "data") for n in (data.alternative, data.choice) if n and scope.has(n)]
    checks = [*legibility(table, numeric, [*identities.values(), *texts]), *checks]
    return Rows(
        kept=filtered,
        table=table,
        attributes=attributes,
        outcomes=outcomes,
        keys=keys,
        segment=segment,
        panel=panel,
        groupings=groupings,
        holdout=holdout,
        weight=weight,
        own={name: (own | lent)[name] for name in attributes.own},
        shared=shared,
        offered=offered,
        checks=Checks(table, name, row_label(ids or keys), checks),
    )


def _weight_holdout_panel(data: Data, scope: Scope, observed: bool) -> tuple[Expr, Expr, Expr]:
    """How a row enters the sample. New markets have none of the three."""
    weight, holdout, panel = x.ONE, x.FALSE, x.null("text")
    if observed and data.weight:
        weight = x.number(scope.bind(data.weight, "data.weight"))
    if observed and isinstance(data.holdout, Expression):
        holdout = x.condition(scope.bind(data.holdout, "data.holdout"))
    if observed and data.panel:
        panel = x.text(scope.column(data.panel, "data.panel"))
    return weight, holdout, panel


def _presence_checks(kept: Expr, identities: dict[str, Expr], holdout: Expr) -> list[Check]:
    """That a row says whether it is kept, where it belongs and whether it is held out."""
    mend = "test for it first with missing(column)"
    return [
        Check(x.is_null(kept), "a missing value in data.where", mend),
        *(
            Check(x.blank(key), f"no value for '{n}'", "supply it, or use data.where")
            for n, key in identities.items()
        ),
        Check(x.is_null(holdout), "a missing value in data.holdout", "supply it"),
    ]


def _attribute_checks(
    attributes: Attributes, own: dict[str, Expr], shared: dict[str, Expr], slots: list[Slot]
) -> list[Check]:
    """That attributes are finite wherever an available alternative needs them."""
    checks = [
        finite(value, f"value of '{name}'")
        for name, value in shared.items()
        if name not in attributes.optional
    ]
    for name, value in own.items():
        needed = (_needs(slot, attributes.users[name], attributes.alternatives) for slot in slots)
        checks.append(finite(value, f"value of '{name}'", x.any_of(needed)))
    return checks


def _distinct(table: Table, keys: list[Expr], what: str) -> tuple[Table, list[Check]]:
    """A check that no two rows have the same keys, if there are keys."""
    if not keys:
        return table, []
    table = table.window(keys, {"\x01rows": ("sum", x.ONE)})
    mend = "remove the repeats, or add to data.id the columns that tell them apart"
    return table, [Check(table["\x01rows"] > 1, f"a duplicate {what}", mend)]


def _needs(slot: Slot, users: tuple[str, ...], alternatives: tuple[str, ...]) -> Expr:
    """Whether the slot's alternative is on offer and is one of `users`."""
    if slot.alternative.op == "literal":
        return x.literal(slot.alternative.value in users) & slot.available
    return (
        slot.available
        if users == alternatives
        else x.among(slot.alternative, users) & slot.available
    )


def _segment(study: Study, scope: Scope, observed: bool) -> Expr:
    segment = study.data.segment
    if segment is None:
        return x.null("text")
    if not observed and not all(map(scope.has, segment.columns)) and scope.has("segment"):
        return scope.column("segment", "data.segment")
    return scope.bind(segment, "data.segment")


def _alternatives(table: Table, study: Study, scope: Scope) -> list[str]:
    """The alternatives of a study whose `*` utility leaves them to the data."""
    column = scope.column(str(study.data.alternative), "data.alternative")
    scope.verify()
    named = {*study.utilities, *study.data.available, study.data.outside or EVERY} - {EVERY}
    found = table.group({"name": x.respelt(x.text(column), named)}, {}).collect(ALTERNATIVES + 1)[
        "name"
    ]
    if len(found) > ALTERNATIVES:
        raise InputError(
            f"data.alternative: the column has over {ALTERNATIVES} values; is it the right one?"
        )
    if not len(found):
        raise no_rows(study, scope.name)
    names = sorted({*found.drop_null().to_pylist(), *filter(None, [study.data.outside])})
    for a, b in pairwise(sorted(names, key=str.lower)):
        if a.lower() == b.lower() and not {a, b} <= named:
            raise InputError(
                f"{scope.name} has the alternatives '{a}' and '{b}'; under `utilities`, name one "
                "of them if they are the same, or else both"
            )
    for name in sorted(named):
        if name not in names:
            raise InputError(f"{scope.name} has no alternative '{name}': {suggest(name, names)}")
    if problems := unknown_alternatives(study, names):
        raise InputError("\n  ".join(problems))
    return names


def no_rows(study: Study, name: str) -> InputError:
    if study.data.where:
        return InputError(f"data.where: 0 rows of {name} meet '{study.data.where.text}'; loosen it")
    return InputError(f"{name} has 0 rows")


def _constant_within(
    table: Table, case: list[Expr], values: dict[str, Expr]
) -> tuple[Table, list[Check]]:
    """Checks that the rows of a case agree on what belongs to the whole case."""
    values = {name: x.text(value) for name, value in values.items() if value.op != "literal"}
    if values:
        table = table.window(
            case, {f"\x01{name}": ("min", value) for name, value in values.items()}
        )
    return table, [
        Check(
            ~x.compare("equal", value, table[f"\x01{name}"]),
            f"a value of '{name}' unlike the rest of its case",
            "give all the rows of a case one value",
            value,
        )
        for name, value in values.items()
    ]
