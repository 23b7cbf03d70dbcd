"""`estimate.method: posterior`."""

import logging
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np
import pyarrow as pa

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array, Cases, training
from glam_spark.engine.tallies import Examples
from glam_spark.errors import counted
from glam_spark.jobs.estimates import named
from glam_spark.jobs.glam import MethodSummary
from glam_spark.jobs.glam.tastes import Estimated, tastes_table
from glam_spark.jobs.markets import Markets, bounds_of
from glam_spark.jobs.outcome import Part, by_name, small_table
from glam_spark.models.glam.estimator import on_bound
from glam_spark.models.glam.passes import Moments
from glam_spark.models.glam.priors import Start
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior import kernel
from glam_spark.models.posterior.estimator import fit_posterior
from glam_spark.models.posterior.markets import Priors, counts_of
from glam_spark.models.shares import Scores, logit_shares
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
    priors, optimiser = fit.priors, fit.optimiser
    solved = sample.map(partial(_solve, priors, box)).cache()
    totals = solved.total(partial(_totals, settings.clusters, box))
    moments = totals.moments
    errors = np.sqrt(np.einsum("mkk->mk", priors.covariances).clip(0))
    summary: MethodSummary = {
        "markets": int(moments.size.sum()),
        "failed_markets": totals.failed.count,
        "converged": optimiser.converged,
        "passes": optimiser.passes,
        "sample_passes": fit.sample_passes,
        "log_marginal_likelihood": optimiser.point.sums.value,
        "in_sample": totals.scores.metrics(len(names)),
        "cluster_markets": moments.size.astype(int).tolist(),
        "priors": [named(names, row) for row in priors.means],
        "prior_spreads": [named(names, row) for row in priors.spreads],
        "prior_errors": [
            named(names, np.where(fit.unidentified | ~box.free, np.nan, row)) for row in errors
        ],
        "mean_tastes": named(names, moments.mean),
        "taste_spreads": named(names, moments.spread),
        "on_bound": {name: int(n) for name, n in zip(names, totals.on_bound, strict=True) if n},
        "unidentified": [name for name, flat in zip(names, fit.unidentified, strict=True) if flat],
        "posterior_model": priors.record(),
    }
    warnings = []
    if not optimiser.converged:
        warnings.append(
            JobWarning(
                "not_converged",
                f"not converged after {optimiser.passes} of estimate.max_passes; raise it",
            )
        )
    if totals.failed.count:
        failed = counted(totals.failed.count, "market")
        warnings.append(
            JobWarning(
                "failed_markets", f"{failed} left out, having no mode, such as {totals.failed}"
            )
        )
    clusters = settings.clusters
    last = {
        "pass": np.full(clusters, optimiser.passes, np.int32),
        "step": ["posterior"] * clusters,
        "objective": np.full(clusters, -optimiser.point.sums.value / packed.census.training),
        "gap": pa.nulls(clusters, pa.float64()),
        "cluster": np.arange(clusters, dtype=np.int32),
        "markets": moments.size.astype(np.int64),
        "priors": by_name(names, priors.means),
    }
    tables = {
        "tastes": tastes_table(markets, solved, study, moments.mean),
        "priors": small_table(pa.table(last)),
    }
    return Part(summary, tables, warnings, [solved.release])


def _solve(priors: Priors, box: Box, cases: Cases) -> Estimated:
    cluster, tastes, errors = priors.tastes(counts_of(cases), box)
    status = np.where(np.isnan(tastes).any(axis=1), "failed", "ok")
    return Estimated(
        cases,
        tastes,
        cluster,
        status,
        np.full(len(cases), np.nan),
        logit_shares(cases, tastes),
        errors,
    )


def _totals(clusters: int, box: Box, block: Estimated) -> _Totals:
    solved = block.status == "ok"
    tastes, member = block.tastes[solved], block.cluster[solved] == np.arange(clusters)[:, None]
    moments = Moments(
        member.sum(axis=1), member @ tastes, (tastes**2).sum(axis=0), 0.0, np.empty(0)
    )
    failed = Examples.of(block.cases.labels["market"], ~solved)
    return _Totals(
        moments, Scores.of(block.cases, block.fitted), failed, on_bound(block.tastes, *box)
    )
