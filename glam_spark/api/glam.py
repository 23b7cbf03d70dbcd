"""Aggregation and GLAM logit."""

import pandas as pd

from glam_spark.api.base import (
    Fitted,
    Frame,
    Joins,
    Result,
    Specification,
    after_aggregating,
    data_tables,
    join_tables,
    require_aggregate,
    runner_on,
    study_of,
    tell,
)
from glam_spark.api.order import like_markets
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

    def predict(self, frame: Frame, *, joins: Joins | None = None) -> Frame:
        """Tastes and shares for new markets, from their neighbours, as a frame of the same kind.

        A pandas frame's markets come back in its order.
        """
        if self._study.assign is None:
            raise InputError("predict finds neighbours, so fit a study with an `assign` section")
        tables = self._new_tables("assign.path", frame, joins)
        runner = runner_on(tables, self._study, ["assign"], [self])
        assigned = self._of(self._study, runner)
        self._caches += assigned._caches
        found = assigned._summary["assign"]["warnings"]
        tell(w for w in found if w.kind == "unstored_residuals" or w.subject == "assign.path")
        rows = assigned._tables["assignments"]
        assigned._reorder("assignments", like_markets(rows, runner.new["assign.path"]))
        return assigned.assignments


class Glam:
    """GLAM logit, specified by a study. Its paths and its `spark` section are not used."""

    def __init__(self, study: Specification) -> None:
        self._study = study_of(study).for_jobs("estimate")

    def fit(
        self, frame: Frame, *, skims: Frame | None = None, joins: Joins | None = None
    ) -> GlamResult:
        """Aggregate if the study says so, estimate, and assign tastes to any holdout."""
        study = self._study
        jobs = after_aggregating(study, "estimate")
        if study.assign and study.data.holdout:
            jobs.append("assign")
        tables = data_tables(study, frame, skims, joins)
        result = GlamResult._of(study, runner_on(tables, study, jobs))
        result._joins = join_tables(study, joins)
        return result


def aggregate(
    study: Specification, frame: Frame, *, skims: Frame | None = None, joins: Joins | None = None
) -> Aggregation:
    """Group trips into markets, as the study's `aggregate` section says."""
    checked = study_of(study)
    require_aggregate(checked)
    # The markets keep all that the study's later jobs would need of the frame.
    later = [job for job in JOBS if job != "aggregate" and getattr(checked, job)]
    tables = data_tables(checked, frame, skims, joins)
    return Aggregation._of(checked, runner_on(tables, checked, ["aggregate"], on_demand=later))
