"""Markets' tastes, errors and draws, given the priors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.hashing import uniform
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior.kernel import Counts, Laplace, Prior, Scratch, approximate
from glam_spark.models.shares import softmax


def counts_of(cases: Cases) -> Counts:
    """Return a block in the kernel's form, with the one set of array types it is compiled for."""
    counts = np.where(cases.available, cases.counts, np.nan)
    arrays = (np.require(array, float, ["C", "W"]) for array in (cases.values, counts, cases.draw))
    return Counts(cases.design.start, cases.design.parameter, *arrays)


def take(data: Counts, rows: Array) -> Counts:
    return data._replace(values=data.values[rows], counts=data.counts[rows], draw=data.draw[rows])


def laplace(data: Counts, mean: Array, spread: Array, box: Box | None = None) -> Laplace:
    """Under a prior whose mean, for all or [market, parameter], is within the bounds."""
    markets, count, mean = len(data.counts), len(spread), np.atleast_2d(mean)
    lower, upper = np.full(mean.shape, -np.inf), np.full(mean.shape, np.inf)
    if box:
        np.divide(box.lower - mean, spread, out=lower, where=spread > 0)
        np.divide(box.upper - mean, spread, out=upper, where=spread > 0)
    out = Laplace(
        np.empty(markets),
        np.zeros((markets, count)),
        np.empty((markets, count, count)),
        np.empty((markets, count)),
    )
    scratch = Scratch(
        np.empty(data.counts.shape[1]), np.empty((4, count)), np.empty((count, count))
    )
    approximate(data, Prior(mean.copy(), spread.copy(), lower, upper), scratch, out)
    return out


@dataclass(frozen=True)
class Priors:
    weights: Array  # [cluster]
    means: Array  # [cluster, parameter]
    spreads: Array
    covariances: Array  # [cluster, parameter, parameter]: of the estimated means

    def tastes(self, data: Counts, box: Box) -> tuple[Array, Array, Array]:
        """The likeliest cluster, the mode within the bounds under it (NaN if none), and errors.

        Errors allow for the counts, the uncertain mean of the prior, and the other clusters.
        """
        found = [laplace(data, m, s, box) for m, s in zip(self.means, self.spreads, strict=True)]
        evidence = np.array([each.evidence for each in found]) + np.log(self.weights)[:, None]
        chance = softmax(np.nan_to_num(evidence, nan=-1e300))
        modes = self.means[:, None] + self.spreads[:, None] * np.array(
            [each.mode for each in found]
        )
        cluster, each_market = chance.argmax(axis=0), np.arange(len(data.counts))
        tastes = box.clip(modes[cluster, each_market])
        variance = np.einsum("mt,mtk->tk", chance, (modes - tastes) ** 2)
        for m, each in enumerate(found):
            moved = each.covariance @ self.standard_covariance(m) * each.covariance
            own = np.einsum("tkk->tk", each.covariance) + moved.sum(axis=2)
            variance += chance[m, :, None] * own * self.spreads[m] ** 2
        tastes[np.isnan(evidence[cluster, each_market])] = np.nan
        return cluster, tastes, np.sqrt(variance) + 0 * tastes

    def draws(
        self, data: Counts, tastes: Array, ids: Array, count: int, seed: int
    ) -> Iterator[Array]:
        """Tastes around these modes. All markets of a draw share the error of the priors."""
        free = self.spreads[0] > 0
        z = (tastes - self.means[:, None])[..., free] / self.spreads[:, None, free]
        density = (
            np.log(self.weights / self.spreads[:, free].prod(axis=1))[:, None]
            - (z**2).sum(axis=2) / 2
        )
        cluster, parts = density.argmax(axis=0), []
        for m, (mean, spread) in enumerate(zip(self.means, self.spreads, strict=True)):
            found = laplace(take(data, cluster == m), mean, spread)
            covariance = np.nan_to_num(found.covariance) + 1e-12 * np.eye(len(mean))
            errors = np.random.default_rng([seed, m]).multivariate_normal(
                0 * mean, self.standard_covariance(m), count, check_valid="ignore", method="eigh"
            )
            parts.append(
                (np.nan_to_num(found.skew), covariance, np.linalg.cholesky(covariance), errors)
            )
        numbers = ids[:, None] + np.arange(len(free), dtype=np.uint64)
        for n in range(count):
            own, drawn = ndtri(np.maximum(uniform(numbers, seed, 100 + n), 1e-16)), tastes.copy()
            for m, (skew, covariance, root, errors) in enumerate(parts):
                moved = covariance @ errors[n] + np.einsum("tkl,tl->tk", root, own[cluster == m])
                drawn[cluster == m] += self.spreads[m] * (skew + moved)
            yield drawn

    def standard_covariance(self, cluster: int) -> Array:
        """Of a mean, in units of the spreads."""
        spread = np.where(self.spreads[cluster] > 0, self.spreads[cluster], np.inf)
        return self.covariances[cluster] / np.outer(spread, spread)

    def record(self) -> dict[str, Any]:
        return {name: values.tolist() for name, values in vars(self).items()}

    @classmethod
    def of(cls, record: dict[str, Any]) -> "Priors":
        return cls(**{name: np.array(values) for name, values in record.items()})
