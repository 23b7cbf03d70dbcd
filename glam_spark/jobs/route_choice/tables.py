"""What a route choice model predicts, as tables."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from glam_spark.data.network import Places
from glam_spark.data.network_tables import joined
from glam_spark.data.paths import Journeys
from glam_spark.engine.arrow_expr import to_map
from glam_spark.engine.base import Engine
from glam_spark.engine.blocks import Blocks, Shared
from glam_spark.engine.cases import Array
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, counted
from glam_spark.jobs.outcome import NUMBERS, Part, by_name, small_table
from glam_spark.jobs.route_choice import RouteEstimates, RouteLoading
from glam_spark.models.route_choice.estimator import NO_VALUES, RouteFit, Specification
from glam_spark.models.route_choice.likelihood import PathSums, log_chances
from glam_spark.models.route_choice.network import Graph, Trips
from glam_spark.models.route_choice.prediction import Loaded, load
from glam_spark.models.route_choice.values import EXACT, Model
from glam_spark.study.route_sections import RouteChoice
from glam_spark.summaries import JobWarning

_TEXT, _WHOLE, _REAL = pa.string(), pa.int64(), pa.float64()
_PATHS = pa.schema(
    [("trip", _TEXT), ("links", _WHOLE), ("log_probability", _REAL), ("probability", _REAL)]
)
_SKIMS = pa.schema(
    [
        *(("origin", _TEXT), ("destination", _TEXT), ("labels", pa.map_(_TEXT, _TEXT))),
        *(("trips", _REAL), ("logsum", _REAL), ("expected", NUMBERS)),
    ]
)
_SIMULATED = pa.schema(
    [("trip", _TEXT), ("origin", _TEXT), ("destination", _TEXT), ("step", _WHOLE), ("link", _TEXT)]
)
_Context = Shared[tuple[Places, Graph]]


def path_table(
    engine: Engine, paths: Blocks[Trips], specification: Specification, x: Array
) -> Table:
    """Tabulate the probability of each observed path at the parameters `x`."""
    return engine.from_blocks(
        paths, partial(_path_rows, specification.graph, specification.model(x)), _PATHS
    )


def holdouts(found: Sequence[tuple[RouteFit, PathSums]]) -> Part[RouteEstimates]:
    """Summarise the holdout samples, each of which has a refit and its held-out trips' sums.

    A sample's loss is the mean of −ln probability over its held-out trips (Eq. 22).
    """
    rows = [
        {"sample": n, "trips": sums.trips, "converged": fit.optimiser.converged}
        | {"loss": -sums.value / sums.weight if sums.weight and np.isfinite(sums.value) else None}
        for n, (fit, sums) in enumerate(found, 1)
    ]
    losses = [row["loss"] for row in rows if row["loss"] is not None]
    summary: RouteEstimates = {
        "holdout_loss": float(np.mean(losses)) if losses else None,
        "holdout_loss_spread": float(np.std(losses, ddof=1)) if len(losses) > 1 else None,
    }
    warnings = []
    if unscored := len(rows) - len(losses):
        text = (
            f"{counted(unscored, 'holdout sample')} held out no trip that can be scored; raise "
            "route_choice.holdout_fraction"
        )
        warnings.append(JobWarning("no_holdout", text))
    if stopped := sum(not row["converged"] for row in rows):
        text = (
            f"{counted(stopped, 'holdout sample')} did not converge; raise route_choice.max_passes"
        )
        warnings.append(JobWarning("not_converged", text))
    schema = pa.schema(
        [("sample", _WHOLE), ("trips", _WHOLE), ("loss", _REAL), ("converged", pa.bool_())]
    )
    return Part(
        summary, {"route_holdouts": small_table(pa.Table.from_pylist(rows, schema))}, warnings
    )


def load_demand(
    engine: Engine,
    demand: Journeys,
    places: Places,
    graph: Graph,
    model: Model,
    settings: RouteChoice,
    seed: int,
) -> Part[RouteLoading]:
    """Load the demand onto the network: flows, skims and any simulated paths."""
    context = engine.share((places, graph))
    loaded = demand.blocks.map(partial(_load, context, model, settings.simulate, seed)).cache()
    totals = loaded.total(lambda block: np.r_[block.pairs.weight.sum(), block.flows])
    if np.isnan(totals).any():
        loaded.release()
        raise InputError(f"network.demand: for some of these pairs {NO_VALUES}")
    flows = {"link": places.links, "flow": totals[1:]}
    if places.points is not None:
        for end, nodes in (("from", places.tail), ("to", places.head)):
            flows[f"{end}_x"], flows[f"{end}_y"] = places.points[nodes].T
    tables = {
        "route_flows": small_table(pa.table(flows)),
        "route_skims": engine.from_blocks(loaded, partial(_skim_rows, context, settings), _SKIMS),
    }
    if settings.simulate:
        tables["route_simulated"] = engine.from_blocks(
            loaded, partial(_walk_rows, context), _SIMULATED
        )
    summary: RouteLoading = {
        "loaded_trips": float(totals[0]),
        "intrazonal_pairs": demand.counts.intrazonal,
    }
    return Part(summary, tables, caches=[loaded.release])


def _load(context: _Context, model: Model, paths: int, seed: int, pairs: Trips) -> Loaded:
    return load(context.value[1], model, paths, seed, pairs)


def _path_rows(graph: Shared[Graph], model: Model, trips: Trips) -> list[pa.Table]:
    found = log_chances(graph.value, model, trips, EXACT)
    return [pa.table([trips.ids, np.diff(trips.first) + 1, found, np.exp(found)], _PATHS.names)]


def _ends(places: Places, pairs: Trips) -> list[pa.Array]:
    return [
        places.origins.take(pairs.origin - places.first_origin),
        places.destinations.take(pairs.destination),
    ]


def _skim_rows(context: _Context, settings: RouteChoice, block: Loaded) -> list[pa.Table]:
    pairs = block.pairs
    labels: Mapping[str, str | None] = settings.skim_labels or {"": None}
    same = to_map(tuple(labels), pa.array([*labels.values()] * len(pairs), _TEXT))
    if pairs.travellers is not None:
        labelled = [[*settings.skim_labels.items(), *own] for own in pairs.travellers.to_pylist()]
        same = pa.array(labelled, same.type)
    expected = by_name(list(settings.utility), block.expected)
    return [
        pa.table(
            [*_ends(context.value[0], pairs), same, pairs.weight, block.logsum, expected],
            _SKIMS.names,
        )
    ]


def _walk_rows(context: _Context, block: Loaded) -> list[pa.Table]:
    places, (pair, number, step, link) = context.value[0], block.walks
    trip = joined("|", block.pairs.ids.take(pair), pa.array(number).cast(_TEXT))
    ends = (end.take(pair) for end in _ends(places, block.pairs))
    return [pa.table([trip, *ends, step, places.links.take(link)], _SIMULATED.names)]
