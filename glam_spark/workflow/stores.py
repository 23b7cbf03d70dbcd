"""Where a run finds the results of earlier ones: in a warehouse, or in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import ClassVar

from glam_spark.engine.base import Engine
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.jobs.declaration import Job
from glam_spark.jobs.outcome import Earlier
from glam_spark.study.schema import Study
from glam_spark.summaries import Summaries
from glam_spark.warehouse.checkpoint import Checkpoint
from glam_spark.warehouse.store import CHECKPOINTS, Warehouse


class Store(ABC):
    """A place to find earlier jobs' results; `staleness` decides whether they are outdated."""

    # Whether the run's own results are committed to the store, for later runs to build on.
    is_lasting: ClassVar[bool]
    nearby: Engine | None = None  # the engine that is quickest with its small tables

    @abstractmethod
    def find(self, job: Job) -> Earlier | None:
        """A job's newest result."""

    @abstractmethod
    def missing(self, job: Job) -> InputError:
        """The error for a result that is needed and not there."""

    @abstractmethod
    def outdated(self, job: Job, earlier: Earlier, key: str) -> InputError:
        """The error for a result that a change to this study key has outdated."""

    def checkpoint(self, key: Callable[[], str]) -> Checkpoint | None:
        """A journal for a job's rounds, if there is anywhere to keep one."""
        return None

    def preloading(self, job: Job) -> AbstractContextManager[None]:
        """Get ready to read a job's main table while the body of the `with` runs."""
        return nullcontext()


class WarehouseStore(Store):
    """A study's runs in its warehouse."""

    is_lasting = True

    def __init__(self, warehouse: Warehouse, study: Study) -> None:
        self._warehouse, self._study, self.nearby = warehouse, study, warehouse.nearby

    def find(self, job: Job) -> Earlier | None:
        name = str(job.main_table)
        run = self._warehouse.find(name, self._study.name)
        if run is None:
            return None
        tables = {name: self._warehouse.read(name, run)}
        return Earlier(
            run.summary[job.name], tables, run_id=run.run_id, study=run.study, inputs=run.inputs
        )

    def missing(self, job: Job) -> InputError:
        where = self._warehouse.path
        return InputError(f"{where} has no `{job.name}` run of this study; run that job first")

    def outdated(self, job: Job, earlier: Earlier, key: str) -> InputError:
        return InputError(
            f"{key} has changed since `{job.name}` ran ({earlier.run_id}); run that job again"
        )

    def checkpoint(self, key: Callable[[], str]) -> Checkpoint:
        seconds = self._study.spark.checkpoint_seconds
        return Checkpoint(self._warehouse.folder / CHECKPOINTS, key, seconds)

    def preloading(self, job: Job) -> AbstractContextManager[None]:
        return self._warehouse.preloading(str(job.main_table))


class MemoryStore(Store):
    """The earlier results that a program holds, if any."""

    is_lasting = False

    def __init__(self, held: Sequence[tuple[Study, Summaries, Mapping[str, Table]]] = ()) -> None:
        self._held = held

    def find(self, job: Job) -> Earlier | None:
        for study, summaries, tables in self._held:
            if job.name in summaries:
                summary, record = summaries[job.name], study.record()
                return Earlier(summary, dict(tables), run_id=None, study=record, inputs={})
        return None

    def missing(self, job: Job) -> InputError:
        return InputError(f"this needs a result of `{job.name}`, and was given none")

    def outdated(self, job: Job, earlier: Earlier, key: str) -> InputError:
        return InputError(f"{key} is not as it was when the model was fitted; fit it again")
