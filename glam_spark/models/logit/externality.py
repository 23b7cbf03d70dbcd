"""The logit with network externalities, MNLE (de Grange, González, Vargas and Troncoso).

Eq. 6 puts the observed choice among the regressors, so its likelihood is not a fair measure of fit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glam_spark.engine.arrow_expr import floats
from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases, Design, slope_label
from glam_spark.models.logit.estimator import LogitFit
from glam_spark.models.shares import softmax, utilities

_ROUNDS = 100  # the most refits
_SETTLED = 1e-7  # a change of the tastes, in standard errors, at which refitting stops


@dataclass(frozen=True)
class Corrected:
    sample: Blocks[Cases]  # with the terms of Eq. 6
    fit: LogitFit
    iterations: int
    converged: bool


@dataclass(frozen=True)
class Slopes:
    """How each term moves with the probability of its alternative."""

    common: Array  # [term]: NaN where each case has its own, as a label
    multiple: float = 1.0

    def of(self, cases: Cases) -> Array:
        """Return the slopes for a block of cases, times `multiple`: [case or 1, term]."""
        own = np.flatnonzero(np.isnan(self.common))
        slopes = np.tile(self.common, (len(cases) if len(own) else 1, 1))
        for term in own:
            slopes[:, term] = floats(cases.labels[slope_label(*cases.design.terms[term])])
        return self.multiple * slopes


@dataclass(frozen=True)
class Feedback:
    """The strongest feedback, in some cases, from an alternative's probability to its utility."""

    eta: Array  # [alternative]: the η furthest from zero
    is_unique: bool  # whether every case meets the theorem's condition for one fixed point

    @classmethod
    def of(cls, slopes: Slopes, tastes: Array, cases: Cases) -> "Feedback":
        eta = _feedback(cases.design, slopes.of(cases), tastes)
        size = np.abs(eta)
        is_unique = (size.max(axis=0) < 2) | (size.sum(axis=0) < 4)
        return cls(eta[np.arange(len(eta)), size.argmax(axis=1)], bool(is_unique.all()))

    def __add__(self, other: "Feedback") -> "Feedback":
        eta = np.where(np.abs(other.eta) > np.abs(self.eta), other.eta, self.eta)
        return Feedback(eta, self.is_unique and other.is_unique)


def _feedback(design: Design, slopes: Array, tastes: Array) -> Array:
    """Return the theorem's η, [alternative, case or 1]: utility's slope in its probability."""
    eta = np.zeros((len(design.alternatives), len(slopes)))
    np.add.at(eta, design.alternative, (slopes * tastes[design.parameter]).T)
    return eta


def fit_externality(
    sample: Blocks[Cases], slopes: Slopes, plain: LogitFit, fit: Callable[[Blocks[Cases]], LogitFit]
) -> Corrected:
    """Fit MNLE (Eqs. 5 and 6): from the plain logit, correct and refit until the tastes settle."""
    last = plain
    for iteration in range(1, _ROUNDS + 1):
        corrected = sample.map(partial(_corrected, slopes, last.tastes))
        before, last = last.tastes, fit(corrected)
        change = last.tastes - before
        if change @ last.optimiser.point.information @ change <= _SETTLED**2:
            return Corrected(corrected, last, iteration, True)
    return Corrected(corrected, last, _ROUNDS, False)


def _corrected(given: Slopes, tastes: Array, cases: Cases) -> Cases:
    """Replace each term x by x + (p − δ) · slope, where δ is the observed choice (Eq. 6).

    The probabilities p solve Eq. 4 at these tastes, so that no case need keep a state.
    """
    design, chosen, slopes = cases.design, cases.counts.T > 0, given.of(cases)
    eta = _feedback(design, slopes, tastes)
    utility = np.where(cases.available.T, utilities(cases, tastes[None]), -np.inf)
    shares, damping = softmax(utility), 1 / (1 + np.abs(eta).max(axis=0) / 2)
    for _ in range(2000):
        miss = softmax(utility + eta * (shares - chosen)) - shares
        shares += damping * miss
        if np.abs(miss).max() < 1e-13:
            break
    return replace(cases, values=cases.values + (shares - chosen)[design.alternative].T * slopes)
