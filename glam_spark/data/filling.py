"""Filling in the attributes of alternatives that nobody in a market chose, which no trip shows.

Each step fills only what the earlier ones left. An alternative's `source` is the last step that
it needed, and it is unavailable if any attribute of its utility is still missing.
"""

from glam_spark.data.alternatives import name_in
from glam_spark.data.attributes import Attributes
from glam_spark.data.checks import Check, Checks, legibility, row_label
from glam_spark.data.missing_codes import Suspects, read_as_amounts, without_codes
from glam_spark.data.offers import numbered
from glam_spark.data.scope import Scope
from glam_spark.engine import expr as x
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning


def fill_attributes(
    grid: Table,
    sums: Table,
    markets: Table,
    skims: Table | None,
    attributes: Attributes,
    study: Study,
) -> Table:
    """Fill the missing attributes in the grid of markets and alternatives, by `aggregate.fill`.

    The trips of markets under `min_trips` still count in the coarser means and the regressions.
    """
    assert study.aggregate
    fill, keys, own = (
        study.aggregate.fill,
        numbered("key", study.keys),
        numbered("own", attributes.own),
    )
    kept = [name for name in grid.schema.names if name not in ("offered", "exposed")]
    steps: list[tuple[str, dict[str, Expr]]] = [("observed", grid.pick(own.values()))]

    def borrow(source: str, lender: Table, on: list[str]) -> Table:
        renamed = {c: f"{c}_{len(steps)}" for c in own.values() if c in lender.schema.names}
        joined = grid.join(
            lender.select({**lender.pick(on), **{n: lender[c] for c, n in renamed.items()}}), on
        )
        steps.append((source, {c: joined[n] for c, n in renamed.items()}))
        return joined

    if skims is not None and fill.skims:
        on = [*(keys[key] for key in fill.skims.keys), "alternative"]
        grid = borrow("skims", _skims(skims, attributes, study), on)
    for level in fill.coarser:
        on = [*(keys[key] for key in level), "alternative"]
        pooled = sums.group(
            sums.pick(on), {c: ("sum", sums[c]) for c in ("exposed", *own.values())}
        )
        grid = borrow(
            "coarser", pooled.extend({c: pooled[c] / pooled["exposed"] for c in own.values()}), on
        )
    if fill.regression:
        distance = numbered("shared", attributes.shared)[fill.regression.text]
        on = list(keys.values())
        observed = sums.select(sums.pick([*on, "alternative", "exposed", *own.values()]))
        observed = observed.join(markets.select(markets.pick([*on, distance])), on)
        steps.append(("regression", _regressions(observed, grid, distance, attributes)))

    needs = {c: x.among(grid["alternative"], attributes.users[n]) for n, c in own.items()}
    values = dict.fromkeys(own.values(), x.null("number"))
    complete, sources = x.FALSE, []
    for source, lent in steps:
        values |= {c: x.coalesce(values[c], x.number(value)) for c, value in lent.items()}
        complete = (
            ~x.any_of(needs[c] & x.is_null(value) for c, value in values.items()) & grid["offered"]
        )
        sources.append(x.choose(complete, source, x.null("text")))
    return grid.select(
        {
            **grid.pick(kept),
            **{
                c: x.choose(needs[c] & complete, value, x.null("number"))
                for c, value in values.items()
            },
            "available": complete,
            "source": x.coalesce(*sources, "unavailable"),
        }
    )


def _skim_values(
    table: Table, attributes: Attributes, study: Study
) -> tuple[Table, Scope, dict[str, Expr]]:
    """The skim table with `data.missing` applied, its scope, and the attributes that it has."""
    scope = Scope(table.schema, "the skim table", study.data.derive, meanings=table.meanings)
    table = without_codes(table, scope, study, table.schema.names)
    given = {
        name: x.number(scope.bind(expression, "aggregate.fill.skims"))
        for name, expression in attributes.own.items()
        if all(map(scope.has, expression.columns))
    }
    return table, scope, given


def skim_warnings(table: Table, attributes: Attributes, study: Study) -> list[JobWarning]:
    """Warn of codes such as -999 in the skim table that `data.missing` does not name."""
    table, _, given = _skim_values(table, attributes, study)
    columns = [column for value in given.values() for column in read_as_amounts(value)]
    return Suspects(dict.fromkeys(columns, x.TRUE), study).warnings(table)


def _skims(table: Table, attributes: Attributes, study: Study) -> Table:
    """Check the skim table and give it the grid's column names. It may lack attributes or cells."""
    assert study.aggregate and study.aggregate.fill.skims
    (table, scope, given), key = _skim_values(table, attributes, study), "aggregate.fill.skims"
    keys = numbered("key", study.keys)
    on = {keys[name]: scope.names(name, f"{key}.keys") for name in study.aggregate.fill.skims.keys}
    on["alternative"], alternative = name_in(scope, study.data, attributes.alternatives)
    scope.verify()
    if not given:
        raise InputError(f"{key}: the table has none of the attributes {', '.join(attributes.own)}")
    texts = {name: x.text(e) for name, e in on.items()}
    texts["alternative"] = alternative
    table = table.window(list(texts.values()), {"\x01rows": ("sum", x.ONE)})
    found = [
        *legibility(table, given.values(), on.values()),
        Check(x.any_of(map(x.blank, on.values())), "a blank key or alternative", "supply it"),
        Check(
            table["\x01rows"] > 1, "duplicate keys", "keep one row for each pair and alternative"
        ),
        *(
            Check(x.not_finite(e) & ~x.is_null(e), f"an infinite '{n}'", "leave it blank")
            for n, e in given.items()
        ),
    ]
    checks = Checks(table, scope.name, row_label(list(on.values())), found)
    if table.where(checks.failing).count():
        raise checks.error()
    own = numbered("own", attributes.own)
    return table.select({**texts, **{own[name]: value for name, value in given.items()}})


def _regressions(
    observed: Table, grid: Table, distance: str, attributes: Attributes
) -> dict[str, Expr]:
    """For each attribute, each alternative's trip-weighted least-squares line on distance.

    An attribute that is never negative in the data is not predicted below zero. An alternative
    seen at a single distance has no line.
    """
    own, weight, d = numbered("own", attributes.own), observed["exposed"], observed[distance]
    sums = {"w": weight, "d": weight * d, "dd": weight * d * d}
    sums |= {c: observed[c] for c in own.values()} | {
        f"d_{c}": observed[c] * d for c in own.values()
    }
    fits = observed.group(
        observed.pick(["alternative"]),
        {
            **{n: ("sum", e) for n, e in sums.items()},
            **{f"min_{c}": ("min", observed[c]) for c in own.values()},
        },
    )
    lines: dict[str, dict[str, Expr]] = {column: {} for column in own.values()}
    for fit in fits.collect().to_pylist():
        if not fit["w"]:
            continue
        mean = fit["d"] / fit["w"]
        spread = fit["dd"] - fit["d"] * mean
        if spread <= 1e-12 * fit["dd"]:
            continue
        for c in (own[name] for name in attributes.of_alternative(fit["alternative"])):
            slope = (fit[f"d_{c}"] - fit[c] * mean) / spread
            line = (grid[distance] - mean) * slope + fit[c] / fit["w"]
            lines[c][fit["alternative"]] = (
                x.calculate("max", line, 0) if fit[f"min_{c}"] >= 0 else line
            )
    return {
        c: x.lookup(grid["alternative"], options, x.null("number")) for c, options in lines.items()
    }
