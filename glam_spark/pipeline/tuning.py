"""`estimate.tune`: the grid's table, and its winner."""

import logging
from typing import Any

import pyarrow as pa

from glam_spark.data.packing import Packed
from glam_spark.engine.arrow_table import ArrowTable
from glam_spark.engine.cases import training
from glam_spark.errors import InputError, counted
from glam_spark.models.control_function import FirstStage
from glam_spark.models.glam.projection import Constraints
from glam_spark.models.glam.tuning import tune
from glam_spark.models.shares import METRICS
from glam_spark.pipeline.outcome import Outcome
from glam_spark.study.schema import Study

log = logging.getLogger(__name__)
_SCHEMA = pa.schema(
    [
        *(("clusters", pa.int32()), ("tolerance", pa.float64()), ("neighbours", pa.int32())),
        *((name, pa.float64()) for name in METRICS),
        *(("converged", pa.bool_()), ("chosen", pa.bool_())),
    ]
)


def tuning(packed: Packed, study: Study, constraints: Constraints) -> Outcome:
    """Of settings that score the same, the first wins, and so the fewest clusters."""
    settings, design = study.estimate, packed.design
    assert settings and settings.tune and study.assign
    grid = settings.tune
    log.info("estimate: tuning")
    trials = tune(
        packed.cases.flat_map(training),
        FirstStage.of(study, design),
        constraints,
        settings,
        study.assign.neighbours,
        study.seed,
    )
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
        f"tuning chose the largest {key} tried, {value:g}; more may be better still"
        for key, value in best.items()
        if len(getattr(grid, key)) > 1 and value == getattr(grid, key)[-1]
    ]
    if stopped := {(row["clusters"], row["tolerance"]) for row in rows if not row["converged"]}:
        warnings.append(f"{counted(len(stopped), 'fit')} of the tuning grid did not converge")
    rows = [row | {"chosen": row is winner} for row in rows]
    summary = {
        "metric": grid.metric,
        "validation_markets": trials[0].scores.markets,
        "best": best,
        "grid": rows,
        "warnings": warnings,
    }
    return Outcome(summary, {"tuning": ArrowTable(pa.Table.from_pylist(rows, _SCHEMA))})
