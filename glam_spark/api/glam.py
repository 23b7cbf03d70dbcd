"""Aggregation and GLAM logit."""

import warnings

import pandas as pd

from glam_spark.api.base import (
    Fitted,
    Frame,
    Result,
    Specification,
    after_aggregating,
    data_tables,
    require_aggregate,
    runner_on,
    study_of,
)
from glam_spark.backends import to_table
from glam_spark.errors import InputError
from glam_spark.workflow.registry import JOBS


class Aggregation(Result):
    """What `aggregate` returns."""

    __slots__ = ()


class GlamResult(Fitted):
    """What `Glam.fit` and `GlamResult.load` return. Frames are of the kind that was fitted."""

    __slots__ = ()
    _job = "estimate"

    @property
    def tastes(self) -> Frame:
        """A row for each training market: cluster, status, tastes, observed and fitted shares."""
        return self._frame("tastes")

    @property
    def priors(self) -> pd.DataFrame:
        """A row for each pass and cluster: the objective and the priors. Always pandas."""
        return self._frame("priors")

    @property
    def bootstrap(self) -> pd.DataFrame:
        """A row for each prior, mean and spread of a taste: error and interval. Always pandas."""
        return self._frame("bootstrap", "estimate.bootstrap")

    @property
    def tuning(self) -> pd.DataFrame:
        """A row for each point of the grid: its validation scores. Always pandas."""
        return self._frame("tuning", "estimate.tune")

    @property
    def assignments(self) -> Frame:
        """A row for each held-out market: neighbours, tastes, observed and predicted shares."""
        return self._frame("assignments", "data.holdout and an `assign` section")

    def predict(self, frame: Frame) -> Frame:
        """Tastes and shares for new markets, from their neighbours, as a frame of the same kind."""
        if self._study.assign is None:
            raise InputError("predict finds neighbours, so fit a study with an `assign` section")
        tables = {"assign.path": ("the frame", to_table(frame))}
        assigned = self._of(self._study, runner_on(tables, self._study, ["assign"], [self]))
        for warning in assigned._summary["assign"]["warnings"]:
            if warning.kind == "unstored_residuals":
                warnings.warn(str(warning), stacklevel=2)
        return assigned.assignments


class Glam:
    """GLAM logit, specified by a study. Its paths and its `spark` section are not used."""

    def __init__(self, study: Specification) -> None:
        self._study = study_of(study).for_jobs("estimate")

    def fit(self, frame: Frame, *, skims: Frame | None = None) -> GlamResult:
        """Aggregate if the study says so, estimate, and assign tastes to any holdout."""
        study = self._study
        jobs = after_aggregating(study, "estimate")
        if study.assign and study.data.holdout:
            jobs.append("assign")
        return GlamResult._of(study, runner_on(data_tables(study, frame, skims), study, jobs))


def aggregate(study: Specification, frame: Frame, *, skims: Frame | None = None) -> Aggregation:
    """Group trips into markets, as the study's `aggregate` section says."""
    checked = study_of(study)
    require_aggregate(checked)
    # The markets keep all that the study's later jobs would need of the frame.
    later = [job for job in JOBS if job != "aggregate" and getattr(checked, job)]
    tables = data_tables(checked, frame, skims)
    return Aggregation._of(checked, runner_on(tables, checked, ["aggregate"], on_demand=later))
