"""One pass over the markets: the sums that it sends to the driver, and the driver's record."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array
from glam_spark.errors import InputError
from glam_spark.models.glam.kernel import Solution


@dataclass(frozen=True)
class Moments(Sums):
    """Sums over the markets that were solved."""

    size: Array  # [cluster]
    tastes: Array  # [cluster, parameter]
    distance: float
    curvature: Array  # [cluster, parameter, parameter], or empty where it was not asked for

    @classmethod
    def of(cls, solution: Solution, clusters: int) -> "Moments":
        solved = ~np.isnan(solution.distance)
        member = (solution.cluster[solved] == np.arange(clusters)[:, None]).astype(float)
        tastes = solution.tastes if solved.all() else solution.tastes[solved]
        sums = np.einsum("mt,tk->mk", member, tastes)  # not BLAS, whose threads would fight ours
        return cls(
            member.sum(axis=1), sums, float(solution.distance[solved].sum()), solution.curvature
        )

    @property
    def objective(self) -> float:
        """Eq. 23, divided by the number of markets."""
        if not self.size.any():
            raise InputError("no market's QP could be solved; rescale the largest attributes")
        return self.distance / float(self.size.sum())

    def gaps(self, priors: Array) -> Array:
        """Cluster mean less prior (Eq. 28): [cluster, parameter], zero for an empty cluster."""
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


Observer = Callable[[Pass], None]
