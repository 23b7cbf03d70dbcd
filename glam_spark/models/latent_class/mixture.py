"""Sfeir's Gaussian-Bernoulli mixture as a membership model.

The density of Eqs. 11-14 is an exponential family in the features 1, the continuous variables,
the binary ones and products of the continuous. The coefficients are its natural parameters, so
each structure of covariance only ties or omits some of them, and the normaliser's derivatives are
moments of the features.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from glam_spark.engine.cases import Array
from glam_spark.models.latent_class.membership import Degenerate, Membership, Normaliser
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.logit.evaluation import Evaluation
from glam_spark.models.shares import softmax

_CERTAIN = 20.0  # the log odds at which a binary variable counts as always, or never, true
_COLLAPSED = 1e-6  # a variance, where the whole sample's is one


class _Classes(NamedTuple):
    shares: Array  # [class]
    means: Array  # [class, continuous]
    covariances: Array  # [class, continuous, continuous]
    chances: Array  # [class, binary]
    log_total: float


def product_pairs(continuous: int, covariance: str) -> Array:
    """The pairs of variables whose products are features."""
    pairs = np.transpose(np.triu_indices(continuous))
    return pairs if covariance in ("full", "tied") else pairs[pairs[:, 0] == pairs[:, 1]]


@dataclass(frozen=True)
class Mixture(Membership):
    """Membership by a Gaussian-Bernoulli mixture. The continuous variables precede the binary."""

    covariance: str
    frequencies: Array  # [binary]: the means over the sample
    conditional = False

    @property
    def _continuous(self) -> int:
        return len(self.variables) - len(self.frequencies)

    @property
    def _parts(self) -> tuple[slice, slice, slice]:
        """Where the continuous, the binary and the product features lie."""
        binary, products = 1 + self._continuous, 1 + len(self.variables)
        return slice(1, binary), slice(binary, products), slice(products, None)

    def coordinates(self, classes: int) -> tuple[Array, Box]:
        _, binary, products = self._parts
        index = np.arange(classes * len(self.features)).reshape(classes, -1)
        if self.covariance == "tied":
            index[:, products] = index[0, products]
        if self.covariance == "spherical":
            index[:, products] = index[:, products][:, :1]
        index = np.unique(index, return_inverse=True)[1].reshape(classes, -1)
        reach = np.full(index.max() + 1, np.inf)
        reach[index[:, binary]], reach[index[-1, 0]] = _CERTAIN, 0
        return index, Box(-reach, reach)

    def anchored(self, coefficients: Array) -> Array:
        return np.column_stack([coefficients[:, 0] - coefficients[-1, 0], coefficients[:, 1:]])

    def normaliser(self, coefficients: Array, sums: Evaluation) -> Normaliser:
        shares, means, covariances, chances, log_total = self._classes(coefficients)
        (classes, width), (_, binary, _) = coefficients.shape, self._parts
        # With u = (1, continuous variables), every feature but the binary is a product u_a · u_b.
        first = np.column_stack([np.ones(classes), means])
        second = first[:, :, None] * first[:, None, :]
        second[:, 1:, 1:] += covariances
        a, b = np.zeros((2, width), int)
        b[1 : binary.start] = np.arange(1, binary.start)
        a[binary.stop :], b[binary.stop :] = self.features.products.T + 1
        mean, product = second[:, a, b], first[:, a] * first[:, b]
        mean[:, binary] = chances
        spread = (  # Isserlis's theorem, which gives zero for the constant and the binary
            second[:, a[:, None], a] * second[:, b[:, None], b]
            + second[:, a[:, None], b] * second[:, b[:, None], a]
            - 2 * product[:, :, None] * product[:, None, :]
        )
        np.einsum("sii->si", spread)[:, binary] = chances * (1 - chances)
        gradient = shares[:, None] * mean
        hessian = -np.multiply.outer(gradient, gradient)
        for s, share in enumerate(shares):
            hessian[s, :, s] += share * (spread[s] + np.outer(mean[s], mean[s]))
        hessian = hessian.reshape(classes * width, -1)
        return Normaliser(sums.weight * log_total, sums.weight * gradient, sums.weight * hessian)

    def maximum(self, moments: Array) -> Array:
        """Return the M-step's coefficients, from the closed forms of Sfeir's Eqs. 22-25."""
        if moments[:, 0].min() <= 1e-12 * moments[:, 0].sum():
            raise Degenerate("a class vanished")
        continuous, binary, products = self._parts
        shares, average = moments[:, 0] / moments[:, 0].sum(), moments / moments[:, :1]
        means, (i, j) = average[:, continuous], self.features.products.T
        spread = average[:, products] - means[:, i] * means[:, j]
        if self.covariance == "tied":
            spread[:] = shares @ spread
        if self.covariance == "spherical" and len(i):
            spread[:] = spread.mean(axis=1, keepdims=True)
        covariances = self._matrices(spread)
        self._require_spread(covariances)
        return self._natural(shares, means, covariances, average[:, binary])

    def around(self, shares: Array, centres: Array) -> Array:
        middle, spread = self.standard()
        means, chances = np.split(middle + spread * centres, [self._continuous], axis=1)
        unit = np.tile(np.eye(self._continuous), (len(shares), 1, 1))
        # EM never moves a chance away from zero or one, so none starts there.
        return self._natural(shares, means, unit, 0.9 * chances.clip(0, 1) + 0.1 * self.frequencies)

    def describe(self, coefficients: Array) -> dict[tuple[str, str], Array]:
        found, names = self._classes(coefficients), self.variables
        described = {("share", "share"): found.shares}
        for v, name in enumerate(names[: self._continuous]):
            described["mean", name] = found.means[:, v]
        for i, j in self.features.products:
            key = ("variance", names[i]) if i == j else ("covariance", f"{names[i]}, {names[j]}")
            described[key] = found.covariances[:, i, j]
        for v, name in enumerate(names[self._continuous :]):
            described["probability", name] = found.chances[:, v]
        return described

    def admits(self, coefficients: Array) -> bool:
        return bool((np.linalg.eigvalsh(self._precisions(coefficients)) > 1e-9).all())

    def require_sound(self, coefficients: Array) -> None:
        self._require_spread(np.linalg.inv(self._precisions(coefficients)))

    def standard(self) -> tuple[Array, Array]:
        middle, spread = super().standard()
        middle[self._continuous :] = self.frequencies
        spread[self._continuous :] = np.sqrt(self.frequencies * (1 - self.frequencies))
        return middle, spread

    def _require_spread(self, covariances: Array) -> None:
        variances, axes = np.linalg.eigh(covariances)
        if (collapsed := variances < _COLLAPSED).any():
            involved = (axes**2 * collapsed[:, None, :]).sum(axis=(0, 2)) > 1e-3
            names = ", ".join(np.array(self.variables[: self._continuous])[involved])
            raise Degenerate(f"a class's covariance became singular in {names}")

    def _matrices(self, entries: Array) -> Array:
        """Build a symmetric matrix for each class from `entries[class, product]`."""
        i, j = self.features.products.T
        matrices = np.zeros((len(entries), self._continuous, self._continuous))
        matrices[:, i, j] = matrices[:, j, i] = entries
        return matrices

    def _precisions(self, coefficients: Array) -> Array:
        return self._matrices(coefficients[:, self._parts[2]]) * -(1 + np.eye(self._continuous))

    def _log_integrals(self, coefficients: Array, means: Array, covariances: Array) -> Array:
        """Return the log of each class's odds, less its constant, integrated over the variables."""
        continuous, binary, _ = self._parts
        gaussian = (coefficients[:, continuous] * means).sum(axis=1)
        gaussian += np.linalg.slogdet(2 * np.pi * covariances)[1]
        return gaussian / 2 + np.logaddexp(0, coefficients[:, binary]).sum(axis=1)

    def _classes(self, coefficients: Array) -> _Classes:
        continuous, binary, _ = self._parts
        covariances = np.linalg.inv(self._precisions(coefficients))
        means = np.einsum("sij,sj->si", covariances, coefficients[:, continuous])
        odds = coefficients[:, 0] + self._log_integrals(coefficients, means, covariances)
        chances, log_total = expit(coefficients[:, binary]), np.logaddexp.reduce(odds)
        return _Classes(softmax(odds), means, covariances, chances, log_total)

    def _natural(self, shares: Array, means: Array, covariances: Array, chances: Array) -> Array:
        precisions, (i, j) = np.linalg.inv(covariances), self.features.products.T
        coefficients = np.column_stack(
            [
                np.log(shares),
                np.einsum("sij,sj->si", precisions, means),
                logit(chances.clip(0, 1)).clip(-_CERTAIN, _CERTAIN),
                precisions[:, i, j] / -(1 + (i == j)),
            ]
        )
        coefficients[:, 0] -= self._log_integrals(coefficients, means, covariances)
        return coefficients
