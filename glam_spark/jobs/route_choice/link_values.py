"""What a route choice model says of each link: its scale, and its value on the way somewhere."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.data.network import Places
from glam_spark.data.network_tables import positions
from glam_spark.data.paths import Context
from glam_spark.engine.base import Engine
from glam_spark.engine.cases import Array
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.jobs.outcome import Part, small_table
from glam_spark.jobs.route_choice.inputs import RouteInputs
from glam_spark.models.route_choice.network import Graph, Trips
from glam_spark.models.route_choice.values import EXACT, Model, solved_groups
from glam_spark.study.route_sections import RouteChoice

_TEXT = pa.string()
_VALUES = pa.schema(
    [
        *(("destination", _TEXT), ("origin", _TEXT), ("traveller", pa.map_(_TEXT, _TEXT))),
        *(("link", _TEXT), ("value", pa.float64())),
    ]
)


def scale_table(places: Places, graph: Graph, scales: Array) -> Table:
    """Give each link the scale of the choice that is made on leaving it (Eq. 21)."""
    scale = np.exp(graph.scale_terms[: graph.links] @ scales)
    return small_table(pa.table({"link": places.links, "scale": scale}))


def value_functions(
    engine: Engine, read: RouteInputs, graph: Graph, model: Model, settings: RouteChoice
) -> Part[dict[str, Any]]:
    """Tabulate each link's value on the way to the destinations in `value_functions`.

    The functions are those that the demand uses, or the observed paths if there is no demand.
    """
    name = "demand" if "demand" in read.journeys else "paths"
    places = read.demand_places if name == "demand" else read.network.places
    wanted = positions(pa.array(settings.value_functions), places.destinations)
    blocks = read.journeys[name].blocks
    found = blocks.total(lambda trips: np.isin(wanted, trips.destination).astype(int))
    if not found.all():
        raise InputError(
            f"route_choice.value_functions: no trip of network.{name} ends at "
            f"'{settings.value_functions[found.argmin()]}'; list only destinations that it has"
        )
    rows = partial(_rows, engine.share((places, graph)), model, wanted)
    return Part({}, {"route_values": engine.from_blocks(blocks, rows, _VALUES)})


def _rows(context: Context, model: Model, wanted: Array, block: Trips) -> Iterator[pa.Table]:
    """Make a block's rows of `route_values`, one for each value function and link.

    A function has an origin only with link size, and a kind of traveller only if there are kinds.
    """
    places, graph = context.value
    trips = block.take(np.flatnonzero(np.isin(block.destination, wanted)))
    for rows, values, _ in solved_groups(graph, model, trips, EXACT):
        state = values.states.state[: graph.links]
        links = np.flatnonzero(state >= 0)
        trip, origin = np.full(len(links), rows[0]), trips.origin[rows[0]]
        start = (
            places.links[origin] if origin < graph.links else places.origins[origin - graph.links]
        )
        columns = [
            places.destinations.take(trips.destination[trip]),
            pa.nulls(len(links), _TEXT)
            if model.link_size is None
            else pa.repeat(start, len(links)),
            pa.nulls(len(links), _VALUES[2].type)
            if trips.travellers is None
            else trips.travellers.take(trip),
            places.links.take(links),
            values.states.value[state[links]],
        ]
        yield pa.table(columns, _VALUES.names).cast(_VALUES)
