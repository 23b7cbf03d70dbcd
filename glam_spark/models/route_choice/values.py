"""Value functions for a destination at a time: linear for RL, and by sweeps for any model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import SuperLU, splu

from glam_spark.engine.cases import Array
from glam_spark.models.route_choice import kernel
from glam_spark.models.route_choice.network import Graph, Trips

EXACT = 1e-12  # values count as exact once a sweep changes none by more than this
TINY = 1e-200  # an exponentiated value under this is left to the sweeps


class NoValues(Exception):
    """No value function exists: loops are so cheap that endless paths outweigh the others."""


@dataclass(frozen=True)
class Model:
    """A route choice model's parameters, in the form that value functions use."""

    tastes: Array  # [term]
    link_size: float | None  # None for a model without it
    scales: Array | None  # [scale term]; None for a model without them
    reference: Array  # [term]: the tastes of the RL whose flows are the link sizes


def factorise(graph: Graph, utility: Array) -> SuperLU | None:
    """Return the LU factors of I − M (M as in Eq. 7), or None if RL has no value function.

    It has them just when that is an M-matrix, whose pivots are all positive. Elimination then needs
    no exchange of rows and subtracts nothing off the diagonal, so tiny values keep their precision.
    """
    if len(utility) and not utility.max() < 300:
        return None
    moves = csc_array((np.exp(utility), (graph.source, graph.target)), shape=(len(graph),) * 2)
    try:
        factors = splu(
            eye_array(len(graph), format="csc") - moves,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # singular
        return None
    sound = (factors.U.diagonal() > 1e-9).all() and (factors.perm_r == factors.perm_c).all()
    return factors if sound else None


def distances(graph: Graph, cost: Array, destination: int) -> Array:
    """The least cost from each link to the destination; infinite where there is no way."""
    backwards = csr_array((cost, (graph.target, graph.source)), shape=(len(graph),) * 2)
    stops = graph.stops(destination)
    return (
        dijkstra(backwards, indices=stops, min_only=True)
        if len(stops)
        else np.full(len(graph), np.inf)
    )


class Values:
    """A solver of value functions, for one destination at a time.

    Each starts from the solution of the nearest plain recursive logit (RL).
    """

    def __init__(self, graph: Graph, tastes: Array, scales: Array | None = None) -> None:
        self.graph, self.utility = graph, graph.terms @ tastes
        with np.errstate(over="ignore"):
            self.scale = (
                np.ones(len(graph)) if scales is None else np.exp(graph.scale_terms @ scales)
            )
        if not 1e-100 < self.scale.min() <= self.scale.max() < 1e100:
            raise NoValues
        links, turns = len(graph), len(graph.target)
        self.states = kernel.States.empty(links, turns)
        self.extra = np.zeros(turns)  # utility that is not the same for all trips
        self._guessed: tuple[int, Array, Array] | None = None

    @cached_property
    def _linear(self) -> tuple[SuperLU | None, float]:
        typical = float(np.exp(np.log(self.scale).mean()))
        return factorise(self.graph, self.utility / typical), typical

    def solve(self, destination: int, tolerance: float) -> None:
        """Solve one destination's value function into `states`, or raise `NoValues`."""
        if not self._guessed or self._guessed[0] != destination:
            guess = self._guess(destination)
            self._guessed = destination, guess, np.argsort(-guess)[: np.isfinite(guess).sum()]
        (_, guess, order), graph, states = self._guessed, self.graph, self.states
        states.size[0], states.link[: len(order)] = len(order), order
        stops = graph.stops(destination).astype(np.int64)  # one type, so that it compiles once
        kernel.arrange(
            graph.first, graph.target, self.utility + self.extra, self.scale, stops, guess, states
        )
        if not kernel.solve(states, tolerance):
            raise NoValues

    def visits(self, links: Array, flows: Array) -> Array:
        """Count the visits to each state by flows that start on these links, starts included."""
        waiting = np.bincount(self.states.state[links], flows, len(self.graph))
        visits = np.zeros(len(self.graph))
        if not kernel.spread(self.states, waiting, visits):
            raise NoValues
        return visits

    def flows(self, links: Array, flows: Array) -> Array:
        """Count the visits to each link by flows that start on these links, starts included."""
        state = self.states.state
        return np.where(state >= 0, self.visits(links, flows)[state], 0)

    def immediate(self, among: Array, terms: Array, scale_terms: Array) -> Array:
        direct = np.zeros((len(among), terms.shape[1] + scale_terms.shape[1]))
        kernel.immediate(self.states, among, terms, scale_terms, direct)
        return direct

    def slopes(
        self, links: Array, terms: Array, scale_terms: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """The states that these links may lead to, and values' derivatives [state, parameter].

        The derivatives by tastes are the expected sums of their terms.
        """
        reach = np.minimum(self.visits(links, np.ones(len(links))), 1)
        among = np.flatnonzero(reach)
        direct = self.immediate(among, terms, scale_terms)
        slopes = np.zeros((len(self.graph), direct.shape[1]))
        if not kernel.tangents(self.states, among, direct, reach, tolerance, slopes):
            raise NoValues
        return among, slopes

    def _guess(self, destination: int) -> Array:
        """Guess the values by link: RL's, or the best paths' if RL's underflow or do not exist."""
        factors, typical = self._linear
        if factors is not None:
            stops = np.bincount(self.graph.stops(destination), minlength=len(self.graph))
            z = factors.solve(stops.astype(float))
            lost = z < TINY
            # Links that have no way there lead to no link that has.
            if not (lost[self.graph.source] & ~lost[self.graph.target]).any():
                return typical * np.log(z, out=np.full(len(z), -np.inf), where=~lost)
        return -distances(self.graph, np.maximum(-self.utility, 1e-6), destination)


def by_traveller(model: Model, trips: Trips) -> Iterator[tuple[Array, Model, Array]]:
    """Yield the rows of each kind of traveller, the model that they see, and their factors."""
    if trips.factors is None:
        yield np.arange(len(trips)), model, np.ones(len(model.tastes))
        return
    kinds, kind = np.unique(trips.factors, axis=0, return_inverse=True)
    rows = np.split(np.argsort(kind, kind="stable"), np.bincount(kind).cumsum()[:-1])
    for own, factors in zip(rows, kinds, strict=False):
        seen = replace(model, tastes=model.tastes * factors, reference=model.reference * factors)
        yield own, seen, factors


def solved_groups(
    graph: Graph, model: Model, trips: Trips, tolerance: float
) -> Iterator[tuple[Array, Values, Array]]:
    """Yield the rows that share a value function, that function, and their terms.

    The terms include link size if the model has it.
    """
    for own, seen, factors in by_traveller(model, trips):
        some = trips if trips.factors is None else trips.take(own)
        for rows, values, terms in _solved_alike(
            graph, seen, graph.terms * factors, some, tolerance
        ):
            yield own[rows], values, terms


def _solved_alike(
    graph: Graph, model: Model, terms: Array, trips: Trips, tolerance: float
) -> Iterator[tuple[Array, Values, Array]]:
    """Yield what `solved_groups` does, for one kind of traveller, whose `terms` are given."""
    values = Values(graph, model.tastes, model.scales)
    if model.link_size is None:
        for rows in trips.groups(by_origin=False):
            values.solve(trips.destination[rows[0]], tolerance)
            yield rows, values, terms
        return
    reference, terms = Values(graph, model.reference), np.column_stack([terms, terms[:, 0]])
    last = -1
    for rows in trips.groups(by_origin=True):
        if (destination := trips.destination[rows[0]]) != last:
            reference.solve(last := destination, EXACT)
        terms[:, -1] = reference.flows(trips.origin[rows[:1]], np.ones(1))[graph.target]
        values.extra = model.link_size * terms[:, -1]
        values.solve(destination, tolerance)
        yield rows, values, terms
