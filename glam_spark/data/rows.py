"""A user's table, read through a study: expressions for all that a row says, and their checks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from glam_spark.data.alternatives import Naming, naming_of
from glam_spark.data.attributes import Attributes
from glam_spark.data.checks import (
    Check,
    Checks,
    finite,
    legibility,
    legible_times,
    not_negative,
    row_label,
)
from glam_spark.data.dataset import ROW_NUMBER, Dataset
from glam_spark.data.levels import unseen_levels
from glam_spark.data.missing_codes import Suspects, read_as_amounts
from glam_spark.data.outcomes import Outcomes, Slot, availability, read_outcomes
from glam_spark.data.scope import Scope
from glam_spark.engine import expr as x
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import Table
from glam_spark.study.data_sections import Data
from glam_spark.study.expression import Expression, quoted
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning


@dataclass(frozen=True)
class Rows:
    """A study bound to a table: an expression for each thing that a row says, and the checks.

    The expressions are over `table`, which has the rows that `data.where` keeps, and some totals by
    case.
    """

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
    naming: Naming
    notices: Sequence[Check]  # checks that give a warning and not an error
    suspects: Suspects
    scope: Scope

    @property
    def doubtful(self) -> Expr:
        """Whether a row may be the cause of one of the `warnings`."""
        return x.holds(x.any_of([self.suspects.found, *(n.fails for n in self.notices)]))

    def warnings(self) -> list[JobWarning]:
        """Read the rows again to make their warnings. Call it only if some row is `doubtful`."""
        told = (replace(self.checks, table=self.kept, checks=[n]).lines() for n in self.notices)
        found = [JobWarning("data_notice", line) for lines in told for line in lines]
        return found + self.suspects.warnings(self.naming.table)

    def needs(self, slot: Slot, attribute: str) -> Expr:
        return _needs(slot, self.attributes.users[attribute], self.attributes.alternatives)


def read_rows(
    dataset: Dataset,
    study: Study,
    fitted: list[str] | None = None,
    observed: bool = True,
    skims: Table | None = None,
    may_grow: bool = False,
) -> Rows:
    """Bind a study to its data, or to new markets, whose outcomes are not `observed`.

    New markets have a row for each market, or for each market and alternative. An attribute that
    only the `skims` have is left missing, for them to fill. `fitted` has the alternatives where
    they are known already, to which generic terms let new markets add if they `may_grow`.
    """
    data, source, scope = study.data, dataset.table, dataset.scope(study)
    aggregating = observed and study.aggregate is not None
    kept = x.TRUE
    if observed and data.where:
        kept = x.condition(scope.bind(data.where, "data.where"))
    table = filtered = source if kept == x.TRUE else source.where(x.coalesce(kept, True))

    segment = _segment(study, scope, observed)
    named = study.aggregate.by if study.aggregate else data.id
    keys = [scope.names(n, "aggregate.by" if study.aggregate else "data.id") for n in named]
    keys += [segment] if study.adds_segment_key else []
    keys = keys or [source[ROW_NUMBER]]
    ids = [scope.column(n, "data.id") for n in data.id] if aggregating else keys
    case = [x.text(key) for key in ids]
    naming = naming_of(table, scope, study, case, fitted, may_grow, observed)
    alternatives = naming.alternatives
    attributes = Attributes.of(study, alternatives)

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
        column: x.text(scope.names(column, key))
        for column, key in study.groupings.items()
        if column not in study.keys
    }
    if not observed and study.policy and study.policy.trips:
        weight = x.number(scope.bind(study.policy.trips, "policy.trips"))
    outcomes = read_outcomes(naming, data, scope, case, observed)
    offered = {
        n: availability(data, scope, n)
        for n in alternatives
        if aggregating and data.layout == "trips"
    }
    unseen, new_keys = unseen_levels(dataset.levels, scope, study)
    scope.verify()

    identities = dict(zip(study.keys, keys, strict=True)) | groupings
    identities |= dict(zip(data.id, ids, strict=True)) if aggregating else {}
    identities |= {"data.segment": segment} if data.segment else {}
    identities |= {"data.panel": panel} if observed and data.panel else {}
    checks = [
        *legible_times(scope.times),
        *unseen,
        *_presence_checks(kept, identities, holdout),
        *not_negative(weight, "weight" if observed else "value of policy.trips"),
        *_attribute_checks(attributes, own, shared, outcomes.slots),
    ]
    if data.layout == "wide" or (data.layout == "trips" and observed):
        table, repeats = _distinct(outcomes.table, [] if study.numbers_rows else case, "id")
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
            table, [*case, naming.own_name or naming.name], "id and alternative"
        )
    checks += [*repeats, *outcomes.checks]
    numeric = [*(check.fails for check in checks), *offered.values()]
    texts = [scope.column(n, "data") for n in (data.alternative, data.choice) if n and scope.has(n)]
    legible = legibility(table, numeric, [*identities.values(), *texts])
    needed = _columns_needed(attributes, own, shared, weight, outcomes.slots)
    amounts = [x.number(scope.column(name, "data")) for name in data.amounts if observed]
    counts = [column for amount in amounts for column in read_as_amounts(amount)]
    label = row_label(ids or keys)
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
        checks=Checks(table, dataset.name, label, [*legible, *dataset.checks, *checks]),
        naming=naming,
        notices=[*dataset.notices, *outcomes.notices, *new_keys],
        suspects=Suspects(needed, study, counts),
        scope=scope,
    )


def _weight_holdout_panel(data: Data, scope: Scope, observed: bool) -> tuple[Expr, Expr, Expr]:
    """Bind a row's weight, holdout and panel. New markets have none of the three."""
    weight, holdout, panel = x.ONE, x.FALSE, x.null("text")
    if observed and data.weight:
        weight = x.number(scope.bind(data.weight, "data.weight"))
    if observed and isinstance(data.holdout, Expression):
        holdout = x.condition(scope.bind(data.holdout, "data.holdout"))
    if observed and data.panel:
        panel = x.text(scope.column(data.panel, "data.panel"))
    return weight, holdout, panel


