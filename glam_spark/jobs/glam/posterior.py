"""Estimating each market's tastes as a posterior (`estimate.method: posterior`)."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np
import pyarrow as pa

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array, Cases, training
from glam_spark.engine.tallies import Examples
from glam_spark.errors import counted, listed
from glam_spark.jobs.estimates import named
from glam_spark.jobs.glam import MethodSummary
from glam_spark.jobs.glam.count_checks import CountPattern
from glam_spark.jobs.glam.tastes import Estimated, tastes_table
from glam_spark.jobs.markets import Markets, bounds_of
from glam_spark.jobs.outcome import Part, by_name, small_table
from glam_spark.models.glam.estimator import on_bound
from glam_spark.models.glam.passes import Moments
from glam_spark.models.glam.priors import Start
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior import kernel
from glam_spark.models.posterior.counts import counts_of
from glam_spark.models.posterior.estimator import PosteriorFit, fit_posterior
from glam_spark.models.posterior.likelihood import MOST_CORRELATED
from glam_spark.models.posterior.priors import Priors
from glam_spark.models.shares import Scores
from glam_spark.progress import PASSING
from glam_spark.study.glam_sections import Estimate
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Totals(Sums):
    moments: Moments
    scores: Scores
    failed: Examples
    on_bound: Array
    counts: CountPattern


def posterior(
    markets: Markets, study: Study, settings: Estimate, start: Start | None
) -> Part[MethodSummary]:
    """Fit the priors by marginal likelihood, and give each market its posterior tastes."""
    packed, passes = markets.packed, count(1)
    names, box = packed.design.parameters, Box(*bounds_of(study, packed.design))
    sample = packed.cases.flat_map(training)
    markets.engine.will_run(kernel)
    fit = fit_posterior(
        sample,
        packed.census.training,
        box,
        settings.clusters,
        settings.max_passes,
        study.seed,
        lambda _: log.info("estimate: pass %d", next(passes), extra=PASSING),
        start,
    )
    priors, alternatives = fit.priors, packed.design.alternatives
    solved = sample.map(partial(_solve, priors, box)).cache()
    totals = solved.total(partial(_totals, settings.clusters))
    moments = totals.moments
    errors = np.sqrt(np.einsum("mkk->mk", priors.covariances).clip(0))
    summary: MethodSummary = {
        "markets": int(moments.size.sum()),
        "failed_markets": totals.failed.count,
        "converged": fit.converged,
        "passes": fit.passes,
        "sample_passes": fit.sample_passes,
        "log_marginal_likelihood": fit.log_likelihood,
        "in_sample": totals.scores.metrics(len(names)),
        "totals": totals.scores.totals.record(alternatives),
        "cluster_markets": moments.size.astype(int).tolist(),
        "priors": [named(names, row) for row in priors.means],
        "prior_spreads": [named(names, row) for row in priors.spreads],
        "prior_correlations": [
            {name: named(names, row) for name, row in zip(names, matrix, strict=True)}
            for matrix in priors.correlations
        ],
        "prior_errors": [
            named(names, np.where(fit.unidentified | ~box.free, np.nan, row)) for row in errors
        ],
        "mean_tastes": named(names, moments.mean),
        "taste_spreads": named(names, moments.spread),
        "on_bound": {name: int(n) for name, n in zip(names, totals.on_bound, strict=True) if n},
        "unidentified": [name for name, flat in zip(names, fit.unidentified, strict=True) if flat],
        "posterior_model": priors.record(),
    }
    warnings = _warnings(fit, names, totals.failed) + totals.counts.warnings(study)
    remedy = "give those alternatives constants, or set policy.calibrate"
    warnings += totals.scores.totals.warnings(alternatives, remedy)
    clusters = settings.clusters
    last = {
        "pass": np.full(clusters, fit.passes, np.int32),
        "step": ["posterior"] * clusters,
        "objective": np.full(clusters, -fit.log_likelihood / packed.census.training),
        "gap": pa.nulls(clusters, pa.float64()),
        "cluster": np.arange(clusters, dtype=np.int32),
        "markets": moments.size.astype(np.int64),
        "priors": by_name(names, priors.means),
    }
    tables = {
        "tastes": tastes_table(markets, solved, study, moments.mean, priors),
        "priors": small_table(pa.table(last)),
    }
    return Part(summary, tables, warnings, [solved.release])


def _warnings(fit: PosteriorFit, names: Sequence[str], failed: Examples) -> list[JobWarning]:
    found = []
    if not fit.converged:
        text = f"not converged after {fit.passes} of estimate.max_passes; raise it"
        found.append(JobWarning("not_converged", text))
    if failed.count:
        text = (
            f"{counted(failed.count, 'market')} left out, having no posterior, such as {failed}; "
            "check their attributes and counts for extreme values"
        )
        found.append(JobWarning("failed_markets", text))
    if fit.independent.any():
        text = (
            f"the prior has correlations among {MOST_CORRELATED} parameters at most, so these are "
            f"taken as independent: {listed(names, fit.independent)}; if their correlations "
            "matter, merge other parameters or fix some with equal `bounds`"
        )
        found.append(JobWarning("independent_tastes", text))
    return found


def _solve(priors: Priors, box: Box, cases: Cases) -> Estimated:
    beliefs, errors = priors.beliefs(counts_of(cases))
    tastes, fitted = beliefs.expected(cases, box)
    return Estimated(
        cases,
        tastes,
        beliefs.chance.argmax(axis=1),
        np.where(np.isnan(tastes).any(axis=1), "failed", "ok"),
        np.full(len(cases), np.nan),
        fitted,
        errors,
        beliefs.packed(),
        on_bound(beliefs.mean, *box),
    )


def _totals(clusters: int, block: Estimated) -> _Totals:
    solved, cases = block.status == "ok", block.cases
    tastes, member = block.tastes[solved], block.cluster[solved] == np.arange(clusters)[:, None]
    return _Totals(
        Moments(member.sum(axis=1), member @ tastes, (tastes**2).sum(axis=0), 0.0, np.empty(0)),
        Scores.of(cases, block.fitted),
        Examples.of(cases.labels["market"], ~solved),
        block.on_bound,
        CountPattern.of(cases, block.tastes, block.fitted),
    )
