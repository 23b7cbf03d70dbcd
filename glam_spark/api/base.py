"""What all models and results have in common."""

import os
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

from glam_spark.api.order import numbered_table
from glam_spark.backends import to_table
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.jobs.columns import widen
from glam_spark.study.loading import check_study, load_study
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning, plain
from glam_spark.warehouse.saved_model import load_model, save_model
from glam_spark.workflow.registry import WRITERS
from glam_spark.workflow.reports import ADJUSTMENTS, sections_of
from glam_spark.workflow.runner import Runner
from glam_spark.workflow.sources import Frames
from glam_spark.workflow.stores import MemoryStore

if TYPE_CHECKING:
    from glam_spark.report.panels import Findings, Section

Named = dict[str, tuple[str, Table]]  # by study key: what messages call a table, and the table
Frame = Any  # a pandas or a Spark DataFrame
Joins = Sequence[Frame | None]  # for each of data.join in turn; None reads its `path`
Specification = Mapping[str, Any] | str | os.PathLike[str]  # a study, or the path of its file


class Result:
    """Summaries and tables that never change. Each frame and summary handed out is a copy."""

    __slots__ = ("_caches", "_in_order", "_joins", "_model", "_study", "_summary", "_tables")

    def __init__(self, study: Study, summary: dict[str, Any], tables: dict[str, Table]) -> None:
        self._study, self._summary, self._tables = study, summary, tables
        self._model: Result | None = None  # that a policy's answers came from
        self._in_order: set[str] = set()  # the tables whose rows need no sorting
        self._caches: list[Callable[[], None]] = []  # each frees one
        self._joins: Named = {}  # the frames that were joined to the data

    @classmethod
    def _of(cls, study: Study, runner: Runner) -> Self:
        """Run the runner's jobs, and keep their results. Times belong to commands, not to these."""
        with runner:
            runner.run_all()
        summaries = {
            job: {key: value for key, value in summary.items() if key != "seconds"}
            for job, summary in runner.summaries.items()
        }
        result = cls(study, summaries, runner.tables)
        if runner.engine.name == "spark":
            result._caches = [outcome.release for outcome in runner.done.values()]
        return result

    def release(self) -> None:
        """Free what this result keeps in Spark's cache. Its frames are then computed when used."""
        for release in self._caches:
            release()

    def summary(self) -> dict[str, Any]:
        """`{job: summary}`, as the command line prints with --json."""
        return plain(self._summary)

    def plots(self) -> dict[str, Any]:
        """The report's Plotly figures for this result, by name."""
        from glam_spark.report.contents import figures, panels_by_heading  # slow to import

        return figures(panels_by_heading(*contents_of([self])))

    @property
    def markets(self) -> Frame:
        """A row for each aggregated market and alternative: counts, shares, mean attributes."""
        return self._frame("markets", "an `aggregate` section")

    def _frame(self, name: str, needs: str = "") -> Frame:
        if name not in self._tables:
            raise InputError(f"there are no {name}: the study needs {needs}")
        return self._wide(name, self._tables[name], self._order(name))

    def _order(self, name: str) -> tuple[str, ...]:
        return () if name in self._in_order else WRITERS[name].tables[name].order

    def _reorder(self, name: str, ordered: Table | None) -> None:
        if ordered:
            self._tables[name] = ordered
            self._in_order.add(name)

    def _wide(self, name: str, table: Table, order: tuple[str, ...], **more: Any) -> Frame:
        """A table for people. `more` has further keys of its job's summary."""
        job = WRITERS[name]
        summary = self._summary[job.name] | more
        return widen(job, name, table, self._study, summary).to_frame(order)


class Fitted(Result):
    """A result that holds a model."""

    __slots__ = ()
    _job: ClassVar[str]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a new local folder, as JSON and Parquet."""
        orders = {name: self._order(name) for name in self._tables}
        save_model(Path(path), self._study.record(), self._summary, self._tables, orders)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved result into memory."""
        study, summary, tables = load_model(Path(path))
        if cls._job not in summary:
            raise InputError(f"{path} is no {cls.__name__}: it holds {', '.join(summary)}")
        loaded = cls(check_study(study), summary, tables)
        loaded._in_order = set(tables)  # each was saved as it is shown
        return loaded

    def _new_tables(self, key: str, frame: Frame, joins: Joins | None) -> Named:
        """New cases as the input for a study key. Their joins are the fit's unless given."""
        given = join_tables(self._study, joins)
        return {key: ("the frame", numbered_table(frame)), **self._joins, **given}


def contents_of(results: Sequence[Result]) -> "tuple[Findings, list[Section]]":
    """What a report is made from, and its sections. A policy's map needs its model's tastes."""
    from glam_spark.report.panels import Findings

    sources = [*filter(None, (result._model for result in results)), *results]
    findings = Findings(
        {job: summary for result in results for job, summary in result._summary.items()},
        {job: source._study for source in sources for job in source._summary},
        {name: table for source in sources for name, table in source._tables.items()},
        adjustments=ADJUSTMENTS,
    )
    return findings, [section for job in findings.summaries for section in sections_of(job)]


def study_of(given: Specification) -> Study:
    return check_study(given) if isinstance(given, Mapping) else load_study(Path(given))


def runner_on(
    tables: Named,
    study: Study,
    jobs: Sequence[str],
    models: Sequence[Result] = (),
    on_demand: Collection[str] = (),
) -> Runner:
    """A runner that keeps its results in memory, on the engine of the first of the tables."""
    engine = next(iter(tables.values()))[1].engine
    store = MemoryStore([(model._study, model._summary, model._tables) for model in models])
    return Runner(study, jobs, Frames(tables, engine, study), store, on_demand)


def data_tables(study: Study, frame: Frame, skims: Frame | None, joins: Joins | None) -> Named:
    """A frame of choices and any skims, as the inputs that the study's paths would name."""
    if not study.has_data:
        raise InputError("the study has only routes; this needs `data` and `utilities`")
    table = to_table(frame) if study.aggregate else numbered_table(frame)
    tables = {"data.path": ("the frame", table), **join_tables(study, joins)}
    if skims is not None:
        require_aggregate(study)
        tables["aggregate.fill.skims.path"] = "the skim table", to_table(skims)
    if study.aggregate and (skims is None) != (study.aggregate.fill.skims is None):
        raise InputError("a skim table needs both aggregate.fill.skims.keys and the `skims` frame")
    return tables


def join_tables(study: Study, joins: Joins | None) -> Named:
    if joins is None:
        return {}
    keys = study.data_keys[1:]
    if not isinstance(joins, list | tuple) or len(joins) != len(keys):
        raise InputError(
            "`joins` must be a list with a frame or None for each of data.join, which has "
            f"{len(keys)}"
        )
    return {
        key: (f"the frame of join {n}", to_table(frame))
        for n, (key, frame) in enumerate(zip(keys, joins, strict=True))
        if frame is not None
    }


def tell(found: Iterable[JobWarning]) -> None:
    """Give the caller of a method some warnings, where it returns no summary to hold them."""
    for warning in found:
        warnings.warn(warning.text, stacklevel=3)


def after_aggregating(study: Study, *jobs: str) -> list[str]:
    """These jobs, with `aggregate` first if the study has that."""
    return ["aggregate", *jobs] if study.aggregate else list(jobs)


def require_aggregate(study: Study) -> None:
    if study.aggregate is None:
        raise InputError("the study has no `aggregate` section; add one, with `by`")
