"""Time route choice likelihoods against the paper's methods; measure a large network's memory."""

import json
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.linalg import splu

from benchmarks.common import STUDIES, Figure, measured_run, one_core, seconds
from glam_spark import RouteChoice
from glam_spark.backends import to_table
from glam_spark.data.network import read_network
from glam_spark.data.network_tables import Sheet
from glam_spark.data.paths import read_paths
from glam_spark.engine.cases import Array
from glam_spark.models.route_choice.likelihood import GRADIENT, path_sums
from glam_spark.models.route_choice.network import Graph, Trips
from glam_spark.models.route_choice.values import EXACT, Model
from glam_spark.study.loading import check_study

SCALE = {
    "scale_time": "travel_time / 5.78268",
    "scale_flow": "relative_flow",
    "scale_outgoing": "outgoing",
}
RL, NRL = np.array([-2.494, -0.933, -0.411, -4.459]), np.array([-1.854, -0.679, -0.258, -3.340])
SCALES = np.array([0.515, -0.674, -0.086])
CHANGE = 1e-4  # in values, at which both sides stop: the root of the paper's threshold
SIDE, DESTINATIONS = 159, 1000  # a grid of 100,488 links


def figures() -> Iterator[Figure]:
    if STUDIES.is_dir():
        with one_core():
            yield from _comparisons(*_borlange())
    else:
        print(f"skipped: the comparisons need the reference data in {STUDIES.parent}")
    with tempfile.TemporaryDirectory() as folder:
        yield measured_run("NRL on 100,488 links to 1,000 destinations", _grid(Path(folder)))[0]


def _borlange() -> tuple[Graph, Trips]:
    """Read the Borlänge network and its observed paths."""
    given = yaml.safe_load((STUDIES / "borlange.yaml").read_text("utf-8"))
    tables = {
        name: to_table(pd.read_csv(STUDIES / path)) for name, path in given["network"].items()
    }
    paths, settings = tables.pop("paths"), given["route_choice"] | {"scale": SCALE}
    network = read_network({name: Sheet(t.collect(), name) for name, t in tables.items()}, None)
    graph = network.graph(check_study({"route_choice": settings}).route_choice, None)
    blocks = read_paths(paths, paths.engine.share((network.places, graph)), False).blocks
    return graph, Trips.concatenate(blocks.total(lambda block: [block]))


def _comparisons(graph: Graph, trips: Trips) -> Iterator[Figure]:
    for what, model, plain, target in (
        ("RL: times a factorisation per destination", Model(RL, None, None, RL), _plain_rl, 10),
        ("NRL: times value iteration", Model(NRL, None, SCALES, NRL), _plain_nrl, 5),
    ):
        exact, theirs = _ours(graph, model, trips, EXACT), []
        slow = seconds(lambda plain=plain, theirs=theirs: theirs.append(plain(graph, trips)))
        ours = partial(_ours, graph, model, trips, CHANGE)
        fast, misses = seconds(ours, 2), np.abs([ours() - exact, theirs[0] - exact]).max(axis=1)
        yield Figure(
            what,
            slow / fast,
            f"{fast:.2f} s against {slow:.1f} s; errors of {misses[0]:.0e} and {misses[1]:.0e}",
            target,
        )


def _ours(graph: Graph, model: Model, trips: Trips, tolerance: float) -> Array:
    """Return our log-likelihood and then its gradient."""
    found = path_sums(graph, model, trips, GRADIENT, tolerance)
    return np.r_[found.value, found.gradient]


def _matrix(graph: Graph, entries: Array) -> csr_array:
    return csr_array((entries, graph.target, graph.first), shape=(len(graph),) * 2)


def _factors(graph: Graph, entries: Array):
    """Return the LU factors of I − M, where M has an entry for each turn."""
    return splu(csc_array(eye_array(len(graph)) - _matrix(graph, entries)))


def _by_destination(graph: Graph, trips: Trips) -> Iterator[tuple[Trips, Array]]:
    """Yield each destination's trips, and a vector that marks the links at which they may stop."""
    for rows in trips.groups(by_origin=False):
        stops = np.bincount(graph.stops(trips.destination[rows[0]]), minlength=len(graph))
        yield trips.take(rows), stops.astype(float)


