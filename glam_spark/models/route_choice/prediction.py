"""For pairs of origin and destination: expected link flows, log-sum skims and simulated paths."""

from dataclasses import dataclass

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.hashing import redraw, uniform
from glam_spark.models.route_choice.network import Graph, Trips
from glam_spark.models.route_choice.values import EXACT, Model, NoValues, Values, solved_groups

_STREAM, _LONGEST = 5, 1_000_000


@dataclass(frozen=True)
class Loaded:
    """A block of origin-destination pairs loaded onto the network: flows, skims and paths."""

    pairs: Trips
    flows: Array  # [link]
    logsum: Array  # [pair]: the expected maximum utility
    expected: Array  # [pair, term]: the mean over paths of each term's sum
    walks: Array  # [4, step]: pair, number of the path, step, link


def link_flows(graph: Graph, model: Model, pairs: Trips) -> Array:
    """Return the pairs' expected flow on each real link; NaN if there is no value function."""
    flows = np.zeros(len(graph))
    try:
        for rows, values, _ in solved_groups(graph, model, pairs, EXACT):
            flows += values.flows(pairs.origin[rows], pairs.weight[rows])
    except NoValues:
        flows[:] = np.nan
    return flows[: graph.links]


def load(graph: Graph, model: Model, paths: int, seed: int, pairs: Trips) -> Loaded:
    """Load pairs onto the network, and simulate `paths` paths for each.

    The flows are NaN if there is no value function.
    """
    flows, logsum = np.zeros(len(graph)), np.empty(len(pairs))
    expected, walks = np.empty((len(pairs), len(model.tastes))), [np.empty((4, 0), int)]
    try:
        for rows, values, terms in solved_groups(graph, model, pairs, EXACT):
            origins = pairs.origin[rows]
            start = values.states.state[origins]
            flows += values.flows(origins, pairs.weight[rows])
            logsum[rows] = values.states.value[start]
            own = np.ascontiguousarray(terms[:, : len(model.tastes)])
            _, slopes = values.slopes(origins, own, np.empty((len(graph), 0)), EXACT)
            expected[rows] = slopes[start]
            walks += _walk(values, rows, start, paths, redraw(pairs.draw[rows], seed, _STREAM))
    except NoValues:
        flows[:] = np.nan
    return Loaded(pairs, flows[: graph.links], logsum, expected, np.hstack(walks))


def _walk(values: Values, rows: Array, start: Array, paths: int, draw: Array) -> list[Array]:
    """Simulate paths for some pairs, all a step at a time; return a part of `walks` for each step.

    The draws depend on the pair and the seed alone.
    """
    s, pair, number = values.states, np.repeat(rows, paths), np.tile(np.arange(paths), len(rows))
    key = (np.repeat(draw, paths) * 2.0**53).astype(np.uint64) + number.astype(np.uint64)
    state, step = np.repeat(start, paths), np.zeros(len(pair), int)
    found: list[Array] = []
    for turn in range(_LONGEST):
        if not len(state):
            return found
        real = s.link[state] < values.graph.links
        step += real
        found.append(np.array([pair, number + 1, step, s.link[state]])[:, real])
        left, move, end = uniform(key, 0, turn), s.first[state], s.first[state + 1]
        end_at = end - ~s.stops[state]  # rounding must not stop a trip where it cannot
        while (passing := (move < end_at) & (left >= s.chance[np.minimum(move, end - 1)])).any():
            left[passing] -= s.chance[move[passing]]
            move[passing] += 1
        going = move < end
        pair, number, key, step = (a[going] for a in (pair, number, key, step))
        state = s.following[move[going]]
    raise NoValues
