"""Reading a network with its paths and demand, and saying what is doubtful about them."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glam_spark.data.network import Network, Places, read_network
from glam_spark.data.network_tables import Sheet
from glam_spark.data.paths import DemandColumns, Journeys, fault_lines, read_demand, read_paths
from glam_spark.engine import expr as x
from glam_spark.engine.cases import Array
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, counted
from glam_spark.jobs.inputs import Inputs
from glam_spark.jobs.route_choice import NO_JOURNEYS
from glam_spark.models.route_choice.network import Graph, Trips, is_huge
from glam_spark.study.route_sections import TABLES, RouteChoice
from glam_spark.study.schema import Bound
from glam_spark.summaries import JobWarning

log = logging.getLogger(__name__)
_READERS = {"paths": read_paths, "demand": read_demand}
_NOUNS = {"paths": "trip", "demand": "pair"}


@dataclass(frozen=True)
class RouteInputs:
    """The network, held by the driver, with the paths and the demand, held by the engine."""

    network: Network
    graph: Graph
    journeys: dict[str, Journeys]
    demand_places: Places  # has zones' ids in place of nodes' ids, if the demand names zones
    warnings: list[JobWarning]


def read_inputs(settings: RouteChoice, inputs: Inputs, caches: ExitStack) -> RouteInputs:
    tables = {n: inputs.open(f"network.{n}") for n in TABLES if inputs.has(f"network.{n}")}
    _require_inputs(settings, inputs.study.bounds, tables)
    sheets = {
        n: Sheet(t.collect(), f"network.{n}", t.meanings)
        for n, t in tables.items()
        if n not in _READERS
    }
    network = read_network(sheets, inputs.study.network)
    graph = network.graph(settings, None)
    log.info("route_choice: %s", counted(graph.links, "link"))
    places, journeys = dict.fromkeys(_READERS, network.places), {}
    warnings = [*network.warnings, *_network_warnings(network, settings, inputs)]
    if "demand" in tables:
        places["demand"] = _places_of_demand(tables["demand"], network)
        warnings += _demand_warnings(tables["demand"], network)
    for name, read in _READERS.items():
        if name in tables:
            context = inputs.engine.share((places[name], graph))
            table = inputs.engine.adopt(tables[name])
            journeys[name] = read(table, context, settings)
            caches.callback(journeys[name].blocks.release)
            lines = fault_lines(journeys[name].counts.faults, _NOUNS[name])
            remedy = f"to keep them, correct network.{name} or the network"
            warnings += [
                JobWarning("dropped_journeys", f"dropped {line}; {remedy}") for line in lines
            ]
    if "paths" in journeys and (taken := list(_closed_link_warnings(graph, journeys["paths"]))):
        network, warnings = replace(network, has_closures=False), warnings + taken
        graph = network.graph(settings, None)
    return RouteInputs(network, graph, journeys, places["demand"], warnings)


def fixed_values(settings: RouteChoice, bounds: Mapping[str, Bound]) -> dict[str, float]:
    """The value of each parameter that is held, by `fixed` or by equal bounds."""
    held = {n: b.min for n, b in bounds.items() if b.min is not None and b.min == b.max}
    return {name: held[name] for name in settings.parameters if name in held} | settings.fixed


def _require_inputs(
    settings: RouteChoice, bounds: Mapping[str, Bound], tables: Mapping[str, Table]
) -> None:
    free = set(settings.parameters) - set(fixed_values(settings, bounds))
    if "paths" not in tables and (free or settings.holdouts or "demand" not in tables):
        raise InputError(NO_JOURNEYS)
    if settings.simulate and "demand" not in tables:
        raise InputError("route_choice.simulate: give network.demand, the pairs to simulate")


def _network_warnings(
    network: Network, settings: RouteChoice, inputs: Inputs
) -> Iterator[JobWarning]:
    if network.without_heading and any("angle" in t.columns for t in settings.utility.values()):
        yield JobWarning(
            "no_heading",
            f"{counted(len(network.without_heading), 'link')} of no length between links that go "
            f"several ways, such as {', '.join(network.without_heading[:3])}: turns there have the "
            "angle zero; merge their two nodes, or move one",
        )
    links = inputs.name_of("network.links")
    if links.endswith("/link.csv") and not inputs.has("network.movements"):
        beside = links.removesuffix("link.csv") + "movement.csv"
        if inputs.engine.files.status(beside):
            text = "every turn is allowed, though movement.csv is there; set network.movements"
            yield JobWarning("unread_movements", text)


def _meeting(demand: Table, columns: DemandColumns, ids: list[str]) -> int:
    """Count the demand's pairs that start or end at any of `ids`."""
    if not ids:
        return 0
    return demand.where(x.among(columns.origin, ids) | x.among(columns.destination, ids)).count()


def _places_of_demand(demand: Table, network: Network) -> Places:
    columns, zones = DemandColumns.of(demand), network.zones
    if not columns.are_zones:
        return network.places
    if not zones:
        raise InputError(
            "network.demand names zones, so network.nodes needs a column zone_id; if they are "
            "nodes, call them origin and destination"
        )
    if pairs := _meeting(demand, columns, zones.ambiguous):
        raise InputError(
            f"network.demand has {counted(pairs, 'pair')} in zones that have several nodes, such "
            f"as {', '.join(zones.ambiguous[:3])}; give one node of each the node_type centroid"
        )
    return replace(network.places, destinations=zones.by_node)


def _demand_warnings(demand: Table, network: Network) -> Iterator[JobWarning]:
    columns, zones = DemandColumns.of(demand), network.zones
    if columns.is_mixed:
        text = (
            "network.demand has no column trips, so its volume is taken for them; if that is "
            "wrong, add a column trips"
        )
        yield JobWarning("volume_as_trips", text)
    if columns.unread:
        yield JobWarning(
            "one_trip_a_pair",
            f"each pair of network.demand counts as one trip; if {' or '.join(columns.unread[:5])} "
            "has its trips, call that column trips",
        )
    if zones and not columns.are_zones and (pairs := _meeting(demand, columns, zones.unlike_nodes)):
        yield JobWarning(
            "nodes_not_zones",
            f"origin and destination are taken as nodes, but for {counted(pairs, 'pair')} the same "
            "number is another node's zone_id; if they are zones, call them o_zone_id and "
            "d_zone_id",
        )


def _closed_link_warnings(graph: Graph, paths: Journeys) -> Iterator[JobWarning]:
    closed = np.flatnonzero(is_huge(graph.terms).any(axis=1))
    if len(closed) and (count := paths.blocks.total(partial(_taking, closed))):
        yield JobWarning(
            "closed_link_taken",
            f"{counted(count, 'observed trip')} took a link whose term is over 100 times "
            "any other's, as if closed, which drags its taste towards zero; correct the link or "
            "the trips",
        )


def _taking(turns: Array, trips: Trips) -> int:
    return len(np.unique(trips.trip[np.isin(trips.turns, turns)]))
