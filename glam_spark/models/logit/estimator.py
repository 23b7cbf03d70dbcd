"""The multinomial logit by maximum likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array
from glam_spark.engine.rounds import Steps, ask
from glam_spark.errors import InputError, listed
from glam_spark.models.likelihood.covariance import Estimates, collinear, estimates
from glam_spark.models.likelihood.hypotheses import Goodness
from glam_spark.models.likelihood.newton import Box, Optimiser, Point, maximise, settle
from glam_spark.models.logit.evaluation import Evaluation, Fold, evaluate, one_class, symmetric
from glam_spark.models.logit.kernel import COMPLETE, People

_FLOOR = 1e-4  # this share of the information at zero keeps the metric sound if shares saturate


@dataclass(frozen=True)
class Baseline(Sums):
    """The log-likelihood and its derivatives at zero tastes, with the sizes of the data."""

    null_log_likelihood: float
    gradient: Array
    information: Array
    magnitude: Array  # [parameter]: the weighted sum of its squared terms
    exponents: Array  # [2, parameter]: how many of those are not zero, and their binary exponents
    choices: float  # weighted
    observed: float  # the same, without the decision-makers' weights
    cases: int
    people: int

    @classmethod
    def of(cls, people: People) -> "Baseline":
        zero = np.zeros(len(people.chosen))
        sums = _evaluate(zero, None, people)
        trips = people.size * np.repeat(people.weight, np.diff(people.first))
        squares = people.values**2
        by_term = squares, squares > 0, np.frexp(squares)[1]
        magnitude, *exponents = (
            np.bincount(people.parameter, np.asarray(a, float) @ trips) for a in by_term
        )
        return cls(
            sums.log_likelihood,
            sums.gradient[0, : len(zero)],
            symmetric(sums.curvature[0]),
            magnitude,
            np.array(exponents),
            float(trips.sum()),
            float(people.size.sum()),
            len(trips),
            len(people.weight),
        )

    @cached_property
    def typical(self) -> Array:
        """The information, scaled down where huge values such as 'no connection' codes sway it."""
        count, total = self.exponents
        usual = 1e4 * count * np.exp2(total / np.maximum(count, 1e-300))
        shrink = np.sqrt(np.minimum(usual, self.magnitude) / np.maximum(self.magnitude, 1e-300))
        return self.information * np.outer(shrink, shrink)

    def goodness(self, log_likelihood: float, free_parameters: int) -> Goodness:
        return Goodness(log_likelihood, self.null_log_likelihood, free_parameters, self.choices)

    def unidentified(self, free: Array) -> tuple[Array, Array]:
        """Return masks of the free parameters whose terms never differ, and of collinear ones."""
        found = np.zeros((2, len(free)), bool)
        found[:, free] = collinear(self.information[free][:, free], self.magnitude[free])
        return found[0], found[1]

    def require_identified(self, box: Box, names: Sequence[str]) -> None:
        constant, tied = self.unidentified(box.free)
        problems = []
        if constant.any():
            problems.append(
                f"{listed(names, constant)}: the term never differs between a case's available "
                "alternatives; give it to only some of them, or drop or fix it"
            )
        if tied.any():
            problems.append(
                f"{listed(names, tied)}: the terms are collinear; drop or fix one of them (one "
                "alternative must go without a constant, and huge codes belong in data.available). "
                "If they differ only far from zero, subtract a typical value, as in year - 2020"
            )
        if problems:
            text = "\n  ".join(["these parameters are not identified:", *problems])
            raise NotIdentified(text, self)


class NotIdentified(InputError):
    """The refusal of a model whose terms seem collinear, with the sums that showed it."""

    def __init__(self, message: str, baseline: Baseline | None = None) -> None:
        super().__init__(message)
        self.baseline = baseline


@dataclass(frozen=True)
class LogitFit:
    baseline: Baseline
    box: Box
    optimiser: Optimiser

    @property
    def tastes(self) -> Array:
        return self.optimiser.point.x

    @property
    def goodness(self) -> Goodness:
        return self.baseline.goodness(self.optimiser.point.value, int(self.box.free.sum()))

    def estimates(self, outer: dict[str, Array]) -> Estimates:
        """Return the tastes with classical errors, and a sandwich for each outer product."""
        information = self.optimiser.point.information
        metric = np.diag(np.maximum(np.diag(information), 1e-300))
        interior, same = self.box.inside(self.tastes), np.eye(len(self.tastes))
        return estimates(self.tastes, same, information, metric, interior, outer)

    def require_maximum(self, names: Sequence[str]) -> None:
        if (direction := self.optimiser.runaway) is not None:
            reach = np.abs(direction) * np.sqrt(np.diag(self.baseline.typical).clip(0))
            raise InputError(
                f"perfect separation: {listed(names, reach > 1e-3 * reach.max())}; the "
                "likelihood rises without end, because these terms predict some choices exactly "
                "or an alternative is never chosen; drop, fix or bound them"
            )


def fit_logit(box: Box, names: Sequence[str], max_passes: int) -> Steps[LogitFit]:
    """Fit on blocks of `People`, refusing a model that has no unique maximum."""
    baseline = yield from ask(Baseline.of)
    baseline.require_identified(box, names)
    fit = yield from maximise_logit(baseline, box, max_passes)
    fit.require_maximum(names)
    return fit


def maximise_logit(
    baseline: Baseline, box: Box, max_passes: int, fold: Fold | None = None
) -> Steps[LogitFit]:
    """Maximise a logit's likelihood from zero, or from the nearest point within the bounds."""

    def point(tastes: Array, value: float, gradient: Array, information: Array) -> Point:
        metric = information + _FLOOR * baseline.typical
        return Point(tastes, value, gradient[: len(tastes)], information, metric)

    def objective(tastes: Array) -> Steps[Point]:
        sums = yield from ask(partial(_evaluate, tastes, fold))
        return point(tastes, sums.log_likelihood, sums.gradient[0], symmetric(sums.curvature[0]))

    start = box.clip(np.zeros(len(box.lower)))
    first = point(start, baseline.null_log_likelihood, baseline.gradient, baseline.information)
    if fold or start.any():
        first = yield from objective(start)
    optimiser = Optimiser(first, max_passes)
    yield from maximise(objective, optimiser, box, 2 * np.sqrt(-baseline.null_log_likelihood))
    yield from settle(objective, optimiser, box)
    return LogitFit(baseline, box, optimiser)


def _evaluate(tastes: Array, fold: Fold | None, people: People) -> Evaluation:
    return evaluate(one_class(tastes, len(people.features)), COMPLETE, False, fold, people)
