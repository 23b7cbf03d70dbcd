"""The logit with network externalities, MNLE (de Grange, González, Vargas and Troncoso).

Eq. 6 puts the observed choice among the regressors, so its likelihood is not a fair measure of fit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases, Design
from glam_spark.models.logit.estimator import LogitFit
from glam_spark.models.shares import softmax, utilities

_ROUNDS, _SETTLED = 100, 1e-7  # of the outer iteration; its last change, in standard errors


@dataclass(frozen=True)
class Corrected:
    sample: Blocks[Cases]  # with the terms of Eq. 6
    fit: LogitFit
    iterations: int
    converged: bool


def feedback(design: Design, slopes: Array, tastes: Array) -> Array:
    """The theorem's η: how an alternative's utility moves with its own probability."""
    return np.bincount(
        design.alternative, slopes * tastes[design.parameter], len(design.alternatives)
    )


def is_unique(eta: Array) -> bool:
    """The theorem's sufficient condition for one fixed point."""
    return bool(np.abs(eta).max() < 2 or np.abs(eta).sum() < 4)


def fit_externality(
    sample: Blocks[Cases], slopes: Array, plain: LogitFit, fit: Callable[[Blocks[Cases]], LogitFit]
) -> Corrected:
    """Eqs. 5 and 6: from the plain logit, refit until the tastes settle. `slopes` is [term]."""
    last = plain
    for iteration in range(1, _ROUNDS + 1):
        corrected = sample.map(partial(_corrected, slopes, last.tastes))
        before, last = last.tastes, fit(corrected)
        change = last.tastes - before
        if change @ last.optimiser.point.information @ change <= _SETTLED**2:
            return Corrected(corrected, last, iteration, True)
    return Corrected(corrected, last, _ROUNDS, False)


def _corrected(slopes: Array, tastes: Array, cases: Cases) -> Cases:
    """With x + (p − δ) · slope, p solving Eq. 4 at these tastes, so that no case keeps a state."""
    design, chosen = cases.design, cases.counts.T > 0
    eta = feedback(design, slopes, tastes)[:, None]
    utility = np.where(cases.available.T, utilities(cases, tastes[None]), -np.inf)
    shares, damping = softmax(utility), 1 / (1 + np.abs(eta).max() / 2)
    for _ in range(2000):
        miss = softmax(utility + eta * (shares - chosen)) - shares
        shares += damping * miss
        if np.abs(miss).max() < 1e-13:
            break
    return replace(cases, values=cases.values + (shares - chosen)[design.alternative].T * slopes)
