"""Packing offers into the blocks of cases that the models work on."""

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
from glam_spark.engine.arrow_expr import evaluator, floats, to_map, whole
from glam_spark.engine.batches import ranks
from glam_spark.engine.blocks import Blocks, Sums
from glam_spark.engine.cases import EARTH_KM, Array, Cases, Design, grouping, slope_label
from glam_spark.engine.hashing import hash_text, uniform
from glam_spark.engine.tallies import Examples, Tally
from glam_spark.errors import InputError, counted
from glam_spark.study.glam_sections import Assign
from glam_spark.study.schema import Study

KM_IN = {"metres": 1e-3, "kilometres": 1, "feet": 0.0003048}
_BEYOND_DEGREES = 1000  # a location this far out is in metres, unless the study says otherwise
_HOLDOUT, _DRAW = 0, 1  # independent streams of draws


@dataclass(frozen=True)
class Census(Sums):
    """Counts of the markets in a block, and of their faults.

    `training` and `held_out` count only the informative markets.
    """

    markets: int
    training: int
    held_out: int
    uninformative_training: int
    offered: Array  # [alternative]: markets that have it
    rescaled: int
    without_squared_weights: int  # rows stored by the first release, which kept none
    doubtful: int  # rows that may call for a warning
    projected: int  # markets whose locations were taken for metres
    failing: int  # rows that fail a check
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
    """Pack offers into cached blocks; raise if a check fails, and return None without rows."""
    attributes = offers.attributes
    design = Design.of({name: list(terms) for name, terms in attributes.terms.items()})
    together = "panel" if "panel" in offers.table.schema.names else "market"
    width = 1 if "alternative" in offers.table.schema.names else len(design.alternatives)
    blocks = offers.table.blocks(together, partial(_pack, design, attributes, study), width).cache()
    census = blocks.sum(lambda block: block[1])
    is_mixed = census is not None and 0 < census.projected < census.markets
    if census is None or census.failing or census.faults or is_mixed:
        blocks.release()
    if census is None:
        return None
    if census.failing and offers.rows:
        raise offers.rows.checks.error()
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
    if is_mixed:
        raise InputError(
            f"assign.locations are not degrees of [longitude, latitude] in "
            f"{counted(census.projected, 'market')} of {census.markets:,}; correct those, or if "
            "all are projected, write under assign `units: metres`"
        )
    return Packed(blocks.map(lambda block: block[0]), design, census, blocks)


def _pack(
    design: Design, attributes: Attributes, study: Study, rows: pa.Table
) -> tuple[Cases, Census]:
    def flags(name: str) -> Array:
        return rows[name].to_numpy() if name in rows.schema.names else np.zeros(len(rows), bool)

    case, markets, first = _cases(rows, study)
    shape = (len(markets), len(design.alternatives))
    read = _grid_of_long if "alternative" in rows.schema.names else _grid_of_wide
    row, has_row, available, counts = read(design, rows, case, first)
    squared = np.zeros((len(markets), 0))
    if SQUARED in rows.schema.names:
        squared = np.where(has_row, floats(rows[SQUARED])[row], 0)

    # A shared attribute is the mean over the market's rows, which normally all have one value.
    shared, uneven = {}, {}
    for name, column in numbered("shared", attributes.shared).items():
        by_row = floats(rows[column])
        excess = by_row - by_row[first][case]
        shared[name] = by_row[first] + np.bincount(case, excess) / np.bincount(case)
        uneven[name] = np.bincount(case, np.abs(excess)) > 0
    own = {name: floats(rows[column]) for name, column in numbered("own", attributes.own).items()}
    values, instruments, slopes, faults = _terms(attributes, markets, shared, own, row, available)
    for name in attributes.personal:
        if uneven[name].any():
            problem = f"a membership variable, '{name}', that varies between their rows"
            faults[problem] = Examples.of(markets, uneven[name])

    coordinates = [_steady(shared[name]) for name in attributes.coordinates]
    place, stray, projected = _place(coordinates, study.assign, len(markets))
    if stray.any():
        problem = (
            "assign.locations that are not degrees of [longitude, latitude] (for projected "
            "coordinates, write under assign `units: metres`, kilometres or feet)"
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
    if "named" in rows.schema.names:
        names = rows["named"].take(pa.array(row.ravel(), mask=~has_row.ravel()))
        labels["named"] = to_map(design.alternatives, whole(names))
    if study.policy:
        labels |= lever_labels(attributes, shared, own, row, has_row)
    if study.conditions:
        keys = {name: rows[c].take(first) for name, c in numbered("key", study.keys).items()}
        labels |= condition_labels(study.conditions, markets, keys, shared, faults)
    labels |= {slope_label(*term): slopes[:, i] for i, term in enumerate(attributes.slopes)}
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
        offered=np.count_nonzero(available, axis=0),
        rescaled=len(np.unique(case[flags("rescaled")])),
        without_squared_weights=int(np.isnan(squared).sum()),
        doubtful=int(flags("doubtful").sum()),
        projected=int(projected.sum()),
        failing=int(flags("failing").sum()),
        faults=faults,
    )


