"""The fitted priors, and what they make of a market's counts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.hashing import uniform
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior.beliefs import Beliefs
from glam_spark.models.posterior.counts import Counts, chunks, take
from glam_spark.models.posterior.integration import evidence, spread_over
from glam_spark.models.shares import softmax

_FIRST_STREAM = 100  # of the draws for intervals


@dataclass(frozen=True)
class Priors:
    """The fitted priors: a Gaussian for each cluster. A fixed parameter has no spread."""

    weights: Array  # [cluster]
    means: Array  # [cluster, parameter]
    spreads: Array
    covariances: Array  # [cluster, parameter, parameter]: of the estimated means
    correlations: Array  # [cluster, parameter, parameter]: of the markets' tastes

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Priors":
        """Read the priors from a summary. Those of the first release had no correlations."""
        clusters, count = np.shape(record["means"])
        given = {"correlations": np.tile(np.eye(count), (clusters, 1, 1)), **record}
        return cls(**{name: np.array(values, float) for name, values in given.items()})

    def record(self) -> dict[str, Any]:
        return {name: values.tolist() for name, values in vars(self).items()}

    @property
    def dispersions(self) -> Array:
        """The covariance of the markets' tastes: [cluster, parameter, parameter]."""
        return self.correlations * self.spreads[:, :, None] * self.spreads[:, None]

    def unpack(self, numbers: Array) -> Beliefs:
        return Beliefs.unpacked(numbers, *self.means.shape)

    def mean_shares(self, cases: Cases, box: Box) -> Array:
        """The shares [market, alternative] expected of markets about which nothing is known."""
        one = Beliefs.of(self.weights[None], self.means[None], self.dispersions[None])
        return one.take(np.zeros(len(cases), int)).expected(cases, box)[1]

    def beliefs(self, data: Counts) -> tuple[Beliefs, Array]:
        """Each market's posterior, and the errors of its tastes; both NaN where there is none.

        Errors allow for the counts, the uncertain mean of the prior, and the other clusters.
        """
        parts = [self._solved(take(data, c)) for c in chunks(len(data.draw), self.means.shape[1])]
        packed, errors = map(np.concatenate, zip(*parts, strict=True))
        return self.unpack(packed), errors

    def draws(
        self, data: Counts, beliefs: Beliefs, box: Box, ids: Array, count: int, seed: int
    ) -> Iterator[Array]:
        """Yield `count` posterior draws of the tastes [market, parameter].

        All the markets in a draw share one draw of the error in the priors' means.
        """
        markets, parameters = np.arange(len(ids)), self.means.shape[1]
        numbers = ids[:, None] + np.arange(1 + parameters, dtype=np.uint64)
        shifts = np.array([self._shifts(m, count, seed) for m in range(len(self.weights))])
        for n in range(count):
            own = uniform(numbers, seed, _FIRST_STREAM + n)
            cluster = (beliefs.chance.cumsum(axis=1)[:, :-1] <= own[:, :1]).sum(axis=1)
            means, covariances = beliefs.gaussian(markets, cluster)
            means = means + np.einsum("tkl,tl->tk", covariances, shifts[cluster, n])
            normal = ndtri(np.maximum(own[:, 1:, None], 1e-16))
            yield spread_over(data, means, covariances, normal, box)[:, :, 0]

    def _shifts(self, cluster: int, count: int, seed: int) -> Array:
        """Draws of the error of a prior's mean, times its precision: [draw, parameter]."""
        unit = np.where(self.spreads[cluster] > 0, self.spreads[cluster], np.inf)
        values, axes = np.linalg.eigh(self.covariances[cluster] / np.outer(unit, unit))
        root = axes * np.sqrt(values.clip(0)) @ axes.T
        errors = root @ np.random.default_rng([seed, cluster]).normal(size=(len(unit), count))
        return np.linalg.solve(self.correlations[cluster], errors).T / unit

    def _solved(self, data: Counts) -> tuple[Array, Array]:
        found = evidence(data, self.weights, self.means, self.dispersions)
        with np.errstate(invalid="ignore"):
            chance = softmax(np.array([each.bound for each in found])).T
        means, covariances, variances = [], [], []
        for m, (each, dispersion) in enumerate(zip(found, self.dispersions, strict=True)):
            unexplained = np.eye(len(dispersion)) - dispersion @ each.explained
            means.append(self.means[m] + each.pull @ dispersion)
            covariances.append(unexplained @ dispersion)
            inherited = np.einsum("tkl,tkl->tk", unexplained @ self.covariances[m], unexplained)
            variances.append(np.einsum("tkk->tk", covariances[m]) + inherited)
        beliefs = Beliefs.of(chance, np.stack(means, axis=1), np.stack(covariances, axis=1))
        about_mean = np.array(variances) + (np.array(means) - beliefs.mean) ** 2
        errors = np.sqrt(np.einsum("tm,mtk->tk", beliefs.chance, about_mean).clip(0))
        return beliefs.packed(), errors * (self.spreads[0] > 0)
