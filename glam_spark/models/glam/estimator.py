"""GLAM logit from start to finish: the priors, then every market's tastes."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np

from glam_spark.engine.blocks import Blocks, Sums
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.tallies import Examples, Tally
from glam_spark.models.glam import newton
from glam_spark.models.glam.msa import Labelled
from glam_spark.models.glam.passes import Moments, Pass, Variant
from glam_spark.models.glam.priors import Start, fitted_priors
from glam_spark.models.glam.projection import Constraints, Observed, solve_block, widening
from glam_spark.models.shares import Scores, logit_shares
from glam_spark.study.glam_sections import Estimate

_Block = tuple[Cases, Array | None]  # markets, and their `widening` if that has been found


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
    on_bound: Array  # [parameter]: how many markets have this taste on a bound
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
        """Return which parameters move along a direction where a cluster's objective is flat."""
        moments = self.totals.moments
        curvature, directions = np.linalg.eigh(
            moments.curvature[cluster] / max(moments.size[cluster], 1)
        )
        return (directions[:, curvature <= newton.FLAT] ** 2).sum(axis=1) > 1e-8


def fit_glam(
    markets: Blocks[Cases],
    count: int,
    constraints: Constraints,
    settings: Estimate,
    seed: int,
    progress: Callable[[str, int, Pass], None],
    start: Start | None = None,
    is_strained: bool = False,
) -> Fit:
    """Estimate GLAM logit on `count` informative markets, telling `progress` of each pass.

    If `is_strained`, many markets are likely to be infeasible, so their tolerances are found
    beforehand.
    """
    records: dict[str, list[Pass]] = {"pass": [], "sample pass": []}

    def observe(stage: str, done: Pass) -> None:
        records[stage].append(done)
        progress(stage, len(records[stage]), done)

    variant = Variant(constraints, settings.clusters, start=None if start is None else start.means)
    blocks, lean = (
        markets.map(partial(_widened, constraints, is_strained)),
        partial(_seen, constraints),
    )
    with (
        blocks.cached() if is_strained else nullcontext(),
        fitted_priors(blocks, count, [variant], settings, seed, observe, lean=lean) as fitted,
    ):
        (found,), labelled = fitted
        solved = labelled.map(partial(_tastes, constraints, found.last.priors)).cache()
        totals = solved.total(partial(_totals, constraints))
    return Fit(records["pass"], len(records["sample pass"]), found.converged, solved, totals)


def _widened(constraints: Constraints, is_strained: bool, cases: Cases) -> _Block:
    return cases, widening(constraints, cases) if is_strained else None


def _seen(constraints: Constraints, block: _Block) -> Observed:
    return Observed.of(constraints.share_floor, *block)


def _tastes(constraints: Constraints, priors: Array, labelled: Labelled) -> Tastes:
    block, (cluster,) = labelled
    cases, observed = block[0], _seen(constraints, block)
    solution, fell_back = solve_block(observed, constraints, priors, cluster)
    failed, widened = np.isnan(solution.distance), solution.tolerance > constraints.tolerance
    status = np.select([failed, widened, fell_back], ["failed", "widened", "fallback"], "ok")
    tastes = np.where(failed[:, None], np.nan, solution.tastes)
    tolerance = np.where(failed, np.nan, solution.tolerance)
    moments = Moments.of(solution, len(priors))
    return Tastes(
        cases, tastes, solution.cluster, status, tolerance, logit_shares(cases, tastes), moments
    )


def on_bound(tastes: Array, lower: Array, upper: Array) -> Array:
    """Count for each parameter the markets whose taste is on a bound; zero if it is fixed."""
    near = 1e-9 * np.fmin(np.fmax.reduce(np.abs(tastes), axis=0), 1)  # tastes may be tiny
    return (((tastes <= lower + near) | (tastes >= upper - near)) & (lower < upper)).sum(axis=0)


def _totals(constraints: Constraints, block: Tastes) -> Totals:
    ids = block.cases.labels["market"]
    return Totals(
        block.moments,
        Scores.of(block.cases, block.fitted),
        Tally({s: Examples.of(ids, block.status == s) for s in ("widened", "fallback", "failed")}),
        on_bound(block.tastes, constraints.lower, constraints.upper),
        int((block.cases.shares < constraints.share_floor).sum()),
    )
