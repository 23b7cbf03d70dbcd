"""A network from turn tables, or from tables of nodes and links as GMNS has them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.data.gmns import Movements, Zones, for_uses, undirected
from glam_spark.data.network_tables import Sheet, joined
from glam_spark.data.scope import folded
from glam_spark.data.turn_angles import are_degrees, carried_through, headings
from glam_spark.engine.base import MALFORMED
from glam_spark.engine.cases import Array
from glam_spark.engine.meanings import Meanings
from glam_spark.errors import InputError
from glam_spark.models.route_choice.network import Graph, closed_links, is_huge
from glam_spark.study.route_sections import EXPECTED_FLOW, RouteChoice
from glam_spark.study.route_sections import Network as NetworkSection
from glam_spark.summaries import JobWarning

REVERSE = ":reverse"  # ends the id of an undirected link's other direction


@dataclass(frozen=True)
class Places:
    """The ids by which paths and demand name links and destinations, and the links' nodes."""

    links: pa.Array
    destinations: pa.Array
    tail: Array | None = None  # [link]: its first node, as a destination; None without nodes
    head: Array | None = None  # [link]: its last node
    twin: Array | None = None  # [link]: its other direction if it is undirected, or else itself
    points: Array | None = None  # [node, 2]

    @property
    def origins(self) -> pa.Array:
        return self.links if self.head is None else self.destinations

    @property
    def first_origin(self) -> int:
        """The link that the first origin's trips start on."""
        return 0 if self.head is None else len(self.links)


@dataclass(frozen=True)
class Network:
    """A network's links, turns and destinations, with their attributes."""

    places: Places
    links: pa.Table  # the links' attributes
    turns: pa.Table  # the turns' attributes, in order of source and target
    source: Array
    target: Array
    stops: tuple[Array, Array]  # destinations and links
    lon_lat: bool | None = None
    zones: Zones | None = None
    without_heading: Sequence[str] = ()  # the links of no length whose way cannot be told
    warnings: Sequence[JobWarning] = ()
    has_closures: bool = True  # whether huge terms mark closed links; see Graph
    meanings: Meanings = field(default_factory=dict)  # of the attributes

    def graph(self, settings: RouteChoice, flow: Array | None) -> Graph:
        """Build the graph that the model works on, with the route terms evaluated.

        A column of the user's outranks a supplied attribute of the same name, such as `out_degree`.
        """
        ids, count = self.places.links, len(self.places.links)
        states = count + (0 if self.places.head is None else len(self.places.destinations))
        first = np.searchsorted(self.source, np.arange(states + 1))
        made = {
            "out_degree": np.diff(first)[:count],
            # Until it is known, a value at which terms such as its logarithm are finite.
            EXPECTED_FLOW: np.full(count, 0.5) if flow is None else flow,
        }
        links = pa.table(made | _columns(self.links))
        entered = pa.table(_columns(links.take(self.target)) | _columns(self.turns))
        angled = [name for name, term in settings.utility.items() if "angle" in term.columns]
        if (
            angled
            and self.places.head is not None
            and "angle" not in map(folded, entered.column_names)
        ):
            raise InputError(
                f"route_choice.utility.{angled[0]}: `angle` needs coordinates; give network.nodes"
            )
        shown = joined(
            " to ",
            pa.concat_arrays([ids, self.places.destinations]).take(self.source),
            ids.take(self.target),
        )
        terms = Sheet(
            entered, "the network's turns, with the links entered,", self.meanings
        ).numbers(
            {f"route_choice.utility.{name}": term for name, term in settings.link_terms.items()},
            shown,
        )
        scale_terms = np.zeros((states, len(settings.scale)))
        scale_terms[:count] = Sheet(links, "network.links", self.meanings).numbers(
            {f"route_choice.scale.{name}": term for name, term in settings.scale.items()}, ids
        )
        if self.has_closures:  # a closed link is never left, and its scale would overflow
            closed = closed_links(terms, self.target, states)
            scale_terms[closed[:, None] & is_huge(scale_terms)] = 0
        destination, link = np.unique(self.stops, axis=1)
        stop_first = np.searchsorted(destination, np.arange(len(self.places.destinations) + 1))
        return Graph(
            count,
            first,
            self.source,
            self.target,
            terms,
            scale_terms,
            stop_first,
            link,
            self.has_closures,
        )


def read_network(sheets: Mapping[str, Sheet], settings: NetworkSection) -> Network:
    if "links" not in sheets or not len(sheets["links"]):
        raise InputError("network.links: the network needs a table of links, with rows")
    if ("turns" in sheets) != ("destinations" in sheets) or {"turns", "nodes"} <= sheets.keys():
        raise InputError("network: give `turns` and `destinations` together, or else `nodes`")
    if "turns" in sheets and "movements" in sheets:
        raise InputError("network.movements: `turns` already says which turns there are")
    if "turns" in sheets and settings.uses:
        raise InputError("network.uses: it needs links with nodes, as in GMNS")
    network = _from_turns(sheets) if "turns" in sheets else _from_nodes(sheets, settings)
    if not len(network.source):
        raise InputError("network: there are no turns, so there is no route to choose")
    prefixes = {"links": "", "turns": "", "movements": "movement_"}
    meanings = {
        prefix + column: meaning
        for name, prefix in prefixes.items()
        if name in sheets
        for column, meaning in sheets[name].meanings.items()
    }
    return replace(network, meanings=meanings)


