"""Newton's method in a trust region, within bounds. The likelihood need not be concave."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from glam_spark.engine.cases import Array
from glam_spark.engine.rounds import Steps

GAIN = 1e-12  # converged when no more than this is left to gain, relative to the likelihood
_FLAT = 1e-10  # the least curvature, relative to the metric, that a step relies on
_STALL, _CRAWL = 10, 1e-5  # also converged when so many steps gained under GAIN / _CRAWL
_PROBE = 1e6  # tolerances by which the likelihood should fall, at a probe beyond a true maximum


@dataclass(frozen=True)
class Point:
    """A log-likelihood and its derivatives."""

    x: Array
    value: float
    gradient: Array
    information: Array  # minus the Hessian
    metric: Array  # positive definite on the free parameters: measures the length of a step
    sums: Any = None  # what the model made these from


class Box(NamedTuple):
    """Lower and upper bounds on the parameters. A parameter is fixed where they are equal."""

    lower: Array
    upper: Array

    @property
    def free(self) -> Array:
        return self.lower < self.upper

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def inside(self, x: Array) -> Array:
        return (self.lower < x) & (x < self.upper)

    def blocks(self, x: Array, direction: Array) -> Array:
        """Which entries are on a bound that a move in this direction would cross."""
        return ((x <= self.lower) & (direction < 0)) | ((x >= self.upper) & (direction > 0))

    def fixing(self, which: Array, values: Array) -> "Box":
        return Box(np.where(which, values, self.lower), np.where(which, values, self.upper))

    def fixing_by_name(self, names: Sequence[str], fixed: Mapping[str, float]) -> "Box":
        """Fix the parameters that `fixed` gives a value; `names` lists them all in order."""
        values = np.array([fixed.get(name, np.nan) for name in names])
        return self.fixing(~np.isnan(values), values)

    def toward(self, x: Array, step: Array) -> tuple[Array, bool]:
        """Return `x + step`, cut short at the first bound it meets, and whether it was cut."""
        wall = np.where(step > 0, self.upper, self.lower)
        room = np.divide(wall - x, step, out=np.full(len(x), np.inf), where=step != 0)
        reach = min(room.min(), 1.0)
        return np.where(room <= reach, wall, x + reach * step), reach < 1


Objective = Callable[[Array], Steps[Point | None]]  # None where there is no likelihood


@dataclass
class Optimiser:
    """The state of a maximisation: its best point so far, its passes and its stopping rule."""

    point: Point
    limit: int  # the most passes that it may take
    passes: int = 1
    converged: bool = False
    gain: float = GAIN
    runaway: Array | None = None  # a direction in which the likelihood rises for ever
    trace: list[tuple[int, str, float]] = field(default_factory=list)  # pass, step, value

    def __post_init__(self) -> None:
        self.move(self.point, "start")

    def move(self, point: Point, step: str) -> None:
        self.point = point
        self.trace.append((self.passes, step, point.value))

    def look(self, objective: Objective, x: Array) -> Steps[Point | None]:
        self.passes += 1
        point = yield from objective(x)
        return point if point and np.isfinite(point.value + point.information.sum()) else None

    @property
    def tolerance(self) -> float:
        return self.gain * (1 + abs(self.point.value))


class Proposal(NamedTuple):
    x: Array
    gain: float  # the gain that the quadratic model predicts
    length: float
    remaining: float  # twice what Newton's own step would gain


def propose(point: Point, box: Box, radius: float) -> Proposal:
    """The best step of the quadratic model within the radius and the bounds."""
    x, gradient = point.x, point.gradient

    def gain(to: Array) -> float:
        return float((to - x) @ (gradient - point.information @ (to - x) / 2))

    moving = box.free & ~box.blocks(x, gradient)
    while moving.any():
        curvature, axes = spectrum(point.information, point.metric, moving)
        slope = gradient @ axes
        step = axes @ _within(curvature, slope, radius)
        if (stuck := box.blocks(x, step)).any():
            moving &= ~stuck
            continue
        to = box.clip(x + step)
        if (to != x + step).any():
            to = max(to, box.toward(x, step)[0], key=gain)
        remaining = float(slope**2 @ (1 / np.maximum(np.abs(curvature), _FLAT)))
        return Proposal(to, gain(to), _length(to - x, point.metric), remaining)
    return Proposal(x, 0.0, 0.0, 0.0)


def spectrum(information: Array, metric: Array, among: Array) -> tuple[Array, Array]:
    """Return the information's eigenvalues and axes [parameter, axis], relative to the metric.

    The axes have unit length in the metric, and move only the parameters in the mask `among`.
    """
    curvature, vectors = eigh(
        information[among][:, among], metric[among][:, among], check_finite=False
    )
    axes = np.zeros((len(among), len(curvature)))
    axes[among] = vectors
    return curvature, axes


def maximise(objective: Objective, optimiser: Optimiser, box: Box, radius: float) -> Steps[None]:
    """Take trust-region steps until there is no more to gain, or the passes run out."""
    optimiser.converged = False
    while optimiser.passes < optimiser.limit and radius > 0:
        here = optimiser.point
        step = propose(here, box, radius)
        # Along a ridge that rises for ever, steps can go on gaining next to nothing.
        lately = (
            here.value - optimiser.trace[-_STALL][2] if len(optimiser.trace) >= _STALL else np.inf
        )
        crawl = optimiser.tolerance / _CRAWL
        if step.remaining <= optimiser.tolerance or max(step.remaining, lately) <= crawl:
            optimiser.converged = True
            break
        there = yield from optimiser.look(objective, step.x)
        gain = there.value - here.value if there else -np.inf
        if there and gain >= 0:
            optimiser.move(there, "newton")
        if gain >= 0.75 * step.gain:
            radius = max(radius, 2.5 * step.length)
        elif step.gain <= optimiser.tolerance / 100:  # lost in rounding
            optimiser.converged = step.remaining <= 1e4 * optimiser.tolerance
            break
        elif gain < 0.25 * step.gain:
            radius = step.length / (2 if gain >= 0 else 4)


def settle(objective: Objective, optimiser: Optimiser, box: Box) -> Steps[None]:
    """Take a converged fit to full precision, or find that it has no maximum.

    Where the likelihood rises for ever its slope and curvature die away together, which also
    looks like convergence. Going far along the last step tells the two apart.
    """
    for _ in range(len(box.lower) + 1):
        here = optimiser.point
        radius = np.sqrt(1 + abs(here.value))
        step = propose(here, box, radius)
        if not optimiser.converged or not step.length:
            return
        direction, level = (step.x - here.x) / step.length, here.value - 100 * optimiser.tolerance
        curvature = max(float(direction @ here.information @ direction), _FLAT)
        reach = max(
            min(np.sqrt(_PROBE * optimiser.tolerance / curvature), radius), 30 * step.length
        )
        far, walled = box.toward(here.x, reach * direction)
        there = yield from optimiser.look(objective, far)
        if there and there.value >= level:
            if not walled and there.value <= here.value + 1e4 * optimiser.tolerance:
                # However distant, a bound in the way ends the rise.
                size = np.abs(direction) * np.sqrt(np.abs(np.diag(here.metric)))
                far, walled = box.toward(far, 1e30 * direction * (size > 1e-3 * size.max()))
                there = (yield from optimiser.look(objective, far)) if walled else None
                if not there or there.value < level:
                    optimiser.runaway = direction
                    return
            optimiser.point = there
            yield from maximise(objective, optimiser, box, radius)
            continue
        there = yield from optimiser.look(objective, step.x)
        if there and there.value >= here.value - optimiser.tolerance:
            optimiser.point = there
        return


def _within(curvature: Array, slope: Array, radius: float) -> Array:
    """Return Newton's step along each axis, damped until it is about within the radius."""
    damped = curvature if curvature[0] >= _FLAT else (curvature - curvature[0]) + _FLAT
    for _ in range(50):
        step = slope / damped
        squared = float(step @ step)
        if squared <= (1.05 * radius) ** 2:
            break
        damped = damped + (np.sqrt(squared) / radius - 1) * squared / (step @ (step / damped))
    return step


def _length(step: Array, metric: Array) -> float:
    return float(np.sqrt(max(float(step @ metric @ step), 0.0)))