def _grid_of_long(design: Design, rows: pa.Table, case: Array, first: Array) -> tuple[Array, ...]:
    """Lay out rows that each describe one alternative as four arrays [market, alternative].

    They hold each cell's row, whether it has a row, whether it is available, and its count.
    """
    known = pc.index_in(rows["alternative"], pa.array(design.alternatives))
    cells, shape = (case, known.fill_null(0).to_numpy()), (len(first), len(design.alternatives))
    row, counts = np.zeros(shape, int), np.zeros(shape)
    has_row, available = np.zeros(shape, bool), np.zeros(shape, bool)
    row[cells], has_row[cells] = np.arange(len(rows)), True
    available[cells], counts[cells] = rows["available"].to_numpy(), floats(rows["count"])
    return row, has_row, available, counts


def _grid_of_wide(design: Design, rows: pa.Table, case: Array, first: Array) -> tuple[Array, ...]:
    """Make the arrays of `_grid_of_long` from rows that each describe a whole market."""
    each = range(len(design.alternatives))
    available = np.column_stack([rows[f"available{j}"].to_numpy()[first] for j in each])
    counts = np.column_stack([floats(rows[f"count{j}"])[first] for j in each])
    return np.repeat(first[:, None], len(each), 1), np.ones(counts.shape, bool), available, counts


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
) -> tuple[Array, Array, Array, Tally[str, Examples]]:
    """Evaluate terms, instruments and slopes, each [market, term]; say where one is not finite.

    `shared` has values by market and `own` by row; `row` and `available` are [market, alternative].
    """
    named = list(enumerate(attributes.alternatives))
    terms = [(j, f"utilities.{n}.{k}", e) for j, n in named for k, e in attributes.terms[n].items()]
    wanted = terms + [
        (j, "instruments.columns", e) for j, n in named for e in attributes.instruments[n].values()
    ]
    ends = len(terms), len(wanted)
    wanted += [
        (attributes.alternatives.index(name), "logit.externality.slopes", e)
        for (name, _), e in attributes.slopes.items()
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
    values, instruments, slopes = map(np.ascontiguousarray, np.split(found, ends, axis=1))
    return values, instruments, slopes, faults


def _columns(columns: list[Array], rows: int) -> Array:
    return np.array(columns).reshape(len(columns), rows).T.copy()


def _labels(
    study: Study, markets: pa.Array, rows: pa.Table, first: Array, trips: Array
) -> dict[str, Any]:
    """Make the labels that name each market in results. `first` [market] has a row of each."""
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
    """Round values to 32 significant bits.

    A mean's last digits depend on the order of its sum, and would otherwise break ties.
    """
    fraction, power = np.frexp(values)
    return np.ldexp(np.rint(np.ldexp(fraction, 32)), power - 32)


def _place(
    coordinates: list[Array], settings: Assign | None, markets: int
) -> tuple[Array, Array, Array]:
    """Turn coordinates into points [market, axis] whose distances are in kilometres.

    Also returns two masks [market]: the markets with impossible degrees, and those that were taken
    to be in metres.

    A location in degrees becomes a point in space, so distances hold at any latitude and across
    180°. A projected one lies in the plane where the third coordinate is zero.
    """
    count, units = (2 * len(settings.locations), settings.units) if settings else (0, None)
    axes, (stray, guessed) = [], np.zeros((2, markets), bool)
    if count and not units:
        reach = np.abs(coordinates[:count]).reshape(-1, 2, markets).max(axis=1)
        guessed = (reach > _BEYOND_DEGREES).all(axis=0)
    is_flat = guessed | (units in KM_IN)
    for east, north in zip(coordinates[:count:2], coordinates[1:count:2], strict=True):
        stray |= ~is_flat & ((np.abs(east) > 360) | (np.abs(north) > 90))
        lon, lat = np.radians(east), np.radians(north)
        on_sphere = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        on_plane = np.array([east, north, 0 * east]) * KM_IN.get(units or "metres", 0)
        axes += list(np.where(is_flat, on_plane, EARTH_KM * on_sphere))
    return _columns([*axes, *coordinates[count:]], markets), stray, guessed