def _columns(table: pa.Table) -> dict[str, pa.ChunkedArray]:
    return {name: table[name] for name in table.column_names if name != MALFORMED}


def _from_turns(sheets: Mapping[str, Sheet]) -> Network:
    links, turns, stops = (sheets[name] for name in ("links", "turns", "destinations"))
    ids = links.distinct("link")
    source, target = (turns.among(end, ids, "link") for end in ("from_link", "to_link"))
    order = np.lexsort((target, source))
    source, target = source[order], target[order]
    repeated = np.r_[False, (np.diff(source) == 0) & (np.diff(target) == 0)][: len(order)]
    turns.refuse(repeated, "a repeated turn", joined(" to ", ids.take(source), ids.take(target)))
    destinations = stops.ids("destination").unique().sort()
    ends = stops.among("destination", destinations, "destination"), stops.among("link", ids, "link")
    return Network(
        Places(ids, destinations), links.table, turns.table.take(order), source, target, ends
    )


def _from_nodes(sheets: Mapping[str, Sheet], settings: NetworkSection) -> Network:
    """Build a network from links and their nodes.

    Every turn is allowed, except through a centroid or where the movements say otherwise.
    """
    links, nodes, ends = sheets["links"], sheets.get("nodes"), ("from_node_id", "to_node_id")
    if links.has("link") and not links.has("link_id"):
        raise InputError("network.turns: links without nodes need `turns` and `destinations`")
    every_link = links.distinct("link_id")
    links, nodes = _spelt_alike(links, nodes, ends)
    node_ids = (
        nodes.distinct("node_id") if nodes else pa.concat_arrays([*map(links.ids, ends)]).unique()
    )
    links, warnings = for_uses(links, settings.uses, "link")
    ids = links.ids("link_id")
    tail, head = (links.among(end, node_ids, "node") for end in ends)
    centroid = np.zeros(len(node_ids), bool)
    if links.has("to_centroid"):
        centroid[head[links.column("to_centroid", ids) > 0]] = True
    if nodes and nodes.has("node_type"):
        kinds = pc.utf8_lower(nodes.table["node_type"].cast(pa.string()))
        centroid |= pc.equal(kinds, "centroid").fill_null(False).to_numpy()

    both = undirected(links, ids)
    rows, twin = np.r_[: len(ids), both], np.r_[: len(ids), both]
    twin[both] = len(ids) + np.arange(len(both))
    ids = pa.concat_arrays([ids, pc.binary_join_element_wise(ids.take(both), REVERSE, "")])
    tail, head = np.r_[tail, head[both]], np.r_[head, tail[both]]

    # Each node's trips start on a link of its own, which ends there and has no direction.
    leaving, arrives = np.argsort(tail, kind="stable"), np.r_[head, : len(node_ids)]
    first = np.searchsorted(tail[leaving], np.arange(len(node_ids) + 1))
    degree = np.diff(first)[arrives] * np.r_[~centroid[head], np.ones(len(node_ids), bool)]
    source = np.repeat(np.arange(len(arrives)), degree)
    target = leaving[
        first[arrives][source]
        + np.arange(len(source))
        - np.repeat(degree.cumsum() - degree, degree)
    ]
    turns: dict[str, Array] = {}
    if movements := sheets.get("movements"):
        kept, told = for_uses(movements, settings.uses, "movement")
        listed = Movements.of(movements, kept, every_link, ids, np.array([tail, head]), twin)
        allowed = listed.allowed(source * len(ids) + target, tail[target]) | (source >= len(ids))
        source, target, warnings = source[allowed], target[allowed], warnings + told
        turns = listed.attributes(source * len(ids) + target)
    real = source < len(ids)
    before = np.where(real, source, target)
    turns["u_turn"] = u_turn = real & (head[target] == tail[before])
    network = Network(
        Places(ids, node_ids, tail, head, twin),
        links.table.take(rows),
        pa.table(turns),
        source,
        target,
        (head, np.arange(len(ids))),
        warnings=warnings,
    )
    if not nodes:
        return network
    points = np.column_stack([nodes.column(name, node_ids) for name in ("x_coord", "y_coord")])
    lon_lat = are_degrees(*points.T) if settings.lon_lat is None else settings.lon_lat
    onward = real & ~u_turn
    way = carried_through(headings(points, tail, head, lon_lat), source[onward], target[onward])
    turns["angle"] = np.where(u_turn, np.pi, -np.angle(way[target] * way[before].conj() + 0))
    is_crossed = np.isin(np.arange(len(ids)), source[onward]) & np.isin(
        np.arange(len(ids)), target[onward]
    )
    return replace(
        network,
        places=replace(network.places, points=points),
        turns=pa.table(turns),
        lon_lat=lon_lat,
        zones=Zones.of(nodes, node_ids, centroid),
        without_heading=ids.filter((way == 0) & is_crossed).to_pylist(),
    )


def _spelt_alike(
    links: Sheet, nodes: Sheet | None, ends: Sequence[str]
) -> tuple[Sheet, Sheet | None]:
    """Drop the decimals of all node ids, if any node is written both as 1 and as 1.0."""
    columns = [(links, end) for end in ends] + ([(nodes, "node_id")] if nodes else [])
    written, coded = (
        pa.concat_arrays([read(sheet, column) for sheet, column in columns]).unique()
        for read in (Sheet.ids, Sheet.texts)
    )
    if len(written) == len(coded):
        return links, nodes
    return links.coded(ends), nodes and nodes.coded(["node_id"])
