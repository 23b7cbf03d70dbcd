"""Observed paths and origin-destination demand, checked and packed in blocks by destination."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from glam_spark.data.checks import Check, Checks, finite, legibility, not_negative
from glam_spark.data.network import Places
from glam_spark.data.network_tables import positions
from glam_spark.data.scope import Scope
from glam_spark.data.travellers import Travellers, factors_in, with_travellers
from glam_spark.engine import expr as x
from glam_spark.engine.arrow_expr import floats, whole
from glam_spark.engine.batches import ranks
from glam_spark.engine.blocks import Blocks, Shared, Sums
from glam_spark.engine.cases import Array
from glam_spark.engine.expr import Expr
from glam_spark.engine.hashing import hash_text, uniform
from glam_spark.engine.table import Table
from glam_spark.engine.tallies import Examples, Tally
from glam_spark.errors import InputError, counted
from glam_spark.models.route_choice.network import Graph, Trips
from glam_spark.study.route_sections import RouteChoice

_TRIPS = 200_000  # about the most trips in a block
_ENDS = (("origin", "destination"), ("o_node_id", "d_node_id"), ("o_zone_id", "d_zone_id"))
Faults = Tally[str, Examples]


@dataclass(frozen=True)
class Counts(Sums):
    """Counts of the trips or pairs in a block, and of their faults."""

    kept: int
    turns: int
    intrazonal: int  # pairs with no fault, but no route either
    failing: int  # rows that cannot be read
    faults: Faults
    weight: float
    # [3, term]: the sum of the squared traveller factors, and how many are over and under zero.
    factors: Array

    @property
    def typical(self) -> Array | float:
        """The root mean square of each term's traveller factor, with the factor's sign.

        It is zero for a factor that has both signs, and one if there are no such factors.
        """
        squares, positive, negative = self.factors
        sign = np.sign(positive) - np.sign(negative)
        return sign * np.sqrt(squares / self.kept) if len(sign) else 1.0


@dataclass(frozen=True)
class Journeys:
    blocks: Blocks[Trips]  # cached
    counts: Counts


# Packs rows into trips, and also returns their faults and the number of intrazonal pairs.
_Packer = Callable[[Places, Graph, pa.Table], tuple[Trips, Faults, int]]
Context = Shared[tuple[Places, Graph]]


def read_paths(table: Table, context: Context, settings: RouteChoice) -> Journeys:
    """Check observed paths and pack them in blocks by destination.

    A trip with any fault is refused, or dropped whole. On a network of nodes, a table without
    `destination` takes each trip's last node for it.
    """
    scope, key = Scope(table.schema, "network.paths"), "network.paths"
    named = scope.has("destination") or context.value[0].head is None
    texts = {n: x.text(scope.column(n, key)) for n in ("trip", "link")}
    if named:
        texts["destination"] = x.text(scope.column("destination", key))
    step = x.number(scope.column("step", key))
    weight = (
        x.number(scope.bind(settings.weight, "route_choice.weight")) if settings.weight else x.ONE
    )
    travellers = Travellers.of(scope, settings)
    scope.verify()
    found = [
        *legibility(table, [step, weight, *travellers.factors], []),
        Check(x.is_null(texts["trip"]), "no trip", "supply it"),
        finite(step, "step"),
        *not_negative(weight, "weight"),
        *travellers.checks,
    ]
    checks = Checks(table, key, texts["trip"], found)
    own = {"id": x.coalesce(texts["trip"], ""), "step": step, "weight": weight}
    rows = table.select(texts | own | travellers.columns | {"failing": checks.failing})
    return _journeys(rows, checks, context, _paths, settings, "trip")


@dataclass(frozen=True)
class DemandColumns:
    """The columns of a demand table, found under our names or GMNS's.

    Without a column of trips, each pair has one trip.
    """

    origin: Expr
    destination: Expr
    trips: Expr
    are_zones: bool
    unread: list[str]  # the other columns, if none gave the trips
    is_mixed: bool  # whether GMNS's `volume` gave them, beside ends that have our names

    @classmethod
    def of(cls, table: Table) -> "DemandColumns":
        scope, key = Scope(table.schema, "network.demand"), "network.demand"
        names = next((ends for ends in _ENDS if all(map(scope.has, ends))), _ENDS[0])
        are_zones = "zone" in names[0]
        origin, destination = (
            (x.code if are_zones else x.text)(scope.column(n, key)) for n in names
        )
        amount = next(filter(scope.has, ("trips", "volume")), None)
        trips = x.number(scope.column(amount, key)) if amount else x.ONE
        scope.verify()
        known = {scope.spelling(name) for ends in _ENDS for name in ends}
        unread = [
            n for n in table.schema.names if n.isprintable() and n not in known and not amount
        ]
        return cls(
            origin, destination, trips, are_zones, unread, amount == "volume" and names == _ENDS[0]
        )

    @property
    def pair(self) -> Expr:
        return x.identifier([x.coalesce(end, "") for end in (self.origin, self.destination)])


def read_demand(table: Table, context: Context, settings: RouteChoice) -> Journeys:
    columns = DemandColumns.of(table)
    scope = Scope(table.schema, "network.demand")
    travellers = Travellers.of(scope, settings)
    scope.verify()
    key, trips, pair = "network.demand", columns.trips, travellers.identifier(columns.pair)
    ends = {"origin": columns.origin, "destination": columns.destination}
    table = table.window([pair], {"\x01rows": ("sum", x.ONE)})
    repeats = Check(table["\x01rows"] > 1, "a repeated pair", "add them up")
    checks = Checks(
        table,
        key,
        pair,
        [
            *legibility(table, [trips, *travellers.factors], []),
            *not_negative(trips, "number of trips"),
            *travellers.checks,
            repeats,
        ],
    )
    rows = table.select(
        ends | travellers.columns | {"id": pair, "trips": trips, "failing": checks.failing}
    )
    return _journeys(rows, checks, context, _pairs, settings, "pair")


def _journeys(
    rows: Table, checks: Checks, context: Context, pack: _Packer, settings: RouteChoice, noun: str
) -> Journeys:
    drop = settings.bad_trips == "drop"
    with rows.blocks("id", partial(_checked, pack, context)).cached() as packed:
        counts = packed.sum(lambda block: block[1])
        if counts is None:
            raise InputError(f"{checks.name} has 0 rows")
        if counts.failing:
            raise checks.error()
        if (counts.faults and not drop) or not counts.kept:
            mend = "" if drop else "; mend them, or set route_choice.bad_trips: drop"
            heading = f"{checks.name} cannot be used{mend}:"
            raise InputError("\n  ".join([heading, *fault_lines(counts.faults, noun)]))
        if noun == "trip" and not counts.weight:
            raise InputError("route_choice.weight: it is zero for every trip")
        buckets = max(packed.width, -(-counts.kept // _TRIPS))
        grouped = packed.flat_map(partial(_deal, buckets)).group()
        blocks = grouped.map(lambda bucket: Trips.concatenate(bucket[1])).cache()
        blocks.sum(len)
    return Journeys(blocks, counts)


def fault_lines(faults: Faults, noun: str) -> list[str]:
    return [
        f"{counted(e.count, noun)} with {problem}, such as {e}" for problem, e in faults.items()
    ]


def _checked(pack: _Packer, context: Context, rows: pa.Table) -> tuple[Trips, Counts]:
    trips, faults, intrazonal = pack(*context.value, rows)
    failing = int(rows["failing"].to_numpy().sum())
    own = np.empty((len(trips), 0)) if trips.factors is None else trips.factors
    weight, factors = float(trips.weight.sum()), np.array([own**2, own > 0, own < 0]).sum(axis=1)
    return trips, Counts(len(trips), len(trips.turns), intrazonal, failing, faults, weight, factors)


def _deal(buckets: int, block: tuple[Trips, Counts]) -> Iterator[tuple[int, Trips]]:
    bucket = block[0].destination % buckets
    return ((int(b), block[0].take(np.flatnonzero(bucket == b))) for b in np.unique(bucket))


def _paths(places: Places, graph: Graph, rows: pa.Table) -> tuple[Trips, Faults, int]:
    trip, ids = ranks(whole(rows["id"]))
    order = np.lexsort((floats(rows["step"]), trip))
    rows, trip = rows.take(order), trip[order]
    step, link = floats(rows["step"]), positions(whole(rows["link"]), places.links)
    starts = np.r_[True, np.diff(trip) != 0]
    ends, stated = np.r_[starts[1:], True], "destination" in rows.column_names
    destination = positions(whole(rows["destination"]), places.destinations) if stated else None
    if places.twin is not None and (places.twin != np.arange(len(places.twin))).any():
        link = _directed(places, link, np.flatnonzero(starts), destination)
    if destination is None:
        assert places.head is not None
        destination = places.head[link[ends]][trip]
    keys, wanted = graph.source * len(graph) + graph.target, np.roll(link, 1) * len(graph) + link
    turn = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    stops = (
        np.repeat(np.arange(len(places.destinations)), np.diff(graph.stop_first)) * len(graph)
        + graph.stop_links
    )
    personal = np.array([floats(rows["weight"]), *factors_in(rows)])
    is_unsteady = (personal != personal[:, starts][:, trip]).any(axis=0)
    problems = {
        "an unknown link": link < 0,
        "a repeated step": ~starts & (step == np.roll(step, 1)),
        "an unknown destination": destination < 0,
        "more than one destination": destination != destination[starts][trip],
        "a weight or a traveller's column that changes on the way": is_unsteady,
        "a gap: no turn leads to the link from the one before": ~starts & (keys[turn] != wanted),
        "a last link that does not reach the destination": ends
        & ~np.isin(destination * len(graph) + link, stops),
    }
    faults, bad = Faults(), np.zeros(len(ids), bool)
    for problem, which in problems.items():
        at = np.flatnonzero(which & ~bad[trip])
        if len(at := at[np.unique(trip[at], return_index=True)[1]]):
            shown = [
                f"trip {ids[trip[i]]} at step {step[i]:g} (link {rows['link'][i]})" for i in at[:3]
            ]
            faults[problem], bad[trip[at]] = Examples(len(at), tuple(shown)), True
    first = np.r_[0, (np.bincount(trip) - 1).cumsum()]
    draw = uniform(hash_text(ids), 0, 0)
    trips = Trips(
        ids, link[starts], destination[starts], personal[0, starts], draw, first, turn[~starts]
    )
    return with_travellers(trips, rows.filter(starts)).take(np.flatnonzero(~bad)), faults, 0


def _directed(places: Places, link: Array, starts: Array, destination: Array | None) -> Array:
    """Turn each undirected link of a path in the direction that joins the path up.

    It works back from each path's end.
    """
    assert places.head is not None and places.tail is not None and places.twin is not None
    head, tail, twin, found = (a.tolist() for a in (places.head, places.tail, places.twin, link))
    for first, end in zip(starts.tolist(), [*starts[1:].tolist(), len(link)], strict=True):
        # A link taken twice running is a U-turn, which does not tell the direction.
        last, k = found[end - 1], end - 1
        while k > first and {head[found[k]], tail[found[k]]} == {head[last], tail[last]}:
            k -= 1
        joints = (head[found[k]], tail[found[k]])
        node = head[last] if destination is None else int(destination[end - 1])
        if destination is None and (tail[last] if (end - k) % 2 == 0 else node) not in joints:
            node = tail[last]
        for i in range(end - 1, first - 1, -1):
            if found[i] >= 0:
                found[i] = found[i] if head[found[i]] == node else twin[found[i]]
                node = tail[found[i]]
    return np.array(found)


def _pairs(places: Places, graph: Graph, rows: pa.Table) -> tuple[Trips, Faults, int]:
    ids, weight = whole(rows["id"]), floats(rows["trips"])
    origin = positions(whole(rows["origin"]), places.origins)
    destination = positions(whole(rows["destination"]), places.destinations)
    known, link = (origin >= 0) & (destination >= 0), origin + places.first_origin
    # A trip within a node uses no link, so it is no fault and has no route.
    routed = known & ((origin != destination) | (places.head is None))
    reached, size = np.zeros(len(ids), bool), len(graph)
    # Search the graph backwards, from an added vertex for each destination.
    ends = size + np.repeat(np.arange(len(places.destinations)), np.diff(graph.stop_first))
    edges = np.r_[graph.target, ends], np.r_[graph.source, graph.stop_links]
    backwards = csr_array(
        (np.ones(len(edges[0])), edges), shape=(size + len(places.destinations),) * 2
    )
    for d in np.unique(destination[routed]):
        here = routed & (destination == d)
        reached[here] = np.isin(
            link[here], breadth_first_order(backwards, size + d, return_predecessors=False)
        )
    problems = {
        "an unknown origin or destination": ~known,
        # A full matrix has empty cells for the pairs that no route joins.
        "an unreachable destination": routed & ~reached & (weight != 0),
    }
    faults = Faults(
        {problem: Examples.of(ids, which) for problem, which in problems.items() if which.any()}
    )
    none = np.zeros(len(ids) + 1, int)
    pairs = Trips(ids, link, destination, weight, uniform(hash_text(ids), 0, 0), none, none[:0])
    return (
        with_travellers(pairs, rows).take(np.flatnonzero(reached)),
        faults,
        int((known & ~routed).sum()),
    )
