"""One start of a latent class model: EM, then Newton's method on the full likelihood."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.rounds import Steps, ask
from glam_spark.models.latent_class.membership import Degenerate, Membership
from glam_spark.models.likelihood.newton import Box, Optimiser, Point, maximise, propose
from glam_spark.models.logit.estimator import LogitFit
from glam_spark.models.logit.evaluation import Evaluation, Fold, evaluate, symmetric
from glam_spark.models.logit.kernel import COMPLETE, OBSERVED

# Bhat's rule for leaving EM: after so many steps, once a step gains this little for each person.
_LEAST_STEPS, _HANDOVER = 5, 0.01
_EM_GAIN = 1e-9  # EM alone has converged when this is left to gain, relative to the likelihood
_FLOOR = 0.01  # this share of the pooled information bounds a step where a class has none left


class Likelihood:
    """The likelihood of a number of classes, as a function of one vector of parameters."""

    def __init__(
        self,
        membership: Membership,
        classes: int,
        pooled: LogitFit,
        weight: float,
        fold: Fold | None,
        is_shared: Array | None = None,
    ) -> None:
        """Lay out the parameters of `classes` classes, with the `pooled` logit's bounds.

        `weight` is the sum of the decision-makers' weights, and `is_shared` marks the tastes that
        all classes have in common.
        """
        self.membership, self.classes, self.fold, self.weight = membership, classes, fold, weight
        self.parameters = count = len(pooled.tastes)
        index, box = membership.coordinates(classes)
        self.is_shared = np.zeros(count, bool) if is_shared is None else is_shared
        slots = np.arange(classes * count).reshape(classes, -1)
        own, tastes = np.unique(np.where(self.is_shared, slots[0], slots), return_inverse=True)
        # Which parameter each entry [class, taste or coefficient] is. Tastes come first.
        self.index = np.column_stack([tastes.reshape(classes, -1), len(own) + index])
        self.box = Box(*(np.r_[a[own % count], b] for a, b in zip(pooled.box, box, strict=True)))
        self.basis = np.eye(len(self.box.lower))[self.index.ravel()]  # [entry, parameter]
        self._tastes = np.arange(len(self.box.lower)) < len(own)
        floor = weight * np.eye(self.index.shape[1])
        floor[:count, :count] = pooled.optimiser.point.metric
        self._floor = self._reduce(np.kron(np.eye(classes), floor)) * _FLOOR / classes

    def entries(self, x: Array) -> Array:
        return x[self.index]

    def coefficients(self, x: Array) -> Array:
        return x[self.index[:, self.parameters :]]

    def vector(self, tastes: Array, coefficients: Array) -> Array:
        """Make the vector of parameters. A shared taste is the mean of the classes' own."""
        x, tastes = np.empty(len(self.box.lower)), np.where(self.is_shared, tastes.mean(0), tastes)
        x[self.index] = np.column_stack([tastes, self.membership.anchored(coefficients)])
        return self.box.clip(x)

    def observed(self, x: Array) -> Steps[Point | None]:
        """Evaluate the likelihood at `x`, with the observed information of the full likelihood."""
        return self._at(x, OBSERVED)

    def complete(self, x: Array) -> Steps[Point | None]:
        """Take the E-step: the likelihood and its gradient, with the curvature of Bhat's Eq. 15."""
        return self._at(x, COMPLETE)

    def maximisation(self, point: Point, radius: float) -> Array:
        """Take the M-step: closed forms where there are any, and one Newton step for each logit."""
        closed = self.membership.maximum(point.sums.gradient[:, self.parameters :])
        if closed is None:
            return propose(point, self.box, radius).x
        x = propose(point, self.box.fixing(~self._tastes, point.x), radius).x
        return self.vector(self.entries(x)[:, : self.parameters], closed)

    def _at(self, x: Array, level: int) -> Steps[Point | None]:
        membership, count = self.membership, self.parameters
        coefficients = self.coefficients(x)
        if not membership.admits(coefficients):
            return None
        sums: Evaluation = yield from ask(
            partial(evaluate, self.entries(x), level, membership.conditional, self.fold)
        )
        normaliser = membership.normaliser(coefficients, sums)
        gradient = sums.gradient.copy()
        gradient[:, count:] -= normaliser.gradient
        known, each = np.zeros(self.index.shape * 2), np.arange(self.classes)
        known[each, :count, each, :count] = symmetric(sums.curvature)
        known[:, count:, :, count:] = normaliser.hessian.reshape(coefficients.shape * 2)
        information = complete = self._reduce(known.reshape(self.index.size, -1))
        if level == OBSERVED:  # Louis's identity
            information = complete - self._reduce(symmetric(sums.missing))
        value = float(sums.value[0] - normaliser.value)
        return Point(
            x, value, gradient.ravel() @ self.basis, information, complete + self._floor, sums
        )

    def _reduce(self, matrix: Array) -> Array:
        return self.basis.T @ matrix @ self.basis


@dataclass(frozen=True)
class Attempt:
    """The outcome of one start: its kind, where its optimiser ended, and any reason it failed."""

    kind: str
    optimiser: Optimiser
    failure: str | None = None


def attempt(
    likelihood: Likelihood, kind: str, x: Array, hybrid: bool, max_passes: int
) -> Steps[Attempt]:
    """Maximise from `x` by EM, then by Newton's method if `hybrid`. The likelihood never falls."""
    first = yield from likelihood.complete(x)
    assert first
    optimiser = Optimiser(first, max_passes)

    def checked(x: Array) -> Steps[Point | None]:
        likelihood.membership.require_sound(likelihood.coefficients(optimiser.point.x))
        return likelihood.observed(x)

    try:
        gain = yield from _expect_and_maximise(likelihood, optimiser, hybrid)
        # Standard errors need the full information too, so EM alone also ends with this pass.
        point = yield from optimiser.look(likelihood.observed, optimiser.point.x)
        if point is None:
            raise Degenerate("the likelihood is not finite")
        optimiser.point = point
        if hybrid:
            yield from maximise(checked, optimiser, likelihood.box, 3 * np.sqrt(1 + gain))
    except Degenerate as reason:
        return Attempt(kind, optimiser, str(reason))
    return Attempt(kind, optimiser)


def _expect_and_maximise(
    likelihood: Likelihood, optimiser: Optimiser, hybrid: bool
) -> Steps[float]:
    """Run EM until it converges, or hands over if `hybrid`; return the last step's gain."""
    radius, gains = np.sqrt(1 + abs(optimiser.point.value)), [0.0]
    while optimiser.passes < optimiser.limit - 1:
        here = optimiser.point
        step = likelihood.maximisation(here, radius) - here.x
        there = yield from optimiser.look(likelihood.complete, likelihood.box.clip(here.x + step))
        # Eq. 15 is concave, so a step that overshoots gains once it is short enough.
        while not there or there.value < here.value:
            if (
                here.gradient @ step <= optimiser.tolerance
                or optimiser.passes >= optimiser.limit - 1
            ):
                optimiser.converged = optimiser.passes < optimiser.limit - 1
                return 0.0
            step = step / 2
            there = yield from optimiser.look(likelihood.complete, here.x + step)
        optimiser.move(there, "em")
        gains.append(gain := there.value - here.value)
        if len(gains) > _LEAST_STEPS:
            if hybrid and gain < _HANDOVER * likelihood.weight:
                break
            rate = min(gain / gains[-2], 1.0) if gain and gains[-2] else 0.0
            if gain <= (1 - rate) * _EM_GAIN * (1 + abs(there.value)):  # Aitken's extrapolation
                optimiser.converged = True
                break
    return gains[-1]
