"""Each alternative's predicted trips beside its observed ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array
from glam_spark.summaries import JobWarning, TripTotals

_MATERIAL = 0.1  # a miss under this share of the observed total is not worth a warning
_CLEAR = 2.58  # standard deviations, which chance exceeds once in a hundred


@dataclass(frozen=True)
class Totals(Sums):
    """Each alternative's observed and predicted trips, summed over markets: [alternative]."""

    observed: Array
    predicted: Array
    variance: Array  # of the observed total, were trips drawn from the predicted shares
    products: Array  # [3, alternative]: observed², observed × predicted, and predicted²

    @classmethod
    def of(cls, counts: Array, shares: Array) -> "Totals":
        """Sum counts and predicted shares, both [market, alternative]. A NaN share counts as 0."""
        counts, shares = counts.T, np.fmax(shares.T, 0)
        predicted = shares * counts.sum(axis=0)
        pairs = (counts, counts), (counts, predicted), (predicted, predicted), (predicted, shares)
        *products, certain = (np.einsum("jt,jt->j", *pair) for pair in pairs)
        total = predicted.sum(axis=1)
        return cls(counts.sum(axis=1), total, total - certain, np.array(products))

    @property
    def ratios(self) -> Array:
        """Predicted over observed trips; NaN where none were observed."""
        none = np.full(len(self.observed), np.nan)
        return np.divide(self.predicted, self.observed, out=none, where=self.observed > 0)

    def record(self, alternatives: Sequence[str]) -> TripTotals:
        return totals_record(alternatives, self.observed, self.predicted)

    def warnings(
        self, alternatives: Sequence[str], remedy: str, is_held_out: bool = False
    ) -> list[JobWarning]:
        """Warn of totals that are off by more than a tenth, and by more than chance allows.

        Chance is the sampling noise of the trips, or the scatter of the markets about the overall
        ratio if that is larger.
        """
        inverse = self.observed / np.maximum(self.predicted, 1e-300)
        inverse = np.minimum(inverse, 1e100)
        scatter = self.products[0] - 2 * inverse * self.products[1] + inverse**2 * self.products[2]
        noise = np.sqrt(np.maximum(self.variance, scatter).clip(0))
        miss = np.abs(self.predicted - self.observed)
        wrong = np.flatnonzero((miss > _MATERIAL * self.observed) & (miss > _CLEAR * noise))
        named = [
            f"{alternatives[j]} {self.predicted[j]:,.6g} against {self.observed[j]:,.6g}"
            if np.isnan(self.ratios[j])
            else f"{alternatives[j]} {self.ratios[j]:.2f} times"
            for j in wrong[np.argsort(-miss[wrong], kind="stable")]
        ]
        if not named:
            return []
        more = f" and {len(named) - 6} more" if len(named) > 6 else ""
        kind, sample = "wrong_totals", "in sample"
        if is_held_out:
            kind, sample = "wrong_holdout_totals", "of the holdout"
        text = f"predicted totals miss the observed trips {sample}: {', '.join(named[:6])}{more}"
        return [JobWarning(kind, f"{text}; {remedy}")]


def totals_record(alternatives: Sequence[str], observed: Array, predicted: Array) -> TripTotals:
    """The totals as a summary has them. An alternative with no observed trips has no ratio."""
    return {
        name: {"observed": seen, "predicted": found, "ratio": found / seen if seen else None}
        for name, seen, found in zip(
            alternatives, observed.tolist(), predicted.tolist(), strict=True
        )
    }
