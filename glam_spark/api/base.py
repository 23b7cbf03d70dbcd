"""What all models and results have in common."""

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

from glam_spark.data.offers import Offers
from glam_spark.engine.frames import to_frame, to_table
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.pipeline.aggregate import aggregate
from glam_spark.pipeline.markets import Markets, from_offers, from_source
from glam_spark.pipeline.outcome import Outcome
from glam_spark.study.loading import check_study, load_study
from glam_spark.study.schema import Study
from glam_spark.warehouse.export import TABLES, alternatives_of, widen
from glam_spark.warehouse.saved_model import load_model, save_model

if TYPE_CHECKING:
    from glam_spark.report.panels import Findings

Frame = Any  # a pandas or a Spark DataFrame
Specification = Mapping[str, Any] | str | os.PathLike[str]  # a study, or the path of its file


class Result:
    """Summaries and tables that never change. Each frame and summary handed out is a copy."""

    __slots__ = ("_model", "_study", "_summary", "_tables")

    def __init__(self, study: Study, summary: dict[str, Any], tables: dict[str, Table]) -> None:
        self._study, self._summary, self._tables = study, summary, tables
        self._model: Result | None = None  # that a policy's answers came from

    @classmethod
    def _of(cls, study: Study, done: Mapping[str, Outcome]) -> Self:
        tables = {name: table for job in done.values() for name, table in job.tables.items()}
        return cls(study, {name: job.summary for name, job in done.items()}, tables)

    def summary(self) -> dict[str, Any]:
        """`{job: summary}`, as the command line prints with --json."""
        return copy.deepcopy(self._summary)

    def plots(self) -> dict[str, Any]:
        """The report's Plotly figures for this result, by name."""
        from glam_spark.report.contents import figures, sections  # slow to import

        return figures(sections(findings_of([self])))

    @property
    def markets(self) -> Frame:
        """A row for each aggregated market and alternative: counts, shares, mean attributes."""
        return self._frame("markets", "an `aggregate` section")

    @property
    def _alternatives(self) -> list[str]:
        return alternatives_of(self._summary)

    def _frame(self, name: str, needs: str = "") -> Frame:
        if name not in self._tables:
            raise InputError(f"there are no {name}: the study needs {needs}")
        return self._wide(name, self._tables[name])

    def _wide(self, name: str, table: Table) -> Frame:
        return to_frame(widen(name, table, self._study, self._summary), TABLES[name])


class Fitted(Result):
    """A result that holds a model."""

    __slots__ = ()
    _job: ClassVar[str]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a new local folder, as JSON and Parquet."""
        save_model(Path(path), self._study.record(), self._summary, self._tables)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved result into memory."""
        study, summary, tables = load_model(Path(path))
        if cls._job not in summary:
            raise InputError(f"{path} is no {cls.__name__}: it holds {', '.join(summary)}")
        return cls(check_study(study), summary, tables)


def findings_of(results: Sequence[Result]) -> "Findings":
    """What a report is made from. A policy's map needs the tastes of its model."""
    from glam_spark.report.panels import Findings

    sources = [*filter(None, (result._model for result in results)), *results]
    return Findings(
        {job: summary for result in results for job, summary in result._summary.items()},
        {job: source._study for source in sources for job in source._summary},
        {name: table for source in sources for name, table in source._tables.items()},
    )


def study_of(given: Specification) -> Study:
    return check_study(given) if isinstance(given, Mapping) else load_study(Path(given))


def prepare(study: Study, frame: Frame, skims: Frame | None) -> tuple[Markets, dict[str, Outcome]]:
    """The packed cases, and the outcome of `aggregate` if the study has that."""
    if not study.has_data:
        raise InputError("the study has only routes; this needs `data` and `utilities`")
    source = to_table(frame)
    if not study.aggregate and skims is None:
        return from_source(source, study, "the frame"), {}
    done, offers = aggregate_frame(study, source, skims)
    return from_offers(offers, study), {"aggregate": done}


def aggregate_frame(study: Study, source: Table, skims: Frame | None) -> tuple[Outcome, Offers]:
    if study.aggregate is None:
        raise InputError("the study has no `aggregate` section; add one, with `by`")
    if (skims is None) != (study.aggregate.fill.skims is None):
        raise InputError("a skim table needs both aggregate.fill.skims.keys and the `skims` frame")
    table = None if skims is None else source.adopt(to_table(skims))
    return aggregate(source, table, study, "the frame")
