"""Maximising the penalised marginal likelihood in few passes over the markets.

Each step maximises a quadratic model of the likelihood plus the exact penalty, which takes no pass.
The model's curvature is Fisher's information, corrected by the secants of earlier steps.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, eigh

from glam_spark.engine.cases import Array
from glam_spark.engine.rounds import Steps, ask
from glam_spark.errors import InputError
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior.likelihood import Layout, Scores, scores

_SECANTS = 40
_NEARBY = 0.02  # the most that a step may gain for each market, if its secant is to be kept
_INCONSISTENT = 0.005  # for each market: how far the points' error may part value from gradient
_LEAST_KNOWN = 0.01  # the least part of the information that doubt about clusters leaves


@dataclass(frozen=True)
class Position:
    """Priors, with the likelihood and its derivatives there."""

    x: Array
    sums: Scores
    value: float
    gradient: Array
    known: Array  # the information were the clusters known, which measures the length of a step


@dataclass
class Ascent:
    """The state of a maximisation. Its secants can be reused by the next one, on more markets."""

    layout: Layout
    limit: int  # the most passes that it may take
    passes: int = 0
    converged: bool = False
    # Each is a step and the fall of the gradient along it, divided by the number of markets.
    secants: list[tuple[Array, Array]] = field(default_factory=list)

    def climb(self, x: Array, box: Box, tolerance: float) -> Steps[Position]:
        """Maximise from `x` until a full step would gain under `tolerance`, or passes run out."""
        here, damping, self.converged = (yield from self._look(x)), 0.0, False
        if here is None:
            raise InputError("estimate: some market has no posterior; rescale its attributes")
        while True:
            curvature, markets = self._curvature(here, box.free), here.sums.markets
            to, promised = self._step(here, curvature, box)
            self.converged = promised <= tolerance
            if self.converged or self.passes >= self.limit:
                return here
            if damping:
                to, promised = self._step(here, curvature + damping * here.known, box)
            there, gain = (yield from self._look(to)), -np.inf
            if there:
                gain = self._gain(here, there)
                if max(promised, -gain) < _NEARBY * markets + 1:
                    secant = to - here.x, (here.gradient - there.gradient) / markets
                    self.secants = [*self.secants[1 - _SECANTS :], secant]
            if there and gain > 0:
                here = there
            if gain < 0.1 * promised:
                damping = max(4 * damping, 0.05)
            elif gain > 0.5 * promised:
                damping = damping / 4 if damping > 0.005 else 0.0

    def _look(self, x: Array) -> Steps[Position | None]:
        self.passes += 1
        layout = self.layout
        sums = yield from ask(partial(scores, layout, x))
        if not np.isfinite(sums.value + sums.gradient.sum() + sums.products.sum()):
            return None
        weights, gradient = layout.unpack(x)[0], sums.gradient.copy()
        total = sums.markets + len(weights)  # one more market in each keeps weights off zero
        gradient[:, 0] += 1 - total * weights
        parts = zip(sums.explained, sums.products, strict=True)
        known = block_diag(*(block_diag(0.0, a, layout.information(b)) for a, b in parts))
        known[:: layout.width, :: layout.width] = total * (
            np.diag(weights) - np.outer(weights, weights)
        )
        known[np.diag_indices(len(x))] += 1e-9 * np.diag(known) + 1e-4
        return Position(x, sums, sums.value + np.log(weights).sum(), gradient.ravel(), known)

    def _gain(self, here: Position, there: Position) -> float:
        """Return what a step gained, with the penalty.

        The gradients measure it, since they set the optimum, unless the values disagree with them.
        """
        by_value = there.value - here.value
        by_gradient = float((here.gradient + there.gradient) @ (there.x - here.x)) / 2
        agree = abs(by_value - by_gradient) < _INCONSISTENT * here.sums.markets
        penalty = self.layout.penalty(there.x) - self.layout.penalty(here.x)
        return (by_gradient if agree else by_value) + penalty

    def _curvature(self, here: Position, free: Array) -> Array:
        """The information, made positive definite and updated by Powell's damped BFGS."""
        curvature = here.known.copy()
        if here.sums.missing.any():
            among = np.ix_(free, free)
            lost, axes = eigh(here.sums.missing[among], here.known[among], check_finite=False)
            axes = here.known[among] @ axes
            curvature[among] = axes * np.maximum(np.abs(1 - lost), _LEAST_KNOWN) @ axes.T
        for step, change in self.secants:
            expected, found = curvature @ step, change * here.sums.markets
            before, after = step @ expected, step @ found
            if before > 0:
                if after < 0.2 * before:
                    found = expected + 0.8 * before / (before - after) * (found - expected)
                curvature += np.outer(found, found / (step @ found))
                curvature -= np.outer(expected, expected / before)
        return curvature

    def _step(self, here: Position, curvature: Array, box: Box) -> tuple[Array, float]:
        """Return the quadratic model's maximum within the bounds, and the gain that it promises.

        The penalty is also the barrier of an interior-point method, and so starts heavier.
        """
        model = _Model(self.layout, here, curvature, box)
        x, distance = here.x, model.newton(here.x, 1.0)[1] / self.layout.width
        for weight in 10.0 ** np.arange(int(np.log10(max(distance, 1))), -1, -1):
            x = model.centred(x, weight, 0.1 * weight if weight > 1 else 1e-7)
        return x, model.value(x, 1.0) - model.value(here.x, 1.0)


@dataclass(frozen=True)
class _Model:
    """A quadratic around a position, plus a multiple of the penalty."""

    layout: Layout
    here: Position
    curvature: Array
    box: Box

    def value(self, x: Array, weight: float) -> float:
        step = x - self.here.x
        quadratic = step @ (self.here.gradient - self.curvature @ step / 2)
        return float(quadratic + weight * self.layout.penalty(x))

    def newton(self, x: Array, weight: float) -> tuple[Array, float]:
        """Newton's step for the entries that no bound holds, and its decrement."""
        slopes, definite, diagonal = self.layout.penalty_derivatives(x)
        gradient = self.here.gradient - self.curvature @ (x - self.here.x) + weight * slopes
        information = self.curvature + weight * definite
        information[np.diag_indices(len(x))] *= 1 + 1e-12
        moving = self.box.free & ~self.box.blocks(x, gradient)
        while True:
            step = np.zeros(len(x))
            if moving.any():
                factor = _factor(information[moving][:, moving], weight * diagonal[moving])
                step[moving] = cho_solve(factor, gradient[moving], check_finite=False)
            if not (stuck := self.box.blocks(x, step)).any():
                return step, float(step @ gradient)
            moving &= ~stuck

    def centred(self, x: Array, weight: float, tolerance: float) -> Array:
        """Find the maximum at this weight of the penalty, by Newton's method from `x`."""
        for _ in range(100):
            (step, decrement), value = self.newton(x, weight), self.value(x, weight)
            trials = (self.box.toward(x, step / 2**n)[0] for n in range(40))
            better = next((to for to in trials if self.value(to, weight) > value), x)
            if decrement <= tolerance or better is x:
                return better
            x = better
        return x


def _factor(definite: Array, diagonal: Array) -> tuple[Array, bool]:
    """Return the Cholesky factor of a definite matrix less as much of a diagonal as keeps it so."""
    for part in (1.0, 0.9, 0.6):
        with suppress(np.linalg.LinAlgError):
            return cho_factor(definite - np.diag(part * diagonal), check_finite=False)
    return cho_factor(definite, check_finite=False)
