"""The marginal likelihood of the priors, its derivatives, and the penalty on their covariances.

Tastes are in units of utility here. A cluster's entries are its log weight, its means, and the free
entries of its covariance, in which a market's bound is nearly quadratic.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array
from glam_spark.models.posterior.counts import Counts, chunks, take
from glam_spark.models.posterior.integration import evidence
from glam_spark.models.shares import softmax

MOST_CORRELATED = 30  # parameters: the work grows with the fourth power of this
# The penalty is _CORRELATION_PULL · ln det R on the correlations, as Lewandowski, Kurowicka and
# Joe's prior has, and _VARIANCE_PULL · (ln v − v) on each variance, as a gamma prior has. It weighs
# as much as a few markets. Without it, the correlations of a taste that the counts barely measure
# would fit noise, and its variance would be either inflated by that or zero.
_CORRELATION_PULL, _VARIANCE_PULL = 5.0, 0.25
_CERTAIN = 1e-6  # a smaller chance of a cluster adds nothing to the information


@dataclass(frozen=True)
class Layout:
    """Which entries of a cluster's covariance are estimated, and where they lie in the vector."""

    parameters: int
    rows: Array  # [entry]
    columns: Array

    @classmethod
    def of(cls, free: Array, correlated: Array) -> "Layout":
        """Lay out the `free` parameters' variances and the `correlated` ones' covariances."""
        return cls(
            len(free), *np.nonzero(np.tril(np.outer(correlated, correlated)) | np.diag(free))
        )

    @property
    def means(self) -> slice:
        return slice(1, 1 + self.parameters)

    @property
    def entries(self) -> slice:
        return slice(1 + self.parameters, None)

    @property
    def width(self) -> int:
        return 1 + self.parameters + len(self.rows)

    @cached_property
    def halves(self) -> Array:
        """Half the number of times that each entry stands in the matrix."""
        return np.where(self.rows == self.columns, 0.5, 1.0)

    def pack(self, weights: Array, means: Array, covariances: Array) -> Array:
        entries = covariances[:, self.rows, self.columns]
        return np.column_stack([np.log(weights / weights[0]), means, entries]).ravel()

    def unpack(self, x: Array) -> tuple[Array, Array, Array]:
        """The clusters' weights, means and covariances."""
        x = x.reshape(-1, self.width)
        covariances = np.zeros((len(x), self.parameters, self.parameters))
        covariances[:, self.rows, self.columns] = x[:, self.entries]
        covariances[:, self.columns, self.rows] = x[:, self.entries]
        return softmax(x[:, 0]), x[:, self.means], covariances

    def information(self, products: Array) -> Array:
        """Return Fisher's information on the covariance's entries, which is ½ Σ A ⊗ A.

        `products` are the sums of products of the entries of the matrices A.
        """
        padded, (first, second, third, fourth) = np.pad(products, (0, 1)), self._crossed
        return (padded[first, second] + padded[third, fourth]) * np.outer(self.halves, self.halves)

    @cached_property
    def _crossed(self) -> list[Array]:
        """For entries ij and kl, the positions of ik, jl, il and jk; −1 for one not estimated."""
        at, i, j = np.full((self.parameters,) * 2, -1), self.rows, self.columns
        at[i, j] = at[j, i] = np.arange(len(i))
        return [at[np.ix_(a, b)] for a, b in ((i, i), (j, j), (i, j), (j, i))]

    def penalty(self, x: Array) -> float:
        """Return the covariances' penalty; minus infinity unless all are positive definite."""
        covariances = self._definite(x)
        try:
            roots = np.einsum("mkk->mk", np.linalg.cholesky(covariances))
        except np.linalg.LinAlgError:
            return -np.inf
        variances = np.einsum("mkk->mk", covariances)
        of_correlations = _CORRELATION_PULL * np.log(roots**2 / variances)
        return float((of_correlations + _VARIANCE_PULL * (np.log(variances) + 1 - variances)).sum())

    def penalty_derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the penalty's gradient, then minus its Hessian in two parts.

        Minus the Hessian is the second result, a definite matrix, less the third, a diagonal.
        """
        x, covariances = x.reshape(-1, self.width), self._definite(x)
        precisions = np.linalg.inv(covariances)[:, self.rows, self.columns]
        is_variance, net = self.rows == self.columns, _CORRELATION_PULL - _VARIANCE_PULL
        inverses = is_variance / covariances[:, self.rows, self.rows]
        gradient, diagonal = np.zeros((2, *x.shape))
        gradient[:, self.entries] = 2 * _CORRELATION_PULL * self.halves * precisions
        gradient[:, self.entries] -= net * inverses + _VARIANCE_PULL * is_variance
        diagonal[:, self.entries] = net * inverses**2
        definite = np.zeros((len(x), self.width) * 2)
        for m, own in enumerate(precisions):
            definite[m, self.entries, m, self.entries] = self.information(np.outer(own, own))
        return (
            gradient.ravel(),
            2 * _CORRELATION_PULL * definite.reshape(x.size, -1),
            diagonal.ravel(),
        )

    def _definite(self, x: Array) -> Array:
        """The covariances, with ones for the variances of fixed parameters."""
        return self.unpack(x)[2] + np.diag(~np.isin(np.arange(self.parameters), self.rows))


@dataclass(frozen=True)
class Scores(Sums):
    """Sums over markets, each weighted by its chance of being in a cluster."""

    value: float
    gradient: Array  # [cluster, entry], in which the first is the cluster's size
    explained: Array  # [cluster, parameter, parameter]: the information on the means
    products: Array  # [cluster, entry of the covariance, the same], of `explained`
    missing: Array  # [cluster × entry]²: the information lost by not knowing the clusters

    @property
    def markets(self) -> float:
        return float(self.gradient[:, 0].sum())


def scores(layout: Layout, x: Array, data: Counts) -> Scores:
    """Sum a block's likelihood and derivatives.

    The sums are not finite if some market has no posterior under these priors.
    """
    parts = (take(data, chunk) for chunk in chunks(len(data.draw), layout.parameters))
    with np.errstate(invalid="ignore", over="ignore"):
        return reduce(add, (_scores(layout, x, part) for part in parts))


def _scores(layout: Layout, x: Array, data: Counts) -> Scores:
    found, rows, columns = evidence(data, *layout.unpack(x)), layout.rows, layout.columns
    bounds = np.array([each.bound for each in found])
    chance = softmax(bounds)
    doubtful = np.flatnonzero(chance.max(axis=0) < 1 - _CERTAIN)
    gradient, explained, products, own = [], [], [], []
    for weight, (_, pull, matrices) in zip(chance, found, strict=True):
        flat, likely = matrices.reshape(len(pull), -1), np.flatnonzero(weight > _CERTAIN)
        at = rows * layout.parameters + columns
        explained.append((weight @ flat).reshape(matrices.shape[1:]))
        excess = (pull.T * weight @ pull - explained[-1])[rows, columns] * layout.halves
        gradient.append(np.r_[weight.sum(), weight @ pull, excess])
        weighted = flat[likely].take(at, axis=1) * np.sqrt(weight[likely, None])
        products.append(weighted.T @ weighted)
        some = pull[doubtful]
        excess = (
            some[:, rows] * some[:, columns] - flat[doubtful].take(at, axis=1)
        ) * layout.halves
        own.append(np.column_stack([np.ones(len(some)), some, excess]))
    value = float(np.logaddexp.reduce(bounds).sum())
    missing = _variance(own, chance[:, doubtful])
    return Scores(value, np.array(gradient), np.array(explained), np.array(products), missing)


def _variance(own: list[Array], chance: Array) -> Array:
    """The scores' variance over the clusters, from each cluster's `own[market, entry]`."""
    width = own[0].shape[1]
    variance = np.zeros((len(own), width, len(own), width))
    for m, first in enumerate(own):
        for n, second in enumerate(own[: m + 1]):
            same = 1.0 if m == n else 0.0
            variance[m, :, n] = first.T * (chance[m] * (same - chance[n])) @ second
            variance[n, :, m] = variance[m, :, n].T
    return variance.reshape(len(own) * width, -1)