def _plain_rl(graph: Graph, trips: Trips) -> Array:
    """Return RL's log-likelihood and then its gradient, factorising for each destination."""
    odds, total = np.exp(graph.terms @ RL), np.zeros(1 + len(RL))
    slopes = [_matrix(graph, odds * term) for term in graph.terms.T]
    for some, stops in _by_destination(graph, trips):
        factors, taken = _factors(graph, odds), graph.terms[some.turns].sum(axis=0)
        z = factors.solve(stops)
        changes = factors.solve(np.column_stack([slope @ z for slope in slopes]))[some.origin]
        total += np.r_[
            taken @ RL - np.log(z[some.origin]).sum(), taken - 1 / z[some.origin] @ changes
        ]
    return total


def _plain_nrl(graph: Graph, trips: Trips) -> Array:
    """Return NRL's log-likelihood and then its gradient, by the paper's value iteration.

    It iterates Eq. 13 from RL's solution to the paper's threshold, and then solves Eq. 20 for each
    parameter.
    """
    source, target, w = graph.source, graph.target, graph.scale_terms
    utility, mu, total = graph.terms @ NRL, np.exp(w @ SCALES), np.zeros(8)
    odds, power = np.exp(utility / mu[source]), mu[target] / mu[source]
    linear = _factors(graph, np.exp(graph.terms @ RL))
    for some, stops in _by_destination(graph, trips):
        z, change = np.maximum(linear.solve(stops), 1e-300), np.inf
        while change > CHANGE**2:
            old, z = (
                z,
                np.maximum(np.bincount(source, odds * z[target] ** power, len(z)) + stops, 1e-300),
            )
            change = ((mu * np.log(z / old)) ** 2).sum()
        value = mu * np.log(z)
        log_chance = (utility + value[target] - value[source]) / mu[source]
        chance = np.where(z[source] > 1e-300, np.exp(log_chance), 0)
        entropy = stops / z * np.log(z) - np.bincount(source, chance * log_chance, len(z))
        direct = [
            *(np.bincount(source, chance * x, len(z)) for x in graph.terms.T),
            *(mu * entropy * w.T),
        ]
        slopes = _factors(graph, chance).solve(np.column_stack(direct))
        turns, last = some.turns, target[some.turns[some.first[1:] - 1]]
        left, steps = np.r_[source[turns], last], np.r_[log_chance[turns], -np.log(z[last])]
        moved = -slopes[left]
        moved[: len(turns)] += slopes[target[turns]] + np.pad(graph.terms[turns], [(0, 0), (0, 3)])
        total += np.r_[steps.sum(), 1 / mu[left] @ moved - np.r_[np.zeros(4), steps @ w[left]]]
    return total


def _grid(folder: Path) -> Path:
    """Write a study that evaluates NRL on a grid, with five simulated paths to each destination."""
    rng, node = np.random.default_rng(0), np.arange(SIDE * SIDE).reshape(SIDE, SIDE)
    a, b = (
        np.r_[node[:, :-1].ravel(), node[:-1].ravel()],
        np.r_[node[:, 1:].ravel(), node[1:].ravel()],
    )
    ends = {"from_node_id": np.r_[a, b], "to_node_id": np.r_[b, a]}
    tables = {
        "links": pd.DataFrame(
            {"link_id": range(2 * len(a)), **ends, "time": rng.uniform(0.5, 1.5, 2 * len(a))}
        ),
        "nodes": pd.DataFrame(
            {
                "node_id": node.ravel(),
                "x_coord": node.ravel() % SIDE,
                "y_coord": node.ravel() // SIDE,
            }
        ),
    }
    settings = {
        "utility": {"time": "time", "left": "-3.1 < angle < -0.5", "u_turn": "u_turn"},
        "fixed": {"time": -2.5, "left": -1, "u_turn": -5},
    }
    pairs = pd.DataFrame(
        rng.choice(node.size, (DESTINATIONS, 2), replace=False), columns=["origin", "destination"]
    )
    simulating = RouteChoice({"route_choice": settings | {"simulate": 5}})
    tables["paths"] = simulating.fit(**tables, demand=pairs).simulated
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet")
    settings |= {"scale": {"spread": "time"}, "fixed": settings["fixed"] | {"spread": -0.2}}
    study = {"network": {name: f"{name}.parquet" for name in tables}, "route_choice": settings}
    (folder / "study.yaml").write_text(json.dumps(study | {"warehouse": "warehouse"}))
    return folder / "study.yaml"
