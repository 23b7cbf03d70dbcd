"""Aggregation and GLAM logit."""

import pandas as pd

from glam_spark.api.base import (
    Fitted,
    Frame,
    Result,
    Specification,
    aggregate_frame,
    prepare,
    study_of,
)
from glam_spark.engine.frames import to_table
from glam_spark.errors import InputError
from glam_spark.pipeline.assign import assign
from glam_spark.pipeline.estimate import estimate
from glam_spark.pipeline.markets import from_new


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
        source = to_table(frame)
        new = from_new(source, self._study, "the frame", self._alternatives)
        try:
            tastes = source.adopt(self._tables["tastes"])
            done = assign(tastes, self._summary["estimate"], self._study, None, new)
        finally:
            new.packed.release()
        return self._wide("assignments", done.tables["assignments"])


class Glam:
    """GLAM logit, specified by a study. Its paths and its `spark` section are not used."""

    def __init__(self, study: Specification) -> None:
        self._study = study_of(study).serving("estimate")

    def fit(self, frame: Frame, *, skims: Frame | None = None) -> GlamResult:
        """Aggregate if the study says so, estimate, and assign tastes to any holdout."""
        study = self._study
        markets, done = prepare(study, frame, skims)
        try:
            fit = done["estimate"] = estimate(markets, study)
            if study.assign and study.data.holdout:
                done["assign"] = assign(fit.tables["tastes"], fit.summary, study, markets, None)
        finally:
            markets.packed.release()
        return GlamResult._of(study, done)


def aggregate(study: Specification, frame: Frame, *, skims: Frame | None = None) -> Aggregation:
    """Group trips into markets, as the study's `aggregate` section says."""
    checked = study_of(study)
    done, _ = aggregate_frame(checked, to_table(frame), skims)
    return Aggregation._of(checked, {"aggregate": done})
