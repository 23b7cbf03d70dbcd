"""Aggregating trips into markets, in one scan of the trips."""

from dataclasses import dataclass
from typing import Any

from glam_spark.data.checks import Check, Checks, no_rows
from glam_spark.data.filling import fill_attributes
from glam_spark.data.offers import SQUARED, Offers, numbered
from glam_spark.data.rows import Rows
from glam_spark.engine import expr as x
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import Columns, Table, Totals
from glam_spark.errors import InputError, counted
from glam_spark.study.schema import Study

_SLACK = 1e-9  # a sum of weights this near to min_trips, relatively, counts as reaching it


@dataclass(frozen=True)
class Aggregated:
    """The aggregated markets, and the counts of what was kept, dropped and filled."""

    offers: Offers  # cached, with the further columns trips and source
    counts: dict[str, Any]


def markets_of(sums: Table, rows: Rows, study: Study, skims: Table | None) -> Aggregated:
    """Turn partial sums into counts and trip-weighted mean attributes by market and alternative.

    `rows` are read again only to explain a failed check that the sums report.
    """
    assert study.aggregate
    sums = merged(sums).cache()
    markets = _markets(sums, rows, study).cache()
    try:
        enough = ~(markets["trips"] < study.aggregate.min_trips * (1 - _SLACK)) & (
            markets["trips"] > 0
        )
        counts = _census(markets, enough, rows, study)
        table = _grid(markets.where(enough), sums, rows, study)
        if study.data.layout == "trips":
            table = fill_attributes(table, sums, markets, skims, rows.attributes, study)
        table = table.cache()
        by_source = (
            table.group(
                table.pick(["source", "alternative"]),
                {"n": ("sum", x.ONE), "chosen": ("sum", table["count"])},
            )
            .collect()
            .to_pylist()
        )
        if any(row["source"] == "unavailable" and row["chosen"] for row in by_source):
            mend = "the skim table alone has one of its attributes, so give it that row"
            check = Check(
                ~table["available"] & (table["count"] > 0),
                "a chosen alternative but no skim",
                mend,
                table["alternative"],
            )
            raise Checks(table, "the table of markets", table["market"], [check]).error()
    finally:
        sums.release()
        markets.release()
    counts["attributes"] = {
        way: int(sum(row["n"] for row in by_source if row["source"] == way))
        for way in ("observed", "skims", "coarser", "regression", "unavailable")
    }
    counts["shares"] = {
        name: sum(row["chosen"] for row in by_source if row["alternative"] == name)
        / counts["trips"]
        for name in rows.attributes.alternatives
    }
    return Aggregated(Offers(table, rows.attributes), counts)


def sums_of(rows: Rows, study: Study, apart: Columns) -> Table:
    """Sum the rows by market, alternative and the columns `apart`, for `markets_of` to finish.

    Text is slow to handle, so the rows are grouped as they come, by keys in their own types. Only
    then are the keys tidied and checked, and a wide row spread over its alternatives.
    """
    slots = rows.outcomes.slots
    keys = dict(zip(numbered("key", study.keys).values(), rows.keys, strict=True)) | {**apart}
    by = (
        keys if slots[0].alternative.op == "literal" else keys | {"alternative": rows.naming.source}
    )
    after = {e: x.column(name, e.kind) for name, e in by.items()}
    variants = _addends(rows, study)
    distinct = dict.fromkeys(e for variant in variants for e in variant.values())
    summed = {e: f"sum{i}" for i, e in enumerate(distinct) if e.op != "literal" or e.value}
    parts = [_divided(check.fails, after, summed) for check in rows.checks.checks]
    of_rows, of_groups = (x.holds(x.any_of(tests)) for tests in zip(*parts, strict=True))
    totals: dict[str, Any] = {name: ("sum", x.checked(e)) for e, name in summed.items()}
    grouped = rows.table.group(by, totals | {"failing": ("sum", x.number(of_rows))})
    spread = []
    for slot, variant in zip(slots, variants, strict=True):
        sums = {n: x.number(grouped[summed[e]]) if e in summed else e for n, e in variant.items()}
        sums["failing"] = x.number(grouped["failing"]) + of_groups
        name = x.rewritten(slot.alternative, after) or slot.alternative
        spread.append({**{key: x.text(grouped[key]) for key in keys}, "alternative": name, **sums})
    return grouped.stack(spread)


def _divided(fails: Expr, keys: dict[Expr, Expr], summed: dict[Expr, str]) -> tuple[Expr, Expr]:
    """Split a check into a test on each row and one on each group, which does all that it can.

    `keys` and `summed` have the groups' columns. A sum shows whether any of its values was NaN or
    infinite, so a row need only be tested for having one.
    """
    if (on_keys := x.rewritten(fails, keys)) is not None:
        return x.FALSE, on_keys
    test, needed = fails.args if fails.op == "and" else (fails, x.TRUE)
    on_keys = x.rewritten(needed, keys)
    if test.op != "not_finite" or test.args[0] not in summed or on_keys is None:
        return fails, x.FALSE
    total = x.column(summed[test.args[0]], "float")
    return x.is_null(x.checked(test.args[0])) & needed, x.not_finite(total) & on_keys


def merged(sums: Table) -> Table:
    """Add up partial sums, leaving one row for each combination of their text columns.

    This merges days, keys that differ only in spelling, and the parts of the outside alternative.
    """
    keys = [name for name in sums.schema.names if sums[name].kind == "text"]
    totals: Totals = {name: ("sum", sums[name]) for name in sums.schema.names if name not in keys}
    return sums.group(sums.pick(keys), totals)


