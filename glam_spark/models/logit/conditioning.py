"""Terms that are identified but all but collinear, such as a calendar year and its square.

Sums of their products cannot tell them apart in floating point. So multiples of some are first
taken from the others, case by case, which gives the same model with other parameters.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases, Design
from glam_spark.models.likelihood.covariance import Estimates
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.logit.estimator import Baseline
from glam_spark.models.logit.sample import Sampling

# The least part of a term's variance that one subtraction may leave, if it is to count as
# identified. Less is only the rounding of the data, but a constant is subtracted exactly.
_LEAST_LEFT, _LEAST_BESIDE_CONSTANT = 1e-10, 1e-22
_MOST_TERMS = 12  # each takes a pass


@dataclass(frozen=True)
class Conditioning:
    """A change of parameters that keeps nearly collinear terms apart.

    The model is fitted on the terms `X @ basis`. If x are their coefficients, the tastes are `basis
    @ x`.
    """

    basis: Array  # [parameter, parameter]

    @property
    def is_plain(self) -> bool:
        return np.count_nonzero(self.basis) == len(self.basis)

    def applied(self, sample: Blocks[Cases]) -> Blocks[Cases]:
        return sample if self.is_plain else sample.map(self.of)

    def of(self, cases: Cases) -> Cases:
        """Return the cases with the terms `X @ basis`.

        An alternative has such a term if it has any of the terms that are mixed into it.
        """
        design, starts, parameters, columns = cases.design, [0], [], []
        for first, end in zip(design.start[:-1], design.start[1:], strict=True):
            mixing = self.basis[design.parameter[first:end]]
            reached = np.flatnonzero(mixing.any(axis=0))
            parameters.append(reached)
            starts.append(starts[-1] + len(reached))
            columns.append(cases.values[:, first:end] @ mixing[:, reached])
        whole = [np.array(starts, np.uint64), np.concatenate(parameters).astype(np.uint64)]
        mixed = Design(design.alternatives, design.parameters, *whole)
        return replace(cases, design=mixed, values=np.column_stack(columns))

    def restored(self, found: Estimates, classes: int = 1) -> Estimates:
        """Convert estimates that start with each class's x to estimates of the tastes."""
        if self.is_plain:
            return found
        jacobian, size = np.eye(len(found.values)), classes * len(self.basis)
        jacobian[:size, :size] = np.kron(np.eye(classes), self.basis)
        return found.derive(jacobian @ found.values, jacobian)


def conditioning_for(
    baseline: Baseline, box: Box, sampling: Sampling, sample: Blocks[Cases]
) -> Conditioning:
    """Find a conditioning that separates the terms which `baseline` finds collinear.

    It is the identity if they truly are collinear. Only a parameter without bounds can take up a
    part of the others.
    """
    plain = found = Conditioning(np.eye(len(box.lower)))
    suspect = np.logical_or(*baseline.unidentified(box.free))
    if not 1 < suspect.sum() <= _MOST_TERMS:
        return plain
    count, exponents = baseline.exponents
    is_constant = np.isclose(baseline.magnitude, count) & np.isclose(exponents, count)
    size = baseline.magnitude / np.maximum(count, 1e-300)
    pivots = np.flatnonzero(suspect & np.isinf(box.lower) & np.isinf(box.upper))
    information, waiting = baseline.information, suspect.copy()
    for pivot in sorted(pivots, key=lambda k: (not is_constant[k], size[k])):
        waiting[pivot] = False
        if not waiting.any():
            break
        if information[pivot, pivot] <= 0:
            return plain
        step = np.eye(len(waiting))
        step[pivot, waiting] = -information[pivot, waiting] / information[pivot, pivot]
        found, before = Conditioning(found.basis @ step), np.diag(information)
        information = sample.total(partial(_baseline, found, sampling)).information
        least = _LEAST_BESIDE_CONSTANT if is_constant[pivot] else _LEAST_LEFT
        if (np.diag(information) <= least * before)[waiting].any():
            return plain
    return found


def _baseline(conditioning: Conditioning, sampling: Sampling, cases: Cases) -> Baseline:
    return Baseline.of(sampling.pack(conditioning.of(cases)))
