"""The log-likelihood of observed paths (Eq. 14), with its gradient and Hessian.

The gradient takes one adjoint solve for each value function, whatever the number of parameters.
The Hessian and each trip's score also need the values' derivatives.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array
from glam_spark.models.logit.evaluation import symmetric
from glam_spark.models.route_choice import kernel
from glam_spark.models.route_choice.network import Graph, Trips
from glam_spark.models.route_choice.values import (
    TINY,
    Model,
    NoValues,
    Values,
    by_traveller,
    factorise,
    solved_groups,
)

VALUE, GRADIENT, HESSIAN = 0, 1, 2
_CHUNK = 16  # destinations in one linear solve


class _Part(NamedTuple):
    """The log-probabilities of some trips, with derivatives by the model's own parameters."""

    rows: Array
    log_chance: Array  # [trip]
    gradient: Array | float = 0.0
    hessian: Array | float = 0.0
    scores: Array | None = None  # [trip, parameter]


@dataclass(frozen=True)
class PathSums(Sums):
    value: float  # minus infinity where there is no value function
    weight: float
    gradient: Array
    hessian: Array
    outer: Array  # the weighted outer products of the trips' scores
    sampled_outer: Array  # the same with the squares of their weights
    trips: int


def path_sums(graph: Graph, model: Model, trips: Trips, level: int, tolerance: float) -> PathSums:
    size = len(model.tastes)
    if model.link_size is not None:
        size += 1
    if model.scales is not None:
        size += len(model.scales)
    value, gradient, (hessian, outer, sampled) = 0.0, np.zeros(size), np.zeros((3, size, size))
    try:
        for part in _parts(graph, model, trips, level, tolerance):
            weight = trips.weight[part.rows]
            value += float(weight @ part.log_chance)
            gradient += part.gradient
            hessian += part.hessian
            if part.scores is not None:
                outer += part.scores.T * weight @ part.scores
                sampled += part.scores.T * weight**2 @ part.scores
    except NoValues:
        value = -np.inf
    return PathSums(
        float(value), float(trips.weight.sum()), gradient, hessian, outer, sampled, len(trips)
    )


def log_chances(graph: Graph, model: Model, trips: Trips, tolerance: float) -> Array:
    """Return the log of the probability of each trip's path (Eq. 9): [trip]."""
    found = np.empty(len(trips))
    for part in _parts(graph, model, trips, VALUE, tolerance):
        found[part.rows] = part.log_chance
    return found


def _parts(
    graph: Graph, model: Model, trips: Trips, level: int, tolerance: float
) -> Iterator[_Part]:
    left = np.ones(len(trips), bool)
    if model.link_size is None and model.scales is None:
        for rows, _, factors in by_traveller(model, trips):
            own, some = graph, trips
            if trips.factors is not None:
                own, some = replace(graph, terms=graph.terms * factors), trips.take(rows)
            for part in _linear(own, model.tastes, some, level):
                left[rows[part.rows]] = False
                yield part._replace(rows=rows[part.rows])
    rest = np.flatnonzero(left)
    scale_terms = np.empty((len(graph), 0)) if model.scales is None else graph.scale_terms
    for rows, values, terms in (
        solved_groups(graph, model, trips.take(rest), tolerance) if len(rest) else ()
    ):
        yield _Part(
            rest[rows],
            *_swept(values, terms, scale_terms, trips.take(rest[rows]), level, tolerance),
        )


