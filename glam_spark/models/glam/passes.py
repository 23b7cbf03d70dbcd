"""One pass over the markets: the sums that it sends to the driver, and the driver's record."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array
from glam_spark.errors import InputError
from glam_spark.models.glam.kernel import Solution
from glam_spark.models.glam.projection import Constraints, Observed


@dataclass(frozen=True)
class Moments(Sums):
    """Weighted sums over the markets that were solved."""

    size: Array  # [cluster]
    tastes: Array  # [cluster, parameter]
    squares: Array  # [parameter]
    distance: float
    curvature: Array  # [cluster, parameter, parameter], or empty where it was not asked for

    @classmethod
    def of(cls, solution: Solution, clusters: int) -> "Moments":
        solved = ~np.isnan(solution.distance)
        weight = solution.weight[solved]
        member = (solution.cluster[solved] == np.arange(clusters)[:, None]) * weight
        tastes = solution.tastes if solved.all() else solution.tastes[solved]
        sums = np.einsum("mt,tk->mk", member, tastes)  # not BLAS, whose threads would fight ours
        squares = np.einsum("t,tk,tk->k", weight, tastes, tastes)
        distance = float((weight * solution.distance[solved]).sum())
        return cls(member.sum(axis=1), sums, squares, distance, solution.curvature)

    @property
    def mean(self) -> Array:
        """The mean of the markets' tastes, over all clusters: [parameter]."""
        return self.tastes.sum(axis=0) / self.size.sum()

    @property
    def spread(self) -> Array:
        """The standard deviation of the markets' tastes, over all clusters: [parameter]."""
        square = self.squares / self.size.sum()
        variance = square - self.mean**2
        return np.sqrt(np.where(variance > 1e-12 * square, variance, 0))

    @property
    def objective(self) -> float:
        """The mean over markets of the squared distance from taste to prior (Eq. 23)."""
        if not self.size.any():
            raise InputError("no market's QP could be solved; rescale the largest attributes")
        return self.distance / float(self.size.sum())

    def gaps(self, priors: Array) -> Array:
        """Return each cluster's mean less its prior (Eq. 28): [cluster, parameter], 0 if empty."""
        size = self.size[:, None]
        return (self.tastes - size * priors) / np.maximum(size, 1)


@dataclass(frozen=True)
class Pass:
    """Where the estimate stood after a pass."""

    step: str  # start, msa, newton, reseed; or rejected, if the priors tried were no better
    priors: Array  # [cluster, parameter]
    moments: Moments

    @property
    def gap(self) -> float:
        return float(np.abs(self.moments.gaps(self.priors)).max())


def _whole(block: Observed) -> Observed:
    return block


@dataclass(frozen=True)
class Variant:
    """One of several fits that share their passes over the same blocks."""

    constraints: Constraints
    clusters: int
    view: Callable[[Any], Observed] = _whole  # the markets of a block, as this fit sees them
    start: Array | None = None  # earlier priors, whose labels it keeps


Observer = Callable[[Pass], None]


def unobserved(done: Pass) -> None:
    """Ignore a pass. This is the observer for fits whose passes are not recorded."""
