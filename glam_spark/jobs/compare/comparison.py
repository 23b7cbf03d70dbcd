"""What each model of `compare` is given, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases, held_out, training
from glam_spark.engine.tallies import Tally
from glam_spark.errors import counted
from glam_spark.jobs.markets import Markets
from glam_spark.models.shares import Scores
from glam_spark.models.transfer import blinded
from glam_spark.study.glam_sections import Compare
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

SAMPLES = ("in_sample", "out_of_sample")
Metrics = dict[str, dict[str, float | None] | None]  # by sample


@dataclass(frozen=True)
class Entry:
    """One model's part of the comparison."""

    scores: dict[int | None, Metrics]  # by number of neighbours, for the models that have any
    parameters: list[dict[str, Any]] = field(default_factory=list)  # kind, name, estimate, errors
    details: dict[str, Any] = field(default_factory=dict)  # for the summary
    warnings: list[JobWarning] = field(default_factory=list)
    model: str | None = None  # as JSON
    neighbours: int | None = None  # the number that the summary leads with
    other_seconds: float = 0.0  # spent on it by an earlier job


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
        metrics: Metrics = dict.fromkeys(SAMPLES)
        warnings = []
        for sample, count in zip(SAMPLES, (census.training, census.held_out), strict=True):
            if count and found[sample].markets == count:
                metrics[sample] = found[sample].metrics(parameters)
            elif count:
                unsolved = counted(count - found[sample].markets, "market")
                warnings.append(
                    JobWarning(
                        "no_scores",
                        f"no {sample} scores, since no shares were found for {unsolved}",
                    )
                )
        return metrics, warnings


def _scores(predict: Callable[[Cases], Array], block: Cases) -> Tally[str, Scores]:
    parts = zip(SAMPLES, (training(block), held_out(block)), strict=True)
    return Tally({name: Scores.of(c, predict(blinded(c))) for name, part in parts for c in part})
