"""GLAM logit from start to finish: the priors, then every market's tastes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from glam_spark.engine.blocks import Blocks, MemoryBlocks, Sums
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.tallies import Examples, Tally
from glam_spark.models.glam import newton
from glam_spark.models.glam.msa import Labelled, average
from glam_spark.models.glam.passes import Moments, Observer, Pass
from glam_spark.models.glam.projection import NEAREST, Constraints, solve_block
from glam_spark.models.shares import Scores, logit_shares
from glam_spark.study.schema import Estimate

SAMPLE = 10_000  # about how many markets the driver may hold
_SETTLING_PASSES = 3


@dataclass(frozen=True)
class Tastes:
    """The estimates for a block of informative markets."""

    cases: Cases
    tastes: Array  # [market, parameter], NaN where the status is failed
    cluster: Array  # [market]
    status: Array  # [market]: ok, widened, fallback or failed
    tolerance: Array  # [market]
    fitted: Array  # [market, alternative]
    moments: Moments


@dataclass(frozen=True)
class Totals(Sums):
    moments: Moments
    scores: Scores
    statuses: Tally[str, Examples]
    on_bound: Array  # [parameter]: markets
    floored: int  # shares raised to the floor


@dataclass(frozen=True)
class Fit:
    passes: list[Pass]
    sample_passes: int
    converged: bool
    markets: Blocks[Tastes]  # cached
    totals: Totals

    @property
    def last(self) -> Pass:
        return Pass(self.passes[-1].step, self.passes[-1].priors, self.totals.moments)

    def unidentified(self, cluster: int) -> Array:
        """Which parameters move along a direction where this cluster's objective is flat."""
        moments = self.totals.moments
        curvature, directions = np.linalg.eigh(moments.curvature[cluster] / moments.size[cluster])
        return (directions[:, curvature <= newton.FLAT] ** 2).sum(axis=1) > 1e-8


def fit_glam(
    markets: Blocks[Cases],
    count: int,
    constraints: Constraints,
    settings: Estimate,
    seed: int,
    progress: Callable[[str, int, Pass], None],
) -> Fit:
    """Estimate on `count` informative markets, telling `progress` of each pass."""
    passes: list[Pass] = []
    sample_passes: list[Pass] = []

    def recorder(stage: str, record: list[Pass]) -> Observer:
        def observe(done: Pass) -> None:
            record.append(done)
            progress(stage, len(record), done)

        return observe

    observe, sampled = recorder("pass", passes), max(SAMPLE, 20 * settings.clusters) / count
    if settings.update == "msa":
        averaged = average(
            markets, constraints, settings.clusters, settings.max_passes, sampled, seed, observe
        )
        labelled, converged = averaged.markets, averaged.settled
    else:
        if sampled < 0.5:
            # Most of the way is the same for a sample, where a pass costs no round of the cluster.
            start = _from_zero(
                _sample(markets, sampled),
                constraints,
                settings,
                seed,
                recorder("sample pass", sample_passes),
            )
            last = newton.converge(
                markets,
                constraints,
                start.priors,
                settings.max_passes,
                observe,
                start.moments.objective,
            )
        else:
            last = _from_zero(markets, constraints, settings, seed, observe)
        labelled, converged = markets.map(lambda cases: (cases, NEAREST)), last.gap <= newton.GAP
    solved = labelled.map(partial(_tastes, constraints, passes[-1].priors)).cache()
    totals = solved.total(partial(_totals, constraints))
    if settings.update == "msa":
        averaged.release()
    return Fit(passes, len(sample_passes), converged, solved, totals)


def _from_zero(
    markets: Blocks[Cases],
    constraints: Constraints,
    settings: Estimate,
    seed: int,
    observe: Observer,
) -> Pass:
    """A few passes of Algorithm 1 to settle the clusters, then Newton's method."""
    settling = min(_SETTLING_PASSES if settings.clusters > 1 else 1, settings.max_passes - 1)
    averaged = average(markets, constraints, settings.clusters, settling, 1.0, seed, observe)
    averaged.release()
    return newton.converge(
        markets, constraints, averaged.following, settings.max_passes - settling, observe
    )


def _sample(markets: Blocks[Cases], fraction: float) -> Blocks[Cases]:
    """The markets with the smallest draws, on the driver, in the order of their draws."""
    sample = Cases.concatenate(markets.total(lambda cases: [cases.take(cases.draw < fraction)]))
    return MemoryBlocks(map(sample.take, np.array_split(np.argsort(sample.draw), 4)))


def _tastes(constraints: Constraints, priors: Array, block: Labelled) -> Tastes:
    cases, cluster = block
    solution, fell_back = solve_block(cases, constraints, priors, cluster)
    failed, widened = np.isnan(solution.distance), solution.tolerance > constraints.tolerance
    status = np.select([failed, widened, fell_back], ["failed", "widened", "fallback"], "ok")
    tastes = np.where(failed[:, None], np.nan, solution.tastes)
    tolerance = np.where(failed, np.nan, solution.tolerance)
    moments = Moments.of(solution, len(priors))
    return Tastes(
        cases, tastes, solution.cluster, status, tolerance, logit_shares(cases, tastes), moments
    )


def _totals(constraints: Constraints, block: Tastes) -> Totals:
    ids, lower, upper = block.cases.labels["market"], constraints.lower, constraints.upper
    on_bound = ((block.tastes <= lower + 1e-9) | (block.tastes >= upper - 1e-9)) & (lower < upper)
    return Totals(
        block.moments,
        Scores.of(block.cases, block.fitted),
        Tally({s: Examples.of(ids, block.status == s) for s in ("widened", "fallback", "failed")}),
        on_bound.sum(axis=0),
        int((block.cases.shares < constraints.share_floor).sum()),
    )
