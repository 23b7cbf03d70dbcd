"""What each model of `compare` is given, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases, held_out, training
from glam_spark.engine.tallies import Tally
from glam_spark.errors import counted
from glam_spark.jobs.markets import Markets
from glam_spark.models.shares import Scores
from glam_spark.models.transfer import blinded
from glam_spark.study.glam_sections import Compare
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning, TripTotals

SAMPLES = ("in_sample", "out_of_sample")
TOTALS = dict(zip(SAMPLES, ("totals", "holdout_totals"), strict=True))
Metrics = dict[str, Any]  # a sample's scores under its name, and its totals under `TOTALS[name]`


@dataclass(frozen=True)
class Entry:
    """One model's part of the comparison."""

    scores: dict[int | None, Metrics]  # by number of neighbours, for the models that have any
    parameters: list[dict[str, Any]] = field(default_factory=list)  # kind, name, estimate, errors
    details: dict[str, Any] = field(default_factory=dict)  # for the summary
    warnings: list[JobWarning] = field(default_factory=list)
    model: str | None = None  # as JSON
    neighbours: int | None = None  # the number of neighbours whose scores the summary leads with
    other_seconds: float = 0.0  # the time that an earlier job spent on this model


@dataclass(frozen=True)
class Comparison:
    """The markets and the settings that every model is fitted and scored with."""

    markets: Markets
    study: Study
    settings: Compare

    def score(
        self, cases: Blocks[Cases], predict: Callable[[Cases], Array], parameters: int
    ) -> tuple[Metrics, list[JobWarning]]:
        """Score both samples in one round, with a warning if a market has no prediction."""
        found, census = cases.total(partial(_scores, predict)), self.markets.packed.census
        metrics = unscored()
        warnings = []
        for sample, count in zip(SAMPLES, (census.training, census.held_out), strict=True):
            if count and found[sample].markets == count:
                metrics |= self.metrics(sample, found[sample], parameters)
                warnings += self.wrong_totals(sample, found[sample])
            elif count:
                unsolved = counted(count - found[sample].markets, "market")
                warnings.append(
                    JobWarning(
                        "no_scores",
                        f"no {sample} scores, since no shares were found for {unsolved}; check the "
                        "model's estimates, above all any nesting parameters",
                    )
                )
        return metrics, warnings

    def metrics(self, sample: str, scores: Scores, parameters: int) -> Metrics:
        """One sample's scores and totals."""
        totals = scores.totals.record(self.markets.alternatives)
        return {sample: scores.metrics(parameters), TOTALS[sample]: totals}

    def wrong_totals(self, sample: str, scores: Scores) -> list[JobWarning]:
        remedy = "set policy.calibrate before forecasting with it"
        return scores.totals.warnings(self.markets.alternatives, remedy, sample != "in_sample")


def unscored() -> Metrics:
    return dict.fromkeys([*SAMPLES, *TOTALS.values()])


def total_error(totals: TripTotals | None) -> float | None:
    """The fraction of all trips that the predicted totals give to the wrong alternative."""
    if not totals:
        return None
    observed, predicted = (
        np.array([trips[key] for trips in totals.values()]) for key in ("observed", "predicted")
    )
    return float(np.abs(predicted - observed).sum() / 2 / observed.sum())


def _scores(predict: Callable[[Cases], Array], block: Cases) -> Tally[str, Scores]:
    parts = zip(SAMPLES, (training(block), held_out(block)), strict=True)
    return Tally({name: Scores.of(c, predict(blinded(c))) for name, part in parts for c in part})
