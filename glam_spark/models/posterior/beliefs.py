"""What is known of each market's tastes: a mixture of Gaussians, one for each cluster."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from glam_spark.engine.cases import Array, Cases
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior.counts import Counts, chunks, counts_of, take
from glam_spark.models.posterior.integration import points, spread_over
from glam_spark.models.shares import softmax

_LEAST_CHANCE = 1e-4  # a less likely cluster is left out of a market's mixture


@dataclass(frozen=True)
class Beliefs:
    """Each market's posterior of tastes, as a mixture with one Gaussian for each cluster.

    A cluster that a market has no chance of being in has zeros throughout.
    """

    chance: Array  # [market, cluster]
    means: Array  # [market, cluster, parameter]
    covariances: Array  # [market, cluster, parameter × (parameter + 1) / 2]: the lower triangles

    @classmethod
    def of(cls, chance: Array, means: Array, covariances: Array) -> "Beliefs":
        """Make beliefs from whole covariance matrices, dropping each market's unlikely clusters."""
        kept = ~(chance < _LEAST_CHANCE)
        rows, columns = np.tril_indices(means.shape[2])
        return cls(
            chance * kept / (chance * kept).sum(axis=1, keepdims=True),
            np.where(kept[:, :, None], means, 0),
            np.where(kept[:, :, None], covariances[:, :, rows, columns], 0),
        )

    @staticmethod
    def width(clusters: int, parameters: int) -> int:
        """How many numbers a market has when packed."""
        return clusters * (parameters + 1) * (parameters + 2) // 2

    @classmethod
    def unpacked(cls, numbers: Array, clusters: int, parameters: int) -> "Beliefs":
        by_cluster = numbers.reshape(len(numbers), clusters, -1)
        chance, means, covariances = np.split(by_cluster, [1, 1 + parameters], axis=2)
        return cls(chance[:, :, 0], means, covariances)

    @classmethod
    def pooled(cls, numbers: Array, clusters: int, parameters: int) -> "Beliefs":
        """Make the belief that each market is like one of its neighbours, any being as likely.

        `numbers` are the neighbours' packed beliefs, [market, neighbour, :]. Within a cluster,
        their mixture is replaced by a Gaussian with the same mean and covariance.
        """
        each = [cls.unpacked(some, clusters, parameters) for some in numbers.swapaxes(0, 1)]
        total, (rows, columns) = sum(b.chance for b in each), np.tril_indices(parameters)
        shares = [(b.chance / np.maximum(total, 1e-300))[:, :, None] for b in each]
        means = np.sum([share * b.means for share, b in zip(shares, each, strict=True)], axis=0)
        covariances = np.zeros(each[0].covariances.shape)
        for share, b in zip(shares, each, strict=True):
            apart = b.means - means
            covariances += share * (b.covariances + apart[:, :, rows] * apart[:, :, columns])
        return cls(np.divide(total, len(each)), means, covariances)

    def packed(self) -> Array:
        """Flatten the beliefs to an array [market, `width`], which is how they are stored."""
        parts = self.chance[:, :, None], self.means, self.covariances
        return np.concatenate(parts, axis=2).reshape(len(self.chance), -1)

    def take(self, rows: Array | slice) -> "Beliefs":
        return Beliefs(self.chance[rows], self.means[rows], self.covariances[rows])

    @property
    def mean(self) -> Array:
        """The mean tastes [market, parameter], ignoring the bounds."""
        return np.einsum("tm,tmk->tk", self.chance, self.means)

    def gaussian(self, markets: Array, cluster: Array) -> tuple[Array, Array]:
        """The mean and the whole covariance of one cluster for each of some markets."""
        count = self.means.shape[2]
        high, low = np.maximum.outer(*[range(count)] * 2), np.minimum.outer(*[range(count)] * 2)
        whole = self.covariances[markets, cluster].take(high * (high + 1) // 2 + low, axis=1)
        return self.means[markets, cluster], whole

    def nodes(self, data: Counts, box: Box) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the points that stand for the mixtures, from each market's likeliest cluster down.

        The n-th item has the markets with at least n clusters, the weight of each of their points,
        and the points' tastes [market, parameter, point].
        """
        normal = points(self.means.shape[2])
        for cluster in np.argsort(-self.chance, axis=1, kind="stable").T:
            chance = self.chance[np.arange(len(cluster)), cluster]
            if len(rows := np.flatnonzero(chance > 0)):
                gaussian = self.gaussian(rows, cluster[rows])
                tastes = spread_over(take(data, rows), *gaussian, normal, box)
                yield rows, chance[rows] / normal.shape[1], tastes

    def expected(self, cases: Cases, box: Box) -> tuple[Array, Array]:
        """The mean tastes within the bounds, and the mean shares, which are NaN if unavailable."""
        data, design, count = counts_of(cases), cases.design, self.means.shape[2]
        tastes, shares = np.zeros((len(cases), count)), np.zeros(cases.available.shape)
        for chunk in chunks(len(cases), count):
            some = take(data, chunk)
            for rows, weight, drawn in self.take(chunk).nodes(some, box):
                utility = (design.dense(some.values[rows]) @ drawn).swapaxes(0, 1)
                offered = cases.available[chunk][rows].T[:, :, None]
                with np.errstate(invalid="ignore"):
                    found = softmax(np.where(offered, utility, -np.inf))
                tastes[chunk][rows] += weight[:, None] * drawn.sum(axis=2)
                shares[chunk][rows] += (weight * found.sum(axis=2)).T
        known = np.isfinite(self.chance).all(axis=1, keepdims=True)
        return (
            np.where(known, box.clip(tastes), np.nan),
            np.where(known & cases.available, shares, np.nan),
        )
