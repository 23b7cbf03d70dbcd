"""A fit's predicted trips beside the observed ones, in sample and in the holdout."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases, held_out, training
from glam_spark.engine.tallies import Tally
from glam_spark.jobs.choice.predictions import Model
from glam_spark.models.totals import Totals, totals_record
from glam_spark.summaries import JobWarning, TripTotals

TOTALS = ("totals", "holdout_totals")


def totals_of(
    model: Model, by_choice: Array, names: Sequence[str], cases: Blocks[Cases]
) -> tuple[dict[str, TripTotals | None], list[JobWarning]]:
    """Sum a fit's `totals` and `holdout_totals`, and warn if they miss the observed trips."""
    found = cases.total(partial(_totals, model, by_choice))
    remedy = "give each alternative but one a constant, or set policy.calibrate"
    warnings = found["totals"].warnings(names, remedy)
    if "holdout_totals" in found:
        remedy = "set policy.calibrate before forecasting for such cases"
        warnings += found["holdout_totals"].warnings(names, remedy, is_held_out=True)
    return {key: found[key].record(names) if key in found else None for key in TOTALS}, warnings


def _totals(model: Model, by_choice: Array, block: Cases) -> Tally[str, Totals]:
    samples = zip(TOTALS, (training(block), held_out(block)), strict=True)
    return Tally(
        (key, Totals.of(cases.counts * by_choice, model.predict(cases)))
        for key, part in samples
        for cases in part
    )


def added(records: list[TripTotals | None]) -> TripTotals | None:
    """Add up the segments' observed and predicted trips; return None if no segment has any."""
    if not (known := [record for record in records if record]):
        return None
    observed, predicted = (
        np.array([[trips[key] for trips in record.values()] for record in known]).sum(axis=0)
        for key in ("observed", "predicted")
    )
    return totals_record(list(known[0]), observed, predicted)
