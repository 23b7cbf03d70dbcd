"""Standard errors, and the parameters that have none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.models.likelihood.newton import spectrum

_COLLINEAR = 1e-11  # an eigenvalue of a correlation matrix under this counts as zero
_INVOLVED = 1e-6  # the squared cosine at which a quantity moves along a flat direction
CLASSICAL = "standard"


@dataclass(frozen=True)
class Estimates:
    """Estimated quantities, with a covariance matrix for each kind of standard error.

    A quantity that has no error has a row of zeros.
    """

    values: Array
    covariances: dict[str, Array]
    unidentified: Array  # [quantity]: it moves along a direction where the likelihood is flat

    def errors(self, kind: str) -> Array:
        """Return the standard errors of one kind; NaN if fixed, on a bound or unidentified."""
        variance = np.diag(self.covariances[kind])
        return np.sqrt(np.where((variance > 0) & ~self.unidentified, variance, np.nan))

    def sound(self, count: int) -> dict[str, Array]:
        """Return the covariances of the first `count` quantities, zero for the unidentified."""
        known = np.outer(~self.unidentified[:count], ~self.unidentified[:count])
        return {kind: c[:count, :count] * known for kind, c in self.covariances.items()}

    def derive(self, values: Array, jacobian: Array) -> "Estimates":
        """Return estimates of functions of these quantities, with errors by the delta method."""
        covariances = {kind: jacobian @ c @ jacobian.T for kind, c in self.covariances.items()}
        return Estimates(values, covariances, (jacobian[:, self.unidentified] != 0).any(axis=1))

    def ratios(self, ratios: Sequence[tuple[int, int, float]]) -> "Estimates":
        """Estimate `scale · values[top] / values[bottom]` for each (top, bottom, scale).

        A ratio whose divisor is zero is NaN.
        """
        values, jacobian = np.full(len(ratios), np.nan), np.zeros((len(ratios), len(self.values)))
        for i, (top, bottom, scale) in enumerate(ratios):
            if divisor := self.values[bottom]:
                values[i] = scale * self.values[top] / divisor
                jacobian[i, top] += scale / divisor
                jacobian[i, bottom] -= values[i] / divisor
        return self.derive(values, jacobian)


def estimates(
    values: Array,
    jacobian: Array,
    information: Array,
    metric: Array,
    interior: Array,
    outer: Mapping[str, Array],
    runaway: Array | None = None,
    singular: float = _COLLINEAR,
) -> Estimates:
    """Give errors to quantities whose derivatives are `jacobian[quantity, parameter]`.

    Parameters that are not `interior` are held fixed. The classical covariance inverts the
    information, and each of the `outer` products of scores gives a sandwich. No ridge hides a
    singularity: what it touches is marked as unidentified. A curvature under `singular` times the
    metric counts as none.
    """
    curvature, axes = np.empty(0), np.empty((len(interior), 0))
    if interior.any():
        curvature, axes = spectrum(information, metric, interior)
    sound, loading = curvature > singular, jacobian @ axes
    flat = loading[:, ~sound]
    if runaway is not None:
        flat = np.column_stack([flat, jacobian @ runaway])
    half = loading[:, sound] / curvature[sound]
    bread = half @ axes[:, sound].T
    return Estimates(
        values,
        {CLASSICAL: half @ loading[:, sound].T}
        | {kind: bread @ meat @ bread.T for kind, meat in outer.items()},
        (flat**2).sum(axis=1) > _INVOLVED * (loading**2).sum(axis=1),
    )


def collinear(products: Array, magnitude: Array | None = None) -> tuple[Array, Array]:
    """Return masks of a covariance matrix's constant variables, and of its collinear ones.

    A variance counts as none if it is lost in rounding against the variable's squared `magnitude`.
    """
    variance = np.diag(products)
    constant = variance <= (0 if magnitude is None else 1e-13 * magnitude)
    scale = np.sqrt(variance[~constant])
    spread, axes = np.linalg.eigh(products[~constant][:, ~constant] / np.outer(scale, scale))
    tied = np.zeros(len(variance), bool)
    tied[~constant] = (axes[:, spread < _COLLINEAR] ** 2).sum(axis=1) > _INVOLVED
    return constant, tied
