"""The jobs as Python objects, on pandas frames (with no JVM) or on Spark frames."""

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from glam_spark.data.offers import Offers
from glam_spark.engine.arrow_table import ArrowTable
from glam_spark.engine.frames import to_frame, to_table
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.pipeline import aggregate as aggregate_job
from glam_spark.pipeline.assign import assign
from glam_spark.pipeline.estimate import estimate
from glam_spark.pipeline.markets import from_new, from_offers, from_source
from glam_spark.pipeline.outcome import Outcome
from glam_spark.study.loading import check_study, load_study
from glam_spark.study.schema import Study
from glam_spark.warehouse.export import TABLES, widen
from glam_spark.warehouse.saved_model import load_model, save_model

Frame = Any  # a pandas or a Spark DataFrame
Specification = Mapping[str, Any] | str | os.PathLike[str]  # a study, or the path of its file


class _Result:
    """Summaries and tables that never change. Each frame and summary handed out is a copy."""

    __slots__ = ("_study", "_summary", "_tables")

    def __init__(self, study: Study, summary: dict[str, Any], tables: dict[str, Table]) -> None:
        self._study, self._summary, self._tables = study, summary, tables

    def summary(self) -> dict[str, Any]:
        """`{job: summary}`, as the command line prints with --json."""
        return copy.deepcopy(self._summary)

    @property
    def markets(self) -> Frame:
        """A row for each aggregated market and alternative: counts, shares, mean attributes."""
        return self._frame("markets", "an `aggregate` section")

    @property
    def _alternatives(self) -> list[str]:
        return next(iter(self._summary.values()))["alternatives"]

    def _frame(self, name: str, needs: str = "") -> Frame:
        if name not in self._tables:
            raise InputError(f"there are no {name}: the study needs {needs}")
        return to_frame(widen(self._tables[name], self._study, self._alternatives), TABLES[name])


class Aggregation(_Result):
    """What `aggregate` returns."""

    __slots__ = ()


class GlamResult(_Result):
    """What `Glam.fit` and `GlamResult.load` return. Frames are of the kind that was fitted."""

    __slots__ = ()

    @property
    def tastes(self) -> Frame:
        """A row for each training market: cluster, status, tastes, observed and fitted shares."""
        return self._frame("tastes")

    @property
    def priors(self) -> pd.DataFrame:
        """A row for each pass and cluster: the objective and the priors. Always pandas."""
        return self._frame("priors")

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
        wide = widen(done.tables["assignments"], self._study, self._alternatives)
        return to_frame(wide, TABLES["assignments"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a new local folder, as JSON and Parquet."""
        save_model(Path(path), self._study.record(), self._summary, self._tables)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "GlamResult":
        """Read a saved result into memory."""
        study, summary, tables = load_model(Path(path))
        return cls(check_study(study), summary, tables)


class Glam:
    """GLAM logit, specified by a study. Its paths and its `spark` section are not used."""

    def __init__(self, study: Specification) -> None:
        self._study = _study(study)

    def fit(self, frame: Frame, *, skims: Frame | None = None) -> GlamResult:
        """Aggregate if the study says so, estimate, and assign tastes to any holdout."""
        study, source, done = self._study, to_table(frame), {}
        if study.aggregate or skims is not None:
            done["aggregate"], offers = _aggregate(study, source, skims)
            markets = from_offers(offers, study)
        else:
            markets = from_source(source, study, "the frame")
        try:
            fit = done["estimate"] = estimate(markets, study)
            if study.assign and study.data.holdout:
                done["assign"] = assign(fit.tables["tastes"], fit.summary, study, markets, None)
        finally:
            markets.packed.release()
        tables = {name: table for job in done.values() for name, table in job.tables.items()}
        tables["priors"] = ArrowTable(tables["priors"].collect())
        return GlamResult(study, {name: job.summary for name, job in done.items()}, tables)


def aggregate(study: Specification, frame: Frame, *, skims: Frame | None = None) -> Aggregation:
    """Group trips into markets, as the study's `aggregate` section says."""
    checked = _study(study)
    done, _ = _aggregate(checked, to_table(frame), skims)
    return Aggregation(checked, {"aggregate": done.summary}, done.tables)


def _study(given: Specification) -> Study:
    return check_study(given) if isinstance(given, Mapping) else load_study(Path(given))


def _aggregate(study: Study, source: Table, skims: Frame | None) -> tuple[Outcome, Offers]:
    if study.aggregate is None:
        raise InputError("the study has no `aggregate` section; add one, with `by`")
    if (skims is None) != (study.aggregate.fill.skims is None):
        raise InputError("a skim table needs both aggregate.fill.skims.keys and the `skims` frame")
    table = None if skims is None else source.adopt(to_table(skims))
    return aggregate_job.aggregate(source, table, study, "the frame")
