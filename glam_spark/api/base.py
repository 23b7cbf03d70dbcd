"""What all models and results have in common, and how they run their jobs."""

import os
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

from glam_spark.api.order import numbered_table
from glam_spark.backends import to_table
from glam_spark.data.zones import read_zones
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.jobs.columns import widen
from glam_spark.report.layout import Piece, as_html, as_text, result_pieces
from glam_spark.study.loading import check_study, load_study
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning, plain
from glam_spark.warehouse.saved_model import load_model, save_model
from glam_spark.workflow.briefs import briefs_of
from glam_spark.workflow.registry import WRITERS
from glam_spark.workflow.reports import sections_of
from glam_spark.workflow.runner import Runner
from glam_spark.workflow.sources import Frames
from glam_spark.workflow.stores import MemoryStore

if TYPE_CHECKING:
    from glam_spark.report.panels import Findings, Section

# Input tables by their study keys, each with the name that messages call it by.
Named = dict[str, tuple[str, Table]]
Frame = Any  # a pandas or a Spark DataFrame
Joins = Sequence[Frame | None]  # one for each entry of data.join; None reads the entry's `path`
Specification = Mapping[str, Any] | str | os.PathLike[str]  # a study, or the path of its file
_MOST_NAMES = 6  # of parameters, in a model's repr


class Result:
    """The summaries and tables of a finished run.

    A result never changes: each frame and summary that it hands out is a copy.
    """

    __slots__ = ("_caches", "_in_order", "_joins", "_model", "_study", "_summary", "_tables")

    def __init__(self, study: Study, summary: dict[str, Any], tables: dict[str, Table]) -> None:
        self._study, self._summary, self._tables = study, summary, tables
        self._model: Result | None = None  # the model that gave a policy's answers
        self._in_order: set[str] = set()  # the tables whose rows need no sorting
        self._caches: list[Callable[[], None]] = []  # each function frees one of Spark's caches
        self._joins: Named = {}  # the frames that were joined to the data

    @classmethod
    def _of(cls, study: Study, runner: Runner) -> Self:
        """Run the runner's jobs and keep their results, leaving out the times that they took."""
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

    def __repr__(self) -> str:
        return as_text(self._pieces())

    def _repr_html_(self) -> str:
        return as_html(self._pieces())

    def _pieces(self) -> list[Piece]:
        return result_pieces(briefs_of(self._summary, dict.fromkeys(self._summary, self._study)))

    def release(self) -> None:
        """Free what this result keeps in Spark's cache.

        Its frames can still be used, and are then computed afresh. A result of pandas frames has
        nothing to free.
        """
        for release in self._caches:
            release()

    def summary(self) -> dict[str, Any]:
        """Give the summary of each job that was run, as the command line does with `--json`.

        Returns:
            A new dictionary from each job's name, such as `logit`, to its summary. A summary's
                `warnings` lists what its reader should know.
        """
        return plain(self._summary)

    def plots(self) -> dict[str, Any]:
        """Draw the figures that the report shows for this result.

        Returns:
            The Plotly figures, by name.
        """
        from glam_spark.report.contents import figures, panels_by_heading  # slow to import

        return figures(panels_by_heading(*contents_of([self])))

    @property
    def markets(self) -> Frame:
        """The markets that the trips were aggregated into.

        Returns:
            A frame of the kind that was given, with a row for each market and alternative. It has
                `market` and its keys, `alternative`, `available`, `trips`, `count`, `share` and the
                mean of each attribute.

        Raises:
            InputError: If the study has no `aggregate` section, as one of route choice never has.
        """
        return self._frame("markets", "an `aggregate` section")

    def _frame(self, name: str, needs: str = "") -> Frame:
        """Give a table as a frame. `needs` says what the study lacks if there is no such table."""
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
        """Spread a table's maps over columns. `more` adds keys to its job's summary."""
        job = WRITERS[name]
        summary = self._summary[job.name] | more
        return widen(job, name, table, self._study, summary).to_frame(order)


