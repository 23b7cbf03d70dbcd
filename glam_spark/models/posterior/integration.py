"""Calling the variational kernels on a block, and the points that they average over."""

from functools import cache

import numpy as np
from scipy.special import ndtri

from glam_spark.engine.cases import Array
from glam_spark.engine.hashing import uniform
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior import kernel
from glam_spark.models.posterior.counts import Counts
from glam_spark.models.posterior.kernel import Basis, Evidence, Scratch

_LEAST_PAIRS = 16  # the fewest pairs of opposite points
_NEGLIGIBLE = 15.0  # a cluster whose log odds are lower by this much needs no exact posterior


@cache
def points(parameters: int) -> Array:
    """Return standard normal points [parameter, point], in opposite pairs, with unit covariance.

    They start as a Latin hypercube. Whitening is triangular, so any leading rows are white too.
    """
    pairs = max(_LEAST_PAIRS, 8 * -(-(parameters + 2) // 8))
    numbers = np.arange(parameters * pairs).reshape(parameters, pairs)
    ranks = uniform(numbers, 0, 0).argsort(axis=1)
    half = ndtri(0.5 + (ranks + 0.5) / (2 * pairs)) * np.sign(uniform(numbers, 0, 1) - 0.5)
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / pairs), half)
    return np.hstack([half, -half])


def evidence(data: Counts, weights: Array, means: Array, covariances: Array) -> list[Evidence]:
    """Find the markets' variational posteriors under each cluster's prior.

    Each bound on the log marginal likelihood includes the cluster's log weight.
    """
    (markets, alternatives), count = data.counts.shape, means.shape[1]
    drawn, best, found = points(count), np.full(markets, -np.inf), {}
    shapes = {
        **dict.fromkeys(("counts", "base", "shares"), (alternatives,)),
        **dict.fromkeys(("mean", "gradient"), (count,)),
        "odds": (alternatives, drawn.shape[1]),
        "centres": drawn.shape,
        "lines": (2, drawn.shape[1]),
        "last": (5, count),
    }
    scratch = Scratch(*(np.zeros(shapes.get(name, (count, count))) for name in Scratch._fields))
    basis = _basis(alternatives, count)
    for m in np.argsort(-weights, kind="stable"):
        out = found[m] = Evidence(*(np.zeros((markets, *[count] * axes)) for axes in range(3)))
        least = best - _NEGLIGIBLE - np.log(weights[m])
        kernel.approximate(
            data, means[m].copy(), covariances[m].copy(), drawn, least, basis, scratch, out
        )
        out.bound[:] += np.log(weights[m])
        best = np.fmax(best, out.bound)
    return [found[m] for m in range(len(weights))]


def spread_over(data: Counts, means: Array, covariances: Array, normal: Array, box: Box) -> Array:
    """Turn normal draws into bounded tastes [market, parameter, draw], by each market's Gaussian.

    `normal` has standard normal draws [parameter, draw], or such draws for each market.
    """
    covariances, count = np.require(covariances, float, ["C", "W"]), means.shape[1]
    roots = np.zeros(covariances.shape)
    kernel.factorise(data, covariances, _basis(data.counts.shape[1], count), roots)
    tastes = roots @ normal
    tastes += means[:, :, None]
    if np.isfinite(box).any():
        kernel.confine(tastes, covariances, box.lower.copy(), box.upper.copy(), np.empty(count))
    return tastes


def _basis(alternatives: int, parameters: int) -> Basis:
    weights, moves = np.empty((2, parameters + 1, parameters))
    return Basis(weights, moves, np.empty((alternatives, parameters)))
