"""Choosing clusters, tolerance and neighbours from a grid, by validation (`estimate.tune`)."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.engine.cases import training
from glam_spark.errors import InputError, counted
from glam_spark.jobs.assign.job import holdout_scores
from glam_spark.jobs.glam import EstimateSummary, TuningSummary
from glam_spark.jobs.glam.projection import constraints_of
from glam_spark.jobs.markets import Markets
from glam_spark.jobs.outcome import Outcome, Part, small_table
from glam_spark.models.control_function import FirstStage
from glam_spark.models.glam.tuning import Trial, tune, with_validation
from glam_spark.models.shares import METRICS
from glam_spark.study.glam_sections import Estimate
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

log = logging.getLogger(__name__)
_Job = Callable[[Markets, Study, Estimate], Outcome[EstimateSummary]]
_SCHEMA = pa.schema(
    [
        *(("clusters", pa.int32()), ("tolerance", pa.float64()), ("neighbours", pa.int32())),
        *((name, pa.float64()) for name in METRICS),
        *(("converged", pa.bool_()), ("chosen", pa.bool_())),
    ]
)


def tuning(
    markets: Markets, study: Study, settings: Estimate, estimate: _Job
) -> Part[TuningSummary]:
    """Choose the grid's best point on validation markets; a tie goes to the fewest clusters."""
    packed, design = markets.packed, markets.packed.design
    assert settings.tune and study.assign
    grid = settings.tune
    log.info("estimate: tuning")
    split = packed.cases.flat_map(training).map(
        partial(with_validation, grid.validation, study.seed)
    )
    count, held = split.total(lambda cases: np.bincount(cases.holdout, minlength=2)).tolist()
    sizes = grid.neighbours or [study.assign.neighbours]
    if not held or count < max(*grid.clusters or [settings.clusters], *sizes):
        raise InputError(
            f"estimate.tune: {counted(held, 'market')} to validate on and {count:,} to fit on: "
            "too few for this grid; change `validation`, or try fewer clusters and neighbours"
        )
    if settings.method == "projection" and study.assign.method == "neighbours":
        first_stage = FirstStage.of(study, design)
        constraints = constraints_of(study, design, settings)
        trials = tune(
            split, count, first_stage, constraints, settings, study.assign.neighbours, study.seed
        )
    else:
        census = replace(
            packed.census,
            markets=count + held,
            training=count,
            held_out=held,
            uninformative_training=0,
        )
        inner = replace(markets, packed=replace(packed, cases=split, census=census))
        trials = list(_in_turn(inner, study, settings, sizes, estimate))
    rows: list[dict[str, Any]] = [
        {key: getattr(trial, key) for key in ("clusters", "tolerance", "neighbours", "converged")}
        | trial.scores.metrics(len(design.parameters))
        for trial in trials
    ]
    if not (scored := [row for row in rows if row[grid.metric] is not None]):
        raise InputError(
            f"estimate.tune.metric: {counted(trials[0].scores.markets, 'validation market')} "
            f"are too few for {grid.metric}; use accuracy"
        )
    sign = 1 if grid.metric == "mae" else -1
    winner = min(scored, key=lambda row: round(sign * row[grid.metric], 9))
    best = {
        key: winner[key] for key in ("clusters", "tolerance", "neighbours") if getattr(grid, key)
    }
    warnings = [
        JobWarning(
            "edge_of_grid",
            f"tuning chose the largest {key} tried, {value:g}; more may be better still, so add "
            f"a larger value to estimate.tune.{key}",
        )
        for key, value in best.items()
        if len(getattr(grid, key)) > 1 and value == getattr(grid, key)[-1]
    ]
    if stopped := {(row["clusters"], row["tolerance"]) for row in rows if not row["converged"]}:
        warnings.append(
            JobWarning(
                "not_converged",
                f"{counted(len(stopped), 'fit')} of the tuning grid did not converge; raise "
                "estimate.max_passes",
            )
        )
    rows = [row | {"chosen": row is winner} for row in rows]
    summary: TuningSummary = {
        "metric": grid.metric,
        "validation_markets": trials[0].scores.markets,
        "best": best,
        "grid": rows,
    }
    return Part(summary, {"tuning": small_table(pa.Table.from_pylist(rows, _SCHEMA))}, warnings)


def _in_turn(
    markets: Markets, study: Study, settings: Estimate, sizes: list[int], estimate: _Job
) -> Iterator[Trial]:
    """Fit and score the grid's points one at a time, for methods whose fits cannot share passes.

    The held-out part of `markets` is the validation sample.
    """
    assert settings.tune
    grid = settings.tune
    for clusters, tolerance in product(
        grid.clusters or [settings.clusters], grid.tolerance or [settings.tolerance]
    ):
        point = {"clusters": clusters, "tolerance": tolerance, "tune": None, "bootstrap": None}
        done = estimate(markets, study, settings.model_copy(update=point))
        for k, scores in holdout_scores(done, markets, study, sizes).items():
            yield Trial(
                clusters,
                tolerance if settings.method == "projection" else None,
                k,
                done.summary["converged"],
                scores,
            )
        done.release()
