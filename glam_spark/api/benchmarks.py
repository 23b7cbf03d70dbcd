"""GLAM against its paper's benchmark models."""

import pandas as pd

from glam_spark.api.base import Frame, Result, Specification, prepare, study_of
from glam_spark.pipeline import compare as job
from glam_spark.pipeline.estimate import estimate
from glam_spark.pipeline.outcome import Outcome


class Comparison(Result):
    """What `compare` returns. Its own frames are pandas."""

    __slots__ = ()

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each model and number of neighbours: metrics in and out of sample, seconds."""
        return self._frame("comparison")

    @property
    def parameters(self) -> pd.DataFrame:
        """A row for each model and parameter: the estimate and its errors."""
        return self._frame("comparison_parameters")


def compare(study: Specification, frame: Frame, *, skims: Frame | None = None) -> Comparison:
    """Fit and score the study's `compare.models`, and GLAM if it has an `estimate` section."""
    checked = study_of(study).serving("compare")
    markets, done = prepare(checked, frame, skims)
    fits: list[Outcome] = []

    def estimated() -> Outcome:
        fits.append(estimate(markets, checked))
        fits[0].summary["seconds"] = 0  # they are spent within the comparison, which counts them
        return fits[0]

    try:
        done["compare"] = job.compare(markets, checked, estimated)
    finally:
        markets.packed.release()
        for fit in fits:
            fit.release()
    return Comparison._of(checked, done)