def _linear(graph: Graph, tastes: Array, trips: Trips, level: int) -> Iterator[_Part]:
    """Yield the likelihood of the plain recursive logit, in parts, from one factorisation.

    It leaves out the trips whose values underflow.
    """
    utility = graph.terms @ tastes
    if (factors := factorise(graph, utility)) is None:
        raise NoValues
    shape, odds = (len(graph),) * 2, np.exp(utility)
    # The derivatives of M by each taste.
    slopes = [csr_array((odds * x, graph.target, graph.first), shape=shape) for x in graph.terms.T]
    taken = csr_array(
        (np.ones(len(trips.turns)), trips.turns, trips.first), shape=(len(trips), len(odds))
    )
    totals, groups = taken @ graph.terms, list(trips.groups(by_origin=False))
    for chunk in (groups[i : i + _CHUNK] for i in range(0, len(groups), _CHUNK)):
        stops = np.zeros((len(graph), len(chunk)), order="F")
        for d, group in enumerate(chunk):
            stops[graph.stops(trips.destination[group[0]]), d] = 1
        z, rows = factors.solve(stops), np.concatenate(chunk)
        column = np.repeat(np.arange(len(chunk)), list(map(len, chunk)))
        sound = z[trips.origin[rows], column] >= TINY
        rows, at = rows[sound], (trips.origin[rows][sound], column[sound])
        log_chance, weight = totals[rows] @ tastes - np.log(z[at]), trips.weight[rows]
        if level == VALUE:
            yield _Part(rows, log_chance)
            continue
        starts = np.zeros_like(stops)
        np.add.at(starts, at, weight / z[at])
        adjoint = np.ascontiguousarray(factors.solve(starts, "T"))
        z = np.ascontiguousarray(z)
        flows = odds * np.einsum("td,td->t", adjoint[graph.source], z[graph.target])
        gradient = weight @ totals[rows] - flows @ graph.terms
        if level == GRADIENT:
            yield _Part(rows, log_chance, gradient)
            continue
        changes = np.array([factors.solve(slope @ z) for slope in slopes])
        expected = (changes[:, at[0], at[1]] / z[at]).T
        pulled = np.array([slope.T @ adjoint for slope in slopes])
        cross = pulled.reshape(len(tastes), -1) @ changes.reshape(len(tastes), -1).T
        hessian = (
            expected.T * weight @ expected - graph.terms.T * flows @ graph.terms - cross - cross.T
        )
        yield _Part(rows, log_chance, gradient, hessian, totals[rows] - expected)


def _swept(
    values: Values, terms: Array, scale_terms: Array, trips: Trips, level: int, tolerance: float
) -> tuple[Array, ...]:
    """Return the fields of a `_Part` after `rows`, for any model, from a solved value function.

    The choices are laid out as all the trips' turns, followed by each trip's stop.
    """
    graph, s, turns, stop = values.graph, values.states, len(trips.turns), np.zeros(len(trips))
    last = trips.origin.copy()
    last[trips.trip] = graph.target[trips.turns]
    trip, link = np.r_[trips.trip, np.arange(len(trips))], np.r_[graph.source[trips.turns], last]
    here, following = s.state[link], s.state[graph.target[trips.turns]]
    x = np.zeros((len(link), terms.shape[1] + scale_terms.shape[1]))
    w = np.zeros_like(x)
    x[:turns, : terms.shape[1]], w[:, terms.shape[1] :] = terms[trips.turns], scale_terms[link]
    worth = np.r_[
        values.utility[trips.turns] + values.extra[trips.turns] + s.value[following], stop
    ]
    sharpness, weight = 1 / s.scale[here], trips.weight[trip]
    step = (worth - s.value[here]) * sharpness
    log_chance = np.bincount(trip, step)
    if level == VALUE:
        return (log_chance,)
    pull = weight * sharpness
    adjoint = values.visits(np.r_[link, graph.target[trips.turns]], np.r_[-pull, pull[:turns]])
    score = x * sharpness[:, None] - w * step[:, None]
    if level == GRADIENT:
        among = np.flatnonzero(adjoint)
        return log_chance, weight @ score + adjoint[among] @ values.immediate(
            among, terms, scale_terms
        )
    among, slopes = values.slopes(link, terms, scale_terms, tolerance)
    score -= slopes[here] * sharpness[:, None]
    score[:turns] += slopes[following] * sharpness[:turns, None]
    upper, cross = np.zeros((x.shape[1],) * 2), score.T * weight @ w
    kernel.curvature(s, among, adjoint, terms, scale_terms, slopes, np.empty(len(upper)), upper)
    hessian = symmetric(upper) - cross - cross.T - w.T * (weight * step) @ w
    by_trip = np.column_stack([np.bincount(trip, column) for column in score.T])
    return log_chance, weight @ score, hessian, by_trip
