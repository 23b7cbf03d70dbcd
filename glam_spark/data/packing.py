"""From offers to blocks of cases."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.data.attributes import Attributes
from glam_spark.data.levers import condition_labels, lever_labels
from glam_spark.data.offers import SQUARED, Offers, numbered
from glam_spark.data.scope import evaluate_on
from glam_spark.engine import expr as x
from glam_spark.engine.arrow_expr import evaluator, floats, whole
from glam_spark.engine.batches import ranks
from glam_spark.engine.blocks import Blocks, Sums
from glam_spark.engine.cases import Array, Cases, Design, grouping
from glam_spark.engine.hashing import hash_text, uniform
from glam_spark.engine.tallies import Examples, Tally
from glam_spark.errors import InputError, counted
from glam_spark.study.schema import Study

_EARTH_KM = 6371.0088
_HOLDOUT, _DRAW = 0, 1  # independent streams of draws


@dataclass(frozen=True)
class Census(Sums):
    """What a block holds. Training and held-out markets are the informative ones."""

    markets: int
    training: int
    held_out: int
    uninformative_training: int
    offered: Array  # [alternative]: markets that have it
    rescaled: int
    without_squared_weights: int  # rows of weighted markets
    failing: int  # rows
    faults: Tally[str, Examples]  # problem: the markets that have it


@dataclass(frozen=True)
class Packed:
    cases: Blocks[Cases]
    design: Design
    census: Census
    _cache: Blocks[tuple[Cases, Census]]

    def release(self) -> None:
        self._cache.release()


def pack_offers(offers: Offers, study: Study) -> Packed | None:
    """Cached blocks, once they have passed every check; None if there are no rows."""
    attributes = offers.attributes
    design = Design.of({name: list(terms) for name, terms in attributes.terms.items()})
    together = "panel" if "panel" in offers.table.schema.names else "market"
    blocks = offers.table.blocks(together, partial(_pack, design, attributes, study)).cache()
    census = blocks.sum(lambda block: block[1])
    if census is None or census.failing or census.faults:
        blocks.release()
    if census is None:
        return None
    if census.failing and offers.checks:
        raise offers.checks.error()
    if census.faults:
        raise InputError(
            "\n  ".join(
                ["the markets cannot be used:"]
                + [
                    f"{counted(e.count, 'market')} with {problem}, such as {e}"
                    for problem, e in census.faults.items()
                ]
            )
        )
    return Packed(blocks.map(lambda block: block[0]), design, census, blocks)


def _pack(
    design: Design, attributes: Attributes, study: Study, rows: pa.Table
) -> tuple[Cases, Census]:
    def flags(name: str) -> Array:
        return rows[name].to_numpy() if name in rows.schema.names else np.zeros(len(rows), bool)

    case, markets, first = _cases(rows, study)
    alternative = (
        pc.index_in(rows["alternative"], pa.array(design.alternatives)).fill_null(0).to_numpy()
    )
    shape = (len(markets), len(design.alternatives))
    row, available, counts = np.zeros(shape, int), np.zeros(shape, bool), np.zeros(shape)
    row[case, alternative] = np.arange(len(rows))
    available[case, alternative] = flags("available")
    counts[case, alternative] = floats(rows["count"])
    squared = np.zeros(shape if SQUARED in rows.schema.names else (len(markets), 0))
    if squared.size:
        squared[case, alternative] = floats(rows[SQUARED])

    # A shared attribute is the mean over the market's rows, which normally all have one value.
    shared, uneven = {}, {}
    for name, column in numbered("shared", attributes.shared).items():
        by_row = floats(rows[column])
        excess = by_row - by_row[first][case]
        shared[name] = by_row[first] + np.bincount(case, excess) / np.bincount(case)
        uneven[name] = np.bincount(case, np.abs(excess)) > 0
    own = {name: floats(rows[column]) for name, column in numbered("own", attributes.own).items()}
    values, instruments, faults = _terms(attributes, markets, shared, own, row, available)
    for name in attributes.personal:
        if uneven[name].any():
            problem = f"a membership variable, '{name}', that varies between their rows"
            faults[problem] = Examples.of(markets, uneven[name])

    coordinates = [_steady(shared[name]) for name in attributes.coordinates]
    place, stray = _place(
        coordinates, len(study.assign.locations) if study.assign else 0, len(markets)
    )
    if stray.any():
        problem = (
            "assign.locations that are not degrees of [longitude, latitude] (use "
            "assign.features for projected coordinates)"
        )
        faults[problem] = Examples.of(markets, stray)
    holdout, draw = flags("holdout")[first], np.full(len(markets), np.nan)
    hashed = cache(lambda column: hash_text(rows[column].take(first)))  # slow, so only if needed
    if isinstance(study.data.holdout, float):
        owner = hashed("panel" if study.data.panel else "market")
        holdout = uniform(owner, study.seed, _HOLDOUT) < study.data.holdout
    if study.estimate:
        draw = uniform(hashed("market"), study.seed, _DRAW)
    labels = _labels(study, markets, rows, first, counts @ np.ones(shape[1]))
    if study.policy:
        keys = {name: rows[c].take(first) for name, c in numbered("key", study.keys).items()}
        has_row = np.zeros(shape, bool)
        has_row[case, alternative] = True
        labels |= lever_labels(attributes, shared, own, row, has_row)
        labels |= condition_labels(study.policy, markets, keys, shared, faults)
    cases = Cases(
        design,
        pa.table(labels),
        values,
        available,
        counts,
        place,
        holdout,
        draw,
        floats(rows["weight"])[first] if "weight" in rows.schema.names else np.ones(len(markets)),
        _columns([shared[name] for name in attributes.traits], len(markets)),
        instruments,
        squared,
    )
    informative = cases.informative
    return cases, Census(
        markets=len(cases),
        training=int((informative & ~holdout).sum()),
        held_out=int((informative & holdout).sum()),
        uninformative_training=int((~informative & ~holdout).sum()),
        offered=np.bincount(alternative[flags("available")], minlength=shape[1]),
        rescaled=len(np.unique(case[flags("rescaled")])),
        without_squared_weights=int(np.isnan(squared).sum()),
        failing=int(flags("failing").sum()),
        faults=faults,
    )


def _cases(rows: pa.Table, study: Study) -> tuple[Array, pa.Array, Array]:
    """Each row's case, the cases' ids, and a row of each.

    Cases are in order of panel and id, so that the order of the rows changes not even rounding.
    """
    case, markets = ranks(whole(rows["market"]))
    first = np.empty(len(markets), int)
    first[case] = np.arange(len(rows))
    if not study.data.panel:
        return case, markets, first
    order = np.argsort(ranks(whole(rows["panel"].take(first)))[0], kind="stable")
    return np.argsort(order)[case], markets.take(order), first[order]


def _terms(
    attributes: Attributes,
    markets: pa.Array,
    shared: dict[str, Array],
    own: dict[str, Array],
    row: Array,
    available: Array,
) -> tuple[Array, Array, Tally[str, Examples]]:
    """The utilities' terms and the instruments, each [market, term]; and where one is not finite.

    `shared` has values by market and `own` by row; `row` and `available` are [market, alternative].
    """
    named = list(enumerate(attributes.alternatives))
    terms = [(j, f"utilities.{n}.{k}", e) for j, n in named for k, e in attributes.terms[n].items()]
    wanted = terms + [
        (j, "instruments.columns", e) for j, n in named for e in attributes.instruments[n].values()
    ]
    # An expression is evaluated once, for all the alternatives that have it.
    places = defaultdict(list)
    for i, (_, _, expression) in enumerate(wanted):
        places[expression].append(i)
    found = np.empty((len(markets), len(wanted)))
    for expression, where in places.items():
        users = [wanted[i][0] for i in where]
        rows = row[:, users].ravel()
        columns = {
            n: own[n][rows] if n in own else shared[n].repeat(len(users))
            for n in expression.columns
        }
        values = evaluate_on(pa.table({"": rows, **columns}))(expression, wanted[where[0]][1])
        found[:, where] = np.where(available[:, users], values.reshape(len(markets), -1), 0.0)
    faults: Tally[str, Examples] = Tally()
    for i in np.flatnonzero(~np.isfinite(found).all(axis=0)).tolist():
        _, key, expression = wanted[i]
        problem = f"no finite value of '{expression.text}' ({key})"
        faults[problem] = Examples.of(markets, ~np.isfinite(found[:, i]))
    return np.ascontiguousarray(found[:, : len(terms)]), found[:, len(terms) :].copy(), faults


def _columns(columns: list[Array], rows: int) -> Array:
    return np.array(columns).reshape(len(columns), rows).T.copy()


def _labels(
    study: Study, markets: pa.Array, rows: pa.Table, first: Array, trips: Array
) -> dict[str, Any]:
    """What names each market in the results. `first` [market] points at one of its rows."""
    keys = {name: x.column(column, "text") for name, column in numbered("key", study.keys).items()}
    heads = rows.select([*(key.value for key in keys.values()), "segment"]).take(first)
    labels = {
        "market": markets,
        "keys": evaluator(heads)(x.mapping(keys)),
        "segment": heads["segment"],
        "trips": pa.array(trips, mask=np.full(len(markets), not study.data.sized)),
    }
    if study.data.panel:
        labels["panel"] = rows["panel"].take(first)
    others = numbered("grouping", (name for name in study.groupings if name not in keys))
    for name in study.groupings:
        labels[grouping(name)] = rows[keys[name].value if name in keys else others[name]].take(
            first
        )
    return labels


def _steady(values: Array) -> Array:
    """To 32 bits. A mean's last digits depend on the order of its sum, and would break ties."""
    fraction, power = np.frexp(values)
    return np.ldexp(np.rint(np.ldexp(fraction, 32)), power - 32)


def _place(coordinates: list[Array], locations: int, markets: int) -> tuple[Array, Array]:
    """Points whose Euclidean distance is in km, and which markets have impossible degrees.

    A location becomes a point in space, so distances hold at any latitude and across 180°.
    """
    axes, stray = [], np.zeros(markets, bool)
    for lon, lat in zip(
        coordinates[: 2 * locations : 2], coordinates[1 : 2 * locations : 2], strict=True
    ):
        stray |= (np.abs(lon) > 360) | (np.abs(lat) > 90)
        lon, lat = np.radians(lon), np.radians(lat)
        axes += [
            _EARTH_KM * axis
            for axis in (np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat))
        ]
    return _columns([*axes, *coordinates[2 * locations :]], markets), stray
