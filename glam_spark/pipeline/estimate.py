"""The `estimate` job: a taste vector for each training market."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.data.packing import Packed
from glam_spark.engine.arrow_table import ArrowTable
from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Cases, Design, training
from glam_spark.errors import InputError, counted
from glam_spark.models.control_function import weak_instruments
from glam_spark.models.glam.estimator import Fit, Tastes, fit_glam
from glam_spark.models.glam.passes import Pass
from glam_spark.models.glam.projection import Constraints
from glam_spark.pipeline.aggregate import rescaling_warning
from glam_spark.pipeline.bootstrap import require_resampling, resampling
from glam_spark.pipeline.markets import Markets, bounds_of, controlled
from glam_spark.pipeline.outcome import LABELS, NUMBERS, Outcome, by_name, with_columns
from glam_spark.pipeline.tuning import tuning
from glam_spark.study.glam_sections import Estimate
from glam_spark.study.schema import Study

log = logging.getLogger(__name__)
TASTES = pa.schema(
    [
        *LABELS,
        ("cluster", pa.int32()),
        ("status", pa.string()),
        ("tolerance", pa.float64()),
        ("tastes", NUMBERS),
        ("observed", NUMBERS),
        ("fitted", NUMBERS),
        ("place", pa.list_(pa.float64())),
    ]
)


def estimate(markets: Markets, study: Study) -> Outcome:
    """Fit the first stage, tune, fit the tastes and bootstrap, each as far as the study asks."""
    settings, raw, parts = study.estimate or Estimate(), markets.packed, {}
    require_markets(raw, settings)
    markets, first_stage = controlled(markets, study)
    packed, bounds = markets.packed, bounds_of(study, raw.design)
    constraints = Constraints(*bounds, settings.tolerance, settings.share_floor, settings.solver)
    if settings.tune:
        parts["tuning"] = tuning(raw, study, constraints)
        best = parts["tuning"].summary["best"]
        settings = settings.model_copy(update={k: v for k, v in best.items() if k != "neighbours"})
        constraints = replace(constraints, tolerance=settings.tolerance)
    log.info("estimate: %s", counted(packed.census.training, "market"))
    sample = packed.cases.flat_map(training)
    fit = fit_glam(sample, packed.census.training, constraints, settings, study.seed, _progress)
    if settings.bootstrap:
        parts["bootstrap"] = resampling(sample, raw.design, fit, study, constraints, settings)
    rows: Blocks[Any] = fit.markets
    if packed.census.uninformative_training:
        idle = packed.cases.flat_map(lambda cases: cases.part(~cases.informative & ~cases.holdout))
        rows = rows.union(idle)
    summary = _summary(fit, markets, settings) | {"first_stage": first_stage}
    warnings = _warnings(fit, summary, packed, study) + weak_instruments(first_stage)
    tables = {
        "tastes": markets.engine.from_blocks(rows, _rows, TASTES),
        "priors": ArrowTable(_priors_table(fit.passes, packed.design)),
    }
    for name, part in parts.items():
        warnings += part.summary.pop("warnings")
        summary[name], tables = part.summary, tables | part.tables
    return Outcome(summary | {"warnings": warnings}, tables, [fit.markets.release])


def require_markets(packed: Packed, settings: Estimate) -> None:
    census = packed.census
    tuned = settings.tune and settings.tune.clusters  # those are checked against their own split
    if census.training >= (1 if tuned else settings.clusters):
        return require_resampling(census.training) if settings.bootstrap else None
    held = census.markets - census.training - census.uninformative_training
    found = (
        f"{counted(census.training, 'market')} to estimate on ({held:,} held out, "
        f"{census.uninformative_training:,} with one alternative or no trips)"
    )
    if not census.training:
        raise InputError(
            f"there are {found}; check data.holdout, data.available and aggregate.fill"
        )
    raise InputError(
        f"estimate.clusters: {settings.clusters} clusters are more than the {found}; ask for fewer"
    )


def _progress(stage: str, number: int, done: Pass) -> None:
    log.info(
        "estimate: %s %d (%s): objective %.6g, gap %.2g",
        stage,
        number,
        done.step,
        done.moments.objective,
        done.gap,
    )


def _rows(block: Tastes | Cases) -> list[pa.Table]:
    return [_solved_rows(block) if isinstance(block, Tastes) else _uninformative_rows(block)]


def _solved_rows(block: Tastes) -> pa.Table:
    cases, design = block.cases, block.cases.design
    offsets = np.arange(len(cases) + 1, dtype=np.int32) * cases.place.shape[1]
    columns = {
        "cluster": pa.array(block.cluster, mask=block.status == "failed"),
        "status": block.status,
        "tolerance": pa.array(block.tolerance, from_pandas=True),
        "tastes": by_name(design.parameters, block.tastes),
        "observed": by_name(design.alternatives, cases.shares),
        "fitted": by_name(design.alternatives, block.fitted),
        "place": pa.ListArray.from_arrays(offsets, cases.place.ravel()),
    }
    return with_columns(cases.labels, columns, TASTES)


def _uninformative_rows(cases: Cases) -> pa.Table:
    columns = {
        "status": pa.repeat("uninformative", len(cases)),
        "observed": by_name(cases.design.alternatives, cases.shares),
    }
    return with_columns(cases.labels, columns, TASTES)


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


def _summary(fit: Fit, markets: Markets, settings: Estimate) -> dict[str, Any]:
    design, totals, moments = markets.packed.design, fit.totals, fit.totals.moments
    flat = np.any([fit.unidentified(m) for m, size in enumerate(moments.size) if size], axis=0)

    def named(values: Any) -> dict[str, Any]:
        return dict(zip(design.parameters, values.tolist(), strict=True))

    return {
        "markets": int(moments.size.sum()),
        "uninformative_markets": markets.packed.census.uninformative_training,
        "infeasible_markets": totals.statuses["widened"].count,
        "fallback_markets": totals.statuses["fallback"].count,
        "failed_markets": totals.statuses["failed"].count,
        "excluded_rows": markets.excluded_rows,
        "floored_shares": totals.floored,
        "update": settings.update,
        "converged": fit.converged,
        "passes": len(fit.passes),
        "sample_passes": fit.sample_passes,
        "objective": moments.objective,
        "fixed_point_gap": fit.last.gap,
        "in_sample": totals.scores.metrics(len(design.parameters)),
        "alternatives": list(design.alternatives),
        "parameters": list(design.parameters),
        "cluster_markets": moments.size.astype(int).tolist(),
        "priors": [named(prior) for prior in fit.last.priors],
        "mean_tastes": named(moments.mean),
        "taste_spreads": named(moments.spread),
        "on_bound": {name: count for name, count in named(totals.on_bound).items() if count},
        "unidentified": [name for name, is_flat in named(flat).items() if is_flat],
    }


def _warnings(fit: Fit, summary: dict[str, Any], packed: Packed, study: Study) -> list[str]:
    found, gap = rescaling_warning(packed.census.rescaled), summary["fixed_point_gap"]
    if not fit.converged:
        found.append(
            f"not converged after {len(fit.passes)} of estimate.max_passes (gap {gap:.2g}); "
            "raise it"
        )
    elif summary["update"] == "msa" and gap > 1e-4:
        found.append(
            f"the paper's rule stopped short of the fixed point (gap {gap:.2g}), so tastes have "
            "not converged; use update: converged before reading them"
        )
    if summary["unidentified"]:
        found.append(
            f"unidentified: {', '.join(summary['unidentified'])}; in some cluster the priors can "
            "move along these without changing the objective, so drop, merge or fix them by bounds"
        )
    if summary["on_bound"]:
        counts = ", ".join(f"{name} in {count:,}" for name, count in summary["on_bound"].items())
        found.append(f"tastes sit on a bound: {counts} of {counted(summary['markets'], 'market')}")
    if empty := summary["cluster_markets"].count(0):
        found.append(f"{counted(empty, 'cluster')} ended empty; ask for fewer")
    for m, size in enumerate(summary["cluster_markets"]):
        if 0 < size < min(len(summary["parameters"]), 0.01 * summary["markets"]):
            found.append(
                f"cluster {m} has only {counted(size, 'market')}, probably outliers; look at them "
                "in `tastes`, or narrow the bounds"
            )
    if summary["uninformative_markets"]:
        found.append(
            f"{counted(summary['uninformative_markets'], 'market')} with one alternative or "
            "no trips left out"
        )
    for name, offered in zip(packed.design.alternatives, packed.census.offered, strict=True):
        if not offered:
            found.append(f"the alternative '{name}' is available in no market")
    for status, meaning in {
        "widened": "infeasible, so solved at the least feasible tolerance",
        "failed": "left out, since no solver found a solution",
    }.items():
        if (markets := fit.totals.statuses[status]).count:
            found.append(f"{counted(markets.count, 'market')} {meaning}, such as {markets}")
    if study.data.choice and not study.aggregate:
        found.append("each market is a single choice; add `aggregate` to form shares")
    return found
