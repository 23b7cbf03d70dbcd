"""Logit shares, and how well predicted shares match observed ones."""

from dataclasses import dataclass

import numpy as np

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array, Cases


def logit_shares(cases: Cases, tastes: Array) -> Array:
    """Eq. 16 for `tastes[case or 1, parameter]`: [case, alternative], NaN where unavailable."""
    design = cases.design
    terms = cases.values * tastes[:, design.parameter]
    utility = np.column_stack(
        [part.sum(axis=1) for part in np.split(terms, design.start[1:-1].astype(int), axis=1)]
    )
    utility = np.where(cases.available, utility, -np.inf)
    with np.errstate(invalid="ignore"):
        weight = np.exp(utility - utility.max(axis=1, keepdims=True))
        return np.where(cases.available, weight / weight.sum(axis=1, keepdims=True), np.nan)


def softmax(odds: Array) -> Array:
    """Probabilities along the first axis."""
    weight = np.exp(odds - odds.max(axis=0))
    return weight / weight.sum(axis=0)


@dataclass(frozen=True)
class Scores(Sums):
    """The sums behind Eqs. 42-44, over available alternatives, each market weighing the same."""

    markets: int
    offers: int
    absolute: float
    overlap: float
    residual: float
    null: float

    @classmethod
    def of(cls, cases: Cases, predicted: Array) -> "Scores":
        """Score the informative markets that have a prediction."""
        scored = cases.informative & ~np.isnan(predicted).all(axis=1)
        available = cases.available[scored]
        observed, predicted = cases.shares[scored][available], predicted[scored][available]
        sizes = available.sum(axis=1)
        return cls(
            len(sizes),
            len(observed),
            float(np.abs(predicted - observed).sum()),
            float(np.minimum(predicted, observed).sum()),
            float(((predicted - observed) ** 2).sum()),
            float(((np.repeat(1 / sizes, sizes) - observed) ** 2).sum()),
        )

    def metrics(self, parameters: int) -> dict[str, float | None]:
        """MAE, accuracy and adjusted R², the last with Eq. 44's degrees of freedom righted."""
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
