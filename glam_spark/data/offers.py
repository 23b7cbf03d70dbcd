"""The form that every layout is brought to: a row for each market and alternative.

Columns: market, key0.., segment, panel, holdout, alternative, available, count, own0.., shared0..,
and, where the rows come straight from the user, `failing`, `rescaled`, `doubtful` and any `weight`,
`named` and grouping0... Markets of weighted trips have `squared_weights`. Users' own column names
never appear, so they can be anything.

A wide row stays one row, with available0.. and count0.. for the alternatives in turn: to repeat its
attributes for each would cost the square of their number.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from glam_spark.data.attributes import Attributes
from glam_spark.data.rows import Rows
from glam_spark.engine import expr as x
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import Table
from glam_spark.study.schema import Study

SQUARED = "squared_weights"  # a count as it would be with the squares of its trips' weights


@dataclass(frozen=True)
class Offers:
    """A table in the common form, and the attributes that its numbered columns stand for."""

    table: Table
    attributes: Attributes
    rows: Rows | None = None  # the source rows, to explain `failing` and `doubtful`


def numbered(prefix: str, names: Iterable[str]) -> dict[str, str]:
    """Map each of a user's names to the internal column that stands for it, such as `key0`."""
    return {name: f"{prefix}{i}" for i, name in enumerate(names)}


def offers_of(rows: Rows, study: Study) -> Offers:
    """Make offers from rows that already describe markets, and so need no aggregation."""
    keys = [x.text(key) for key in rows.keys]
    market = x.coalesce(x.identifier(keys), "")
    common = {
        "market": market,
        **dict(zip(numbered("key", study.keys).values(), keys, strict=True)),
        "segment": x.text(rows.segment),
        "panel": x.coalesce(rows.panel, market) if study.data.panel else market,
        "holdout": x.holds(rows.holdout),
        "failing": rows.checks.failing,
        "rescaled": x.holds(rows.outcomes.rescaled),
        "doubtful": rows.doubtful,
        **({"named": rows.naming.own_name} if rows.naming.own_name else {}),
        **{
            c: rows.shared.get(n, x.null("number"))
            for n, c in numbered("shared", rows.attributes.shared).items()
        },
        **({"weight": rows.weight} if rows.weight != x.ONE else {}),
        **{c: rows.groupings[n] for n, c in numbered("grouping", rows.groupings).items()},
        **{c: rows.own[n] for n, c in numbered("own", rows.attributes.own).items()},
    }
    if study.data.layout == "wide":
        for slot in rows.outcomes.slots:
            j = rows.attributes.alternatives.index(slot.alternative.value)
            common[f"available{j}"] = x.holds(slot.available)
            common[f"count{j}"] = slot.count * rows.weight
        return Offers(rows.table.computed(common), rows.attributes, rows)
    stacked = rows.table.stack(
        [
            {
                **common,
                "alternative": slot.alternative,
                "available": x.holds(slot.available),
                "count": slot.count * rows.weight,
                "exists": x.holds(slot.exists),
            }
            for slot in rows.outcomes.slots
        ]
    )
    return Offers(stacked.where(stacked["exists"] | stacked["failing"]), rows.attributes, rows)


def markets_table(offers: Offers, study: Study) -> Table:
    """Turn aggregated offers into the table that is stored, with users' names as keys of maps."""
    table, attributes = offers.table, offers.attributes
    drawn = isinstance(study.data.holdout, float)  # a fraction is drawn later, during packing

    def mapped(prefix: str, names: Iterable[str]) -> Expr:
        return x.mapping({name: table[column] for name, column in numbered(prefix, names).items()})

    return table.select(
        {
            "market": table["market"],
            "keys": mapped("key", study.keys),
            "segment": table["segment"],
            "holdout": x.null("boolean") if drawn else table["holdout"],
            **table.pick(["trips", "alternative", "available", "count"]),
            **table.pick([SQUARED] if study.data.weight else []),
            "share": table["count"] / table["trips"],
            "source": table["source"],
            "attributes": mapped("own", attributes.own),
            "market_attributes": mapped("shared", attributes.shared),
        }
    )


def stored_offers(markets: Table, study: Study, alternatives: list[str]) -> Offers:
    """Turn a stored table of markets back into offers: the inverse of `markets_table`."""
    attributes = Attributes.of(study, alternatives)

    def spread(source: str, prefix: str, names: Iterable[str], kind: x.Kind) -> dict[str, Expr]:
        return {c: x.entry(markets[source], n, kind) for n, c in numbered(prefix, names).items()}

    columns = {
        **markets.pick(["market", "segment", "alternative", "available", "count"]),
        "holdout": x.holds(markets["holdout"]),
        **spread("keys", "key", study.keys, "text"),
        **spread("attributes", "own", attributes.own, "number"),
        **spread("market_attributes", "shared", attributes.shared, "number"),
    }
    if study.data.weight:  # the first release stored none
        is_stored = SQUARED in markets.schema.names
        columns[SQUARED] = markets[SQUARED] if is_stored else x.null("number")
    return Offers(markets.select(columns), attributes)