def _presence_checks(kept: Expr, identities: dict[str, Expr], holdout: Expr) -> list[Check]:
    """Make the checks that a row has a value for `data.where`, its keys and `data.holdout`."""
    mend = "test for it first with missing(column)"
    return [
        Check(
            x.choose(_may_be_missing(kept), x.is_null(kept), False),
            "a missing value in data.where",
            mend,
        ),
        *(
            Check(x.blank(key), f"no value for '{n}'", "supply it, or use data.where")
            for n, key in identities.items()
        ),
        Check(x.is_null(holdout), "a missing value in data.holdout", "supply it"),
    ]


def _may_be_missing(test: Expr) -> Expr:
    """Make a cheap test for whether a condition may be missing in a row.

    It looks only at each comparison's fallback, which needs no parsing of times.
    """
    if test.op in ("and", "or", "not"):
        return x.any_of(map(_may_be_missing, test.args))
    return _may_be_missing(test.args[-1]) if test.op == "either" else x.is_null(test)


def _attribute_checks(
    attributes: Attributes, own: dict[str, Expr], shared: dict[str, Expr], slots: list[Slot]
) -> list[Check]:
    """Make the checks that attributes are finite wherever an available alternative needs them."""
    checks = [
        finite(value, f"value of '{name}'")
        for name, value in shared.items()
        if name not in attributes.optional
    ]
    for name, value in own.items():
        needed = (_needs(slot, attributes.users[name], attributes.alternatives) for slot in slots)
        is_column = attributes.own[name].column is not None
        mend = f", or fill it, as in coalesce({quoted(name)}, 0)" if is_column else ""
        checks.append(finite(value, f"value of '{name}'", x.any_of(needed), mend))
    return checks


def _columns_needed(
    attributes: Attributes,
    own: dict[str, Expr],
    shared: dict[str, Expr],
    weight: Expr,
    slots: list[Slot],
) -> dict[Expr, Expr]:
    """Map each column that a term or the weight reads as an amount to whether a row needs it."""
    uses = [(e, x.TRUE) for n, e in shared.items() if n not in attributes.coordinates]
    for name, value in own.items():
        users = attributes.users[name]
        uses.append((value, x.any_of(_needs(s, users, attributes.alternatives) for s in slots)))
    needed: dict[Expr, Expr] = {}
    for value, when in [*uses, (weight, x.TRUE)]:
        for column in read_as_amounts(value):
            needed[column] = needed.get(column, x.FALSE) | when
    return needed


def _distinct(table: Table, keys: list[Expr], what: str) -> tuple[Table, list[Check]]:
    """Make the check that no two rows have the same keys, and the table that it needs."""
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
    return scope.value(segment, "data.segment").named


def _constant_within(
    table: Table, case: list[Expr], values: dict[str, Expr]
) -> tuple[Table, list[Check]]:
    """Make the checks that a case's rows agree on `values`, and the table that they need."""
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
