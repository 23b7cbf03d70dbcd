"""GLAM against its paper's benchmark models."""

import pandas as pd

from glam_spark.api.base import (
    Frame,
    Joins,
    Result,
    Specification,
    after_aggregating,
    data_tables,
    runner_on,
    study_of,
)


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


def compare(
    study: Specification, frame: Frame, *, skims: Frame | None = None, joins: Joins | None = None
) -> Comparison:
    """Fit and score the study's `compare.models`, and GLAM if it has an `estimate` section."""
    checked = study_of(study).for_jobs("compare")
    tables, jobs = data_tables(checked, frame, skims, joins), after_aggregating(checked, "compare")
    on_demand = ["estimate"] if checked.estimate else []
    return Comparison._of(checked, runner_on(tables, checked, jobs, on_demand=on_demand))