class Fitted(Result):
    """A result that holds a model, and so can be saved and loaded."""

    __slots__ = ()
    _job: ClassVar[str]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a new local folder, as JSON and Parquet.

        Args:
            path: The folder, which must be empty or not yet exist.

        Raises:
            InputError: If `path` is a file, or a folder with something in it.
        """
        orders = {name: self._order(name) for name in self._tables}
        save_model(Path(path), self._study.record(), self._summary, self._tables, orders)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a result that `save` wrote, in this release or an earlier one.

        Args:
            path: The folder that it was saved to.

        Returns:
            The result, held in memory. Its frames are pandas, whatever was fitted.

        Raises:
            InputError: If the folder is not a whole saved model, holds another kind of model, or is
                in the format of a later release.
        """
        study, summary, tables = load_model(Path(path))
        if cls._job not in summary:
            raise InputError(f"{path} is no {cls.__name__}: it holds {', '.join(summary)}")
        loaded = cls(check_study(study), summary, tables)
        loaded._in_order = set(tables)  # each table was saved in the order it is shown in
        return loaded

    def _new_tables(self, key: str, frame: Frame, joins: Joins | None) -> Named:
        """Make new cases the input for a study key. Joins that are not given are the fit's."""
        given = join_tables(self._study, joins)
        return {key: ("the frame", numbered_table(frame)), **self._joins, **given}


def contents_of(results: Sequence[Result]) -> "tuple[Findings, list[Section]]":
    """Gather what a report of these results is made from, and list its sections.

    The model that answered a policy is included, since the policy's map needs its tastes.
    """
    from glam_spark.report.panels import Findings

    sources = [*filter(None, (result._model for result in results)), *results]
    summaries = {job: summary for result in results for job, summary in result._summary.items()}
    studies = {job: source._study for source in sources for job in source._summary}
    findings = Findings(
        summaries,
        studies,
        {name: table for source in sources for name, table in source._tables.items()},
        briefs=briefs_of(summaries, studies),
        zones=read_zones(results[0]._study.report, lambda path: Path(path).read_bytes()),
    )
    return findings, [section for job in findings.summaries for section in sections_of(job)]


def study_of(given: Specification) -> Study:
    """Check a study that is given as a mapping, or load it from its file."""
    return check_study(given) if isinstance(given, Mapping) else load_study(Path(given))


def runner_on(
    tables: Named,
    study: Study,
    jobs: Sequence[str],
    models: Sequence[Result] = (),
    on_demand: Collection[str] = (),
) -> Runner:
    """Make a runner that keeps its results in memory, on the engine of the first table."""
    engine = next(iter(tables.values()))[1].engine
    store = MemoryStore([(model._study, model._summary, model._tables) for model in models])
    return Runner(study, jobs, Frames(tables, engine, study), store, on_demand)


def data_tables(study: Study, frame: Frame, skims: Frame | None, joins: Joins | None) -> Named:
    """Turn the frames of choices, skims and joins into the inputs that a study's paths name."""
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
    """Turn the frames that are given for `data.join` into inputs, by their study keys."""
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


def describe_model(model: object, study: Study, parameters: Sequence[str], **facts: object) -> str:
    """Write a model's `repr`: its study's name, its first parameters, and the facts that apply."""
    names = ", ".join(parameters[:_MOST_NAMES])
    if len(parameters) > _MOST_NAMES:
        names += f" and {len(parameters) - _MOST_NAMES} more"
    parts = [f"parameters {names}", *(f"{key}={fact!r}" for key, fact in facts.items() if fact)]
    return f"<{type(model).__name__} of {study.name!r}: {'; '.join(parts)}>"


def write_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a local file, replacing any of that name."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {type(path).__name__}")
    try:
        Path(path).write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def tell(found: Iterable[JobWarning]) -> None:
    """Issue Python warnings from a method that returns no summary to hold them."""
    for warning in found:
        warnings.warn(warning.text, stacklevel=3)


def after_aggregating(study: Study, *jobs: str) -> list[str]:
    """List these jobs, with `aggregate` first if the study has that section."""
    return ["aggregate", *jobs] if study.aggregate else list(jobs)


def require_aggregate(study: Study) -> None:
    if study.aggregate is None:
        raise InputError("the study has no `aggregate` section; add one, with `by`")
