"""Estimating each market's tastes by the GLAM paper's method (`estimate.method: projection`)."""

import logging
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.engine.cases import Design, training
from glam_spark.errors import counted
from glam_spark.jobs.glam import MethodSummary
from glam_spark.jobs.glam.projection_checks import projection_warnings
from glam_spark.jobs.glam.tastes import tastes_table
from glam_spark.jobs.markets import Markets, bounds_of
from glam_spark.jobs.outcome import Part, by_name, small_table
from glam_spark.models.glam import kernel
from glam_spark.models.glam.estimator import Fit, fit_glam
from glam_spark.models.glam.passes import Pass
from glam_spark.models.glam.priors import Start
from glam_spark.models.glam.projection import Constraints, is_strained
from glam_spark.progress import PASSING
from glam_spark.study.glam_sections import Estimate
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

log = logging.getLogger(__name__)


def projection(
    markets: Markets, study: Study, settings: Estimate, start: Start | None
) -> Part[MethodSummary]:
    """Fit the priors and project them for each market; then bootstrap, if the study asks."""
    packed, design = markets.packed, markets.packed.design
    sample, constraints = packed.cases.flat_map(training), constraints_of(study, design, settings)
    if settings.solver == "kernel":
        markets.engine.will_run(kernel)
    count = packed.census.training
    fit = fit_glam(
        sample,
        count,
        constraints,
        settings,
        study.seed,
        _progress,
        start,
        is_strained(constraints, design),
    )
    summary = _summary(fit, design, settings)
    warnings = _warnings(fit, settings) + projection_warnings(fit, study, constraints)
    remedy = "use estimate.method: posterior, or start forecasts from the data with policy.pivot"
    warnings += fit.totals.scores.totals.warnings(design.alternatives, remedy)
    tables = {
        "tastes": tastes_table(markets, fit.markets, study, fit.totals.moments.mean),
        "priors": small_table(_priors_table(fit.passes, design)),
    }
    if settings.bootstrap:
        from glam_spark.jobs.glam.bootstrap import resampling

        resampled = resampling(sample, design, fit, study, constraints, settings)
        warnings += resampled.warnings
        summary["bootstrap"], tables = resampled.summary, tables | resampled.tables
    return Part(summary, tables, warnings, [fit.markets.release])


def constraints_of(study: Study, design: Design, settings: Estimate) -> Constraints:
    """The bounds, tolerance and share floor that every market's tastes must meet."""
    bounds = bounds_of(study, design)
    return Constraints(*bounds, settings.tolerance, settings.share_floor, settings.solver)


def _progress(stage: str, number: int, done: Pass) -> None:
    log.info(
        "estimate: %s %d (%s): objective %.6g, gap %.2g",
        stage,
        number,
        done.step,
        done.moments.objective,
        done.gap,
        extra=PASSING,
    )


def _priors_table(passes: list[Pass], design: Design) -> pa.Table:
    """A row for each pass and cluster."""
    clusters = len(passes[0].priors)
    each = partial(np.repeat, repeats=clusters)
    return pa.table(
        {
            "pass": each(np.arange(1, len(passes) + 1, dtype=np.int32)),
            "step": each([done.step for done in passes]),
            "objective": each([done.moments.objective for done in passes]),
            "gap": each([done.gap for done in passes]),
            "cluster": np.tile(np.arange(clusters, dtype=np.int32), len(passes)),
            "markets": np.concatenate([done.moments.size for done in passes]).astype(np.int64),
            "priors": by_name(design.parameters, np.concatenate([done.priors for done in passes])),
        }
    )


def _summary(fit: Fit, design: Design, settings: Estimate) -> MethodSummary:
    totals, moments = fit.totals, fit.totals.moments
    flat = np.any([fit.unidentified(m) for m, size in enumerate(moments.size) if size], axis=0)

    def named(values: Any) -> dict[str, Any]:
        return dict(zip(design.parameters, values.tolist(), strict=True))

    return {
        "markets": int(moments.size.sum()),
        "infeasible_markets": totals.statuses["widened"].count,
        "fallback_markets": totals.statuses["fallback"].count,
        "failed_markets": totals.statuses["failed"].count,
        "floored_shares": totals.floored,
        "update": settings.update,
        "converged": fit.converged,
        "passes": len(fit.passes),
        "sample_passes": fit.sample_passes,
        "objective": moments.objective,
        "fixed_point_gap": fit.last.gap,
        "in_sample": totals.scores.metrics(len(design.parameters)),
        "totals": totals.scores.totals.record(design.alternatives),
        "cluster_markets": moments.size.astype(int).tolist(),
        "priors": [named(prior) for prior in fit.last.priors],
        "mean_tastes": named(moments.mean),
        "taste_spreads": named(moments.spread),
        "on_bound": {name: count for name, count in named(totals.on_bound).items() if count},
        "unidentified": [name for name, is_flat in named(flat).items() if is_flat],
    }


def _warnings(fit: Fit, settings: Estimate) -> list[JobWarning]:
    found, gap = [], fit.last.gap
    if not fit.converged:
        found.append(
            JobWarning(
                "not_converged",
                f"not converged after {len(fit.passes)} of estimate.max_passes (gap {gap:.2g}); "
                "raise it",
            )
        )
    elif settings.update == "msa" and gap > 1e-4:
        found.append(
            JobWarning(
                "stopped_short",
                f"the paper's rule stopped short of the fixed point (gap {gap:.2g}), so tastes "
                "have not converged; use estimate.update: converged before reading them",
            )
        )
    messages = {
        "widened": (
            "infeasible, so solved at the least feasible tolerance",
            "if they are many, raise estimate.tolerance, widen `bounds` or add parameters",
        ),
        "failed": (
            "left out, since no solver found a solution",
            "check their attributes for extreme values",
        ),
    }
    for status, (meaning, remedy) in messages.items():
        if (markets := fit.totals.statuses[status]).count:
            found.append(
                JobWarning(
                    f"{status}_markets",
                    f"{counted(markets.count, 'market')} {meaning}, such as {markets}; {remedy}",
                )
            )
    return found