def _ruled(rows: Rows) -> dict[str, str]:
    """Name a column for each alternative that has a rule of availability."""
    return numbered("offered", (name for name, rule in rows.offered.items() if rule != x.TRUE))


def _addends(rows: Rows, study: Study) -> list[dict[str, Expr]]:
    """Return what a row adds to each slot's sums. The market's totals go with the first slot."""
    outcomes, slots = rows.outcomes, rows.outcomes.slots
    size = outcomes.size * rows.weight
    trips = x.choose(outcomes.first, size, 0)
    whole = {
        "trips": trips,
        "rows": x.ONE,
        "rescaled": x.number(x.holds(outcomes.rescaled)),
        "doubtful": x.number(rows.doubtful),
        "held": x.number(x.holds(rows.holdout)),
        **{c: trips * rows.shared[n] for n, c in numbered("shared", rows.shared).items()},
        **{c: x.number(x.holds(rows.offered[n])) for n, c in _ruled(rows).items()},
    }
    variants = []
    for slot in slots:
        exposed = x.choose(slot.exists & slot.available, size, 0)
        variant = {"count": x.choose(slot.exists, slot.count * rows.weight, 0), "exposed": exposed}
        if study.data.weight:  # for robust errors
            variant[SQUARED] = x.choose(slot.exists, slot.count * rows.weight * rows.weight, 0)
        for name, column in numbered("own", rows.own).items():
            needed = x.TRUE if study.data.layout == "trips" else rows.needs(slot, name)
            variant[column] = x.choose(needed, exposed * rows.own[name], x.null("number"))
        variants.append(
            variant | {n: e if slot is slots[0] else x.literal(0) for n, e in whole.items()}
        )
    return variants


def _markets(sums: Table, rows: Rows, study: Study) -> Table:
    """A row for each market, with its totals and its shared attributes."""
    shared = numbered("shared", rows.shared).values()
    names = [
        "trips",
        "rows",
        "failing",
        "rescaled",
        "doubtful",
        "held",
        *shared,
        *_ruled(rows).values(),
    ]
    keys = sums.pick(numbered("key", study.keys).values())
    markets = sums.group(keys, {name: ("sum", sums[name]) for name in names})
    return markets.extend(
        {
            "market": x.identifier(list(keys.values())),
            **{c: markets[c] / markets["trips"] for c in shared},
        }
    )


def _census(markets: Table, enough: Expr, rows: Rows, study: Study) -> dict[str, Any]:
    """Count the markets and trips that are kept and dropped; raise if a check has failed."""
    assert study.aggregate
    split = (markets["held"] > 0) & (markets["held"] < markets["rows"])
    wanted = {
        "rows": markets["rows"],
        "markets": x.number(enough),
        "trips": x.choose(enough, x.number(markets["trips"]), 0),
        "dropped_markets": x.number(~enough),
        "dropped_trips": x.choose(enough, 0, x.number(markets["trips"])),
        "rescaled_cases": markets["rescaled"],
        "doubtful": markets["doubtful"],
        "failing": markets["failing"],
        "split": x.number(split),
    }
    counts = markets.totals({name: ("sum", e) for name, e in wanted.items()})
    if not counts["rows"]:
        raise no_rows(study, rows.checks.name)
    if counts.pop("failing"):
        raise rows.checks.error()
    if counts.pop("split"):
        mend = "hold out whole markets: use a fraction, or add the holdout's column to aggregate.by"
        check = Check(split, "trips both in and out of data.holdout", mend)
        raise Checks(markets, "the table of markets", markets["market"], [check]).error()
    if not counts["markets"]:
        raise InputError(
            f"aggregate.min_trips: none of the {counted(counts['dropped_markets'], 'market')} has "
            f"{max(study.aggregate.min_trips, 1):g} trips; lower it, or group by fewer keys"
        )
    return {name: int(n) if n.is_integer() else n for name, n in counts.items()}


def _grid(markets: Table, sums: Table, rows: Rows, study: Study) -> Table:
    """Make a row for each kept market and alternative, with its count and any mean attributes."""
    keys, own = numbered("key", study.keys), numbered("own", rows.own)
    offered = _ruled(rows)
    common = {
        **markets.pick(
            ["market", *keys.values(), "trips", *numbered("shared", rows.shared).values()]
        ),
        "segment": markets[keys[study.segment_key]] if study.segment_key else x.null("text"),
        "holdout": markets["held"] > 0,
    }
    grid = markets.stack(
        [
            {
                **common,
                "alternative": x.literal(name),
                "offered": markets[offered[name]] > 0 if name in offered else x.TRUE,
            }
            for name in rows.attributes.alternatives
        ]
    )
    on = [*keys.values(), "alternative"]
    counts = ["count", SQUARED] if study.data.weight else ["count"]
    grid = grid.join(sums.select(sums.pick([*on, *counts, "exposed", *own.values()])), on)
    seen = x.holds(grid["exposed"] > 0)
    return grid.extend(
        {
            **{name: x.coalesce(x.number(grid[name]), 0) for name in counts},
            "available": seen,
            "source": x.choose(seen, "observed", "unavailable"),
            **{
                column: x.choose(
                    x.among(grid["alternative"], rows.attributes.users[name]),
                    grid[column] / grid["exposed"],
                    x.null("number"),
                )
                for name, column in own.items()
            },
        }
    )
