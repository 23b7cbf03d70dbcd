"""Logit shares, and how well predicted shares match observed ones."""

from dataclasses import dataclass

import numpy as np

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array, Cases
from glam_spark.models.totals import Totals

METRICS = ("mae", "accuracy", "adjusted_r2")


def utilities(cases: Cases, tastes: Array) -> Array:
    """Return the utilities [alternative, case] at `tastes[case or 1, parameter]`.

    Alternatives come first because NumPy is slow to sum over a short last axis.
    """
    design, utility = cases.design, np.zeros(cases.available.shape[::-1])
    for term, (j, k) in enumerate(zip(design.alternative, design.parameter, strict=True)):
        utility[j] += cases.values[:, term] * tastes[:, k]
    return utility


def shortfalls(cases: Cases, tastes: Array) -> Array:
    """How far each utility is under its market's best: [case, alternative], zero if unavailable."""
    utility = np.where(cases.available.T, utilities(cases, tastes), -np.inf)
    return np.where(cases.available, (utility.max(axis=0) - utility).T, 0)


def logit_shares(cases: Cases, tastes: Array) -> Array:
    """Return the logit shares (GLAM's Eq. 16): [case, alternative], NaN where unavailable."""
    offered = cases.available.T.copy()
    with np.errstate(invalid="ignore"):
        shares = softmax(np.where(offered, utilities(cases, tastes), -np.inf))
    return np.where(offered, shares, np.nan).T


def term_scales(cases: Cases) -> Array:
    """How much each parameter's terms typically differ within a market; one if they never do.

    It is a median over the markets, so that codes such as 9999 do not sway it.
    """
    design, scales = cases.design, np.ones(len(cases.design.parameters))
    share = cases.available / cases.available.sum(axis=1, keepdims=True)
    for k in range(len(scales)):
        terms = design.parameter == k
        weight, values = share[:, design.alternative[terms]], cases.values[:, terms]
        squares = (weight * values**2).sum(axis=1)
        variance = squares - (weight * values).sum(axis=1) ** 2
        if (varying := variance > 1e-12 * squares).any():
            scales[k] = np.sqrt(np.median(variance[varying]))
    return scales


def softmax(odds: Array) -> Array:
    """Turn log odds into probabilities that sum to one along the first axis."""
    weight = np.exp(odds - odds.max(axis=0))
    return weight / weight.sum(axis=0)


@dataclass(frozen=True)
class Scores(Sums):
    """The sums behind the measures of fit of predicted shares (GLAM's Eqs. 42-44).

    They run over the available alternatives, and each market weighs the same.
    """

    markets: int
    offers: int
    absolute: float
    overlap: float
    residual: float
    null: float
    totals: Totals

    @classmethod
    def of(cls, cases: Cases, predicted: Array) -> "Scores":
        """Score the informative markets that have a prediction."""
        scored = cases.informative & ~np.isnan(predicted).all(axis=1)
        available, totals = (
            cases.available[scored],
            Totals.of(cases.counts[scored], predicted[scored]),
        )
        observed, predicted = cases.shares[scored][available], predicted[scored][available]
        sizes = available.sum(axis=1)
        return cls(
            len(sizes),
            len(observed),
            float(np.abs(predicted - observed).sum()),
            float(np.minimum(predicted, observed).sum()),
            float(((predicted - observed) ** 2).sum()),
            float(((np.repeat(1 / sizes, sizes) - observed) ** 2).sum()),
            totals,
        )

    @classmethod
    def none(cls, alternatives: int) -> "Scores":
        return cls(0, 0, 0.0, 0.0, 0.0, 0.0, Totals.of(*np.zeros((2, 0, alternatives))))

    def metrics(self, parameters: int) -> dict[str, float | None]:
        """Return the MAE, the accuracy and the adjusted R² (GLAM's Eqs. 42-44).

        The paper's Eq. 44 has its degrees of freedom upside down, which is corrected here.
        """
        adjusted = None
        if self.markets > parameters and self.null > 0:
            adjusted = 1 - self.residual / self.null * (self.markets - 1) / (
                self.markets - parameters
            )
        return {
            "mae": self.absolute / self.offers if self.markets else None,
            "accuracy": self.overlap / self.markets if self.markets else None,
            "adjusted_r2": adjusted,
        }
