"""Errors for the priors and the distribution of tastes, from markets resampled as weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import pdtr, stdtrit

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.hashing import panel_draw, redraw
from glam_spark.engine.rounds import ask, drive, together
from glam_spark.models.control_function import FirstStage
from glam_spark.models.glam import newton
from glam_spark.models.glam.passes import Pass, Variant, unobserved
from glam_spark.models.glam.priors import Found, averaged_priors
from glam_spark.models.glam.projection import Constraints, Observed
from glam_spark.models.regression import Spread
from glam_spark.study.glam_sections import Estimate

_POISSON = pdtr(np.arange(20), 1.0)
_FIRST_STREAM = 100
_GAP = 1e-6  # far below any sampling error
# A block's markets, the draws that resample them, and each first-stage equation's regressors.
_Block = tuple[Observed, Array, list[Array]]


@dataclass(frozen=True)
class Replicates:
    """The statistics of a fit, and of each of its bootstrap replicates.

    The statistics are each cluster's prior, then the mean of the tastes, then their standard
    deviation.
    """

    estimate: Array  # [statistic, parameter]
    draws: Array  # [replicate, statistic, parameter]
    unconverged: int

    @property
    def error(self) -> Array:
        return (self.draws - self.draws[0]).std(axis=0, ddof=1)

    def interval(self, level: float) -> tuple[Array, Array]:
        """Return the lower and upper ends of each statistic's confidence interval.

        It uses Student's t, since a few dozen replicates say little of the tails.
        """
        reach = stdtrit(len(self.draws) - 1, (1 + level) / 2) * self.error
        return self.estimate - reach, self.estimate + reach


def bootstrap(
    markets: Blocks[Cases],
    first_stage: FirstStage,
    constraints: Constraints,
    fitted: Pass,
    settings: Estimate,
    seed: int,
    progress: Callable[[int], None],
) -> Replicates:
    """Refit the first stage and the priors on resampled markets, all in the same rounds."""
    assert settings.bootstrap
    numbers, terms = range(settings.bootstrap.replicates), [e.term for e in first_stage.equations]
    with markets.map(partial(_prepare, first_stage, settings.share_floor, seed)).cached() as blocks:
        # Regressing the residuals gives the change in the first stage's coefficients.
        spreads = together(
            together(ask(partial(_spread, first_stage, i, seed, n)) for i in range(len(terms)))
            for n in numbers
        )
        variants = [
            Variant(
                constraints,
                len(fitted.priors),
                partial(_view, terms, [s.regress() for s in some], seed, n),
            )
            for n, some in enumerate(drive(blocks, spreads))
        ]
        if settings.update == "msa":
            # Where this rule stops depends on where it starts, so a warm start would be another
            # estimator.
            count = int(fitted.moments.size.sum())
            with averaged_priors(blocks, count, variants, settings, seed, unobserved) as (fits, _):
                found = fits
        else:
            start, limit, band = fitted.priors, settings.max_passes, fitted.moments.objective
            steps = (newton.converge(v, start, limit, unobserved, band, _GAP) for v in variants)
            lasts = drive(blocks, together(steps), progress)
            found = [Found(last, last.gap <= _GAP) for last in lasts]
    draws = np.array([_statistics(replicate.last, fitted.priors) for replicate in found])
    return Replicates(
        _statistics(fitted, fitted.priors), draws, sum(not f.converged for f in found)
    )


def weights(draw: Array, seed: int, replicate: int) -> Array:
    """Draw how often each market is in a replicate.

    The draws are Poisson with mean one, which needs no count of the markets.
    """
    return np.searchsorted(_POISSON, redraw(draw, seed, _FIRST_STREAM + replicate)).astype(float)


def _prepare(first_stage: FirstStage, share_floor: float, seed: int, cases: Cases) -> _Block:
    regressors = [equation.regressors(cases) for equation in first_stage.equations]
    return Observed.of(share_floor, cases), panel_draw(cases, seed), regressors


def _spread(first_stage: FirstStage, i: int, seed: int, replicate: int, block: _Block) -> Spread:
    markets, draw, regressors = block
    weight = weights(draw, seed, replicate)
    return first_stage.equations[i].spread(regressors[i], markets.values, weight)


def _view(
    terms: list[int], changes: list[Array], seed: int, replicate: int, block: _Block
) -> Observed:
    markets, draw, regressors = block
    weight = weights(draw, seed, replicate)
    rows = np.flatnonzero(weight) if weight.any() else np.zeros(1, int)  # no block is empty
    drawn = replace(markets, weight=weight).take(rows)
    for term, change, columns in zip(terms, changes, regressors, strict=True):
        drawn.values[:, term] -= np.einsum("tr,r->t", columns, change)[rows]
    return drawn


def _statistics(last: Pass, fitted: Array) -> Array:
    """Stack a fit's statistics, ordering its clusters to lie nearest to the `fitted` priors."""
    _, order = linear_sum_assignment(((fitted[:, None] - last.priors) ** 2).sum(axis=2))
    return np.vstack([last.priors[order], last.moments.mean, last.moments.spread])
