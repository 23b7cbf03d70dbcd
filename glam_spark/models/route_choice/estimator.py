"""Maximum likelihood by a nested fixed point: Newton's method outside, value functions inside."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from glam_spark.engine.blocks import Shared
from glam_spark.engine.cases import Array
from glam_spark.engine.hashing import redraw
from glam_spark.engine.rounds import Steps, ask
from glam_spark.errors import InputError, listed
from glam_spark.models.likelihood.covariance import Estimates, collinear, estimates
from glam_spark.models.likelihood.newton import Box, Optimiser, Point, maximise, settle
from glam_spark.models.route_choice.likelihood import HESSIAN, VALUE, PathSums, path_sums
from glam_spark.models.route_choice.network import Graph, Trips
from glam_spark.models.route_choice.values import EXACT, Model, factorise

# Far from the maximum, values are solved roughly: until this share of the likelihood is left.
_ROUGH, _ROUGH_GAIN = 1e-5, 1e-3
_GAIN, _HOLDOUT_GAIN = 1e-10, 1e-8
_FIRST_STREAM = 200
NO_VALUES = (
    "no value function exists, because loops cost too little; make those tastes more negative, or "
    "add a term for each link or for U-turns"
)


@dataclass(frozen=True)
class Holdout:
    """One side of a random split of the trips: those held out if `held`, and else the rest."""

    number: int
    fraction: float
    seed: int
    held: bool = False

    def of(self, trips: Trips) -> Trips:
        draw = redraw(trips.draw, self.seed, _FIRST_STREAM + self.number)
        return trips.take(np.flatnonzero((draw < self.fraction) == self.held))


@dataclass(frozen=True)
class Specification:
    """A route choice model to estimate: its graph, parameters and bounds.

    The parameters are the tastes, then that of any link size, then those of the scales.
    """

    graph: Shared[Graph]
    names: Sequence[str]
    box: Box
    reference: Array | None  # the tastes that give link sizes
    max_passes: int
    typical: Array | float = 1.0  # [taste]: the travellers' factor; zero if it has both signs
    frequencies: bool = False  # whether a trip's weight says how often it was seen

    @property
    def tastes(self) -> int:
        return self.graph.value.terms.shape[1]

    @property
    def _scales(self) -> slice:
        return slice(self.tastes if self.reference is None else self.tastes + 1, None)

    @property
    def used(self) -> Array:
        """Which parameters the model has: a mask [parameter].

        Link size is left out if it is fixed at zero, and so are the scales if all of them are.
        """
        used = (self.box.lower != 0) | (self.box.upper != 0)
        used[: self.tastes], used[self._scales] = True, used[self._scales].any()
        return used

    def model(self, x: Array) -> Model:
        used, count = self.used, self.tastes
        return Model(
            x[:count],
            float(x[count]) if self.reference is not None and used[count] else None,
            x[self._scales] if used[self._scales].any() else None,
            x[:count] if self.reference is None else self.reference,
        )

    def plain(self) -> "Specification":
        """Return the plain recursive logit (RL), with link size and the scales fixed at zero."""
        beyond = np.arange(len(self.names)) >= self.tastes
        return replace(self, box=self.box.fixing(beyond, np.zeros(len(beyond))))

    def sums(
        self, x: Array, level: int, tolerance: float = EXACT, split: Holdout | None = None
    ) -> Steps[PathSums]:
        return ask(partial(_sums, self.graph, self.model(x), level, tolerance, split))

    def at(self, tolerance: float, split: Holdout | None, x: Array) -> Steps[Point | None]:
        """Evaluate the log-likelihood and its derivatives at `x`.

        The result is None where there is no value function, so that the optimiser steps back.
        """
        sums = yield from self.sums(x, HESSIAN if self.box.free.any() else VALUE, tolerance, split)
        if not np.isfinite(sums.value):
            return None
        placing = np.eye(len(x))[self.used]
        gradient = sums.gradient @ placing
        matrices = -sums.hessian, sums.outer, sums.outer if self.frequencies else sums.sampled_outer
        information, outer, robust = (placing.T @ m @ placing for m in matrices)
        spread = outer - np.outer(gradient, gradient) / max(sums.weight, 1)
        graph = self.graph.value
        sizes = [
            *(graph.usual_terms * np.where(self.typical, self.typical, 1)).T,
            *([] if self.reference is None else [np.ones(1)]),
            *graph.scale_terms.T,
        ]
        floor = np.diag([1e-4 * (np.mean(size**2) or 1) for size in sizes]) * (1 + sums.weight)
        return Point(x, sums.value, gradient, information, spread + floor, robust)


@dataclass(frozen=True)
class RouteFit:
    specification: Specification
    optimiser: Optimiser

    @property
    def free_parameters(self) -> int:
        return int(self.specification.box.free.sum())

    def estimates(self) -> Estimates:
        point = self.optimiser.point
        free = self.specification.box.inside(point.x)
        outer, same = {"robust": point.sums}, np.eye(len(free))
        return estimates(
            point.x,
            same,
            point.information,
            point.metric,
            free,
            outer,
            self.optimiser.runaway,
            1e-7,
        )


def fit_routes(
    specification: Specification,
    start: Array | None = None,
    split: Holdout | None = None,
    key: str = "fixed",
) -> Steps[RouteFit]:
    """Maximise the likelihood of the paths, from `start` or else from a default.

    While the start has no value function, its tastes are doubled and its other parameters halved.
    """
    box, limit = specification.box, specification.max_passes
    x = box.clip(_start(specification) if start is None else start)
    model, estimating = specification.model(x), box.free.any()
    rough = estimating and not split and (model.scales is not None or model.link_size is not None)
    objective = partial(specification.at, _ROUGH if rough else EXACT, split)
    for _ in range(8 if estimating else 1):
        if point := (yield from objective(x)):
            break
        x = box.clip(np.where(np.arange(len(x)) < specification.tastes, 2 * x, x / 2))
    else:
        raise InputError(f"route_choice.{key}: at these values {NO_VALUES}")
    if start is None:
        _require_identified(point, specification)
    optimiser = Optimiser(
        point, limit, converged=not estimating, gain=_ROUGH_GAIN if rough else _GAIN
    )
    radius = np.sqrt(1 - point.value) / 2
    if rough:
        yield from maximise(objective, optimiser, box, radius / 4)
        objective, optimiser.gain = partial(specification.at, EXACT, split), _GAIN
        optimiser.point = (
            yield from optimiser.look(objective, optimiser.point.x)
        ) or optimiser.point
    if split:
        optimiser.gain = _HOLDOUT_GAIN
    if estimating:
        yield from maximise(objective, optimiser, box, radius)
    if estimating and not split:
        yield from settle(objective, optimiser, box)
    return RouteFit(specification, optimiser)


def validate(fit: RouteFit, split: Holdout) -> Steps[tuple[RouteFit, PathSums]]:
    """Refit without the held-out trips, and score them (Section 6.3)."""
    other = yield from fit_routes(fit.specification, fit.optimiser.point.x, split)
    return other, (
        yield from fit.specification.sums(
            other.optimiser.point.x, VALUE, EXACT, replace(split, held=True)
        )
    )


def _sums(
    graph: Shared[Graph],
    model: Model,
    level: int,
    tolerance: float,
    split: Holdout | None,
    trips: Trips,
) -> PathSums:
    return path_sums(graph.value, model, split.of(trips) if split else trips, level, tolerance)


def _start(specification: Specification) -> Array:
    """Choose tastes that make turns costly enough, with a margin, for RL to have values.

    Only the terms that always have one sign get a taste other than zero.
    """
    graph, box, x = specification.graph.value, specification.box, np.zeros(len(specification.names))
    terms = graph.terms * specification.typical
    sign: Any = 1.0 * (terms >= 0).all(axis=0) - (terms <= 0).all(axis=0)
    typical = np.abs(graph.usual_terms * specification.typical).mean(axis=0)
    x[: len(sign)] = -0.25 * sign / np.where(typical > 0, typical, 1) / max(np.abs(sign).sum(), 1)
    for _ in range(20):
        if factorise(graph, terms @ box.clip(x)[: len(sign)]) is not None:
            return 1.5 * x
        x *= 1.5
    if box.free[: len(sign)].any():
        within = " within the bounds" if np.isfinite(box.lower[box.free]).any() else ""
        raise InputError(f"route_choice.utility: at every start tried{within} {NO_VALUES}")
    return x


def _require_identified(point: Point, specification: Specification) -> None:
    free = specification.box.free & (np.arange(len(point.x)) < specification.tastes)
    flat = np.zeros(len(free), bool)
    flat[free] = np.logical_or(
        *collinear(point.information[free][:, free], 1e4 * np.diag(point.metric)[free])
    )
    if flat.any():
        raise InputError(
            f"route_choice.utility: {listed(specification.names, flat)} not identified: the terms "
            "are collinear, or the same on all the paths of each trip; drop or fix one"
        )
