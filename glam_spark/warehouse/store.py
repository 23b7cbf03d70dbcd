"""A folder of Delta tables. Rows carry a run id, and a run exists once `runs` lists it."""

from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cached_property

from glam_spark.backends.embedded.table import EmbeddedTable
from glam_spark.engine.base import Engine
from glam_spark.engine.files import Folder
from glam_spark.engine.table import Table
from glam_spark.warehouse.lock import Lock
from glam_spark.warehouse.runs import Run

REPORTS, CHECKPOINTS = "reports", "_checkpoints"
DAY_SUMS = "day_sums"  # the one table whose rows serve later runs too


class Warehouse:
    """The warehouse at a path, as either engine reads and writes it."""

    def __init__(self, engine: Engine, path: str) -> None:
        self.engine, self.path = engine, path.rstrip("/")
        self.folder = Folder(engine.files, self.path)

    @cached_property
    def runs(self) -> list[Run]:
        """The committed runs, newest first."""
        with self.engine.reporting_failure(f"warehouse: cannot read {self.path}"):
            if not self.has("runs"):
                return []
            rows = self.engine.delta.read(f"{self.path}/runs").collect().to_pylist()
        runs = [Run.from_row(row, self.path) for row in rows]
        return sorted(runs, key=lambda run: run.committed_at, reverse=True)

    def has(self, table: str) -> bool:
        return self.engine.files.is_delta(f"{self.path}/{table}")

    def of_study(self, study: str) -> list[Run]:
        return [run for run in self.runs if run.study["name"] == study]

    def current(self, study: str) -> Run | None:
        """The nightly run that was last published, or rolled back to."""
        named = next((run.publishes for run in self.of_study(study) if run.publishes), None)
        return next((run for run in self.runs if run.run_id == named), None)

    def standing(self, study: str) -> list[Run]:
        """Newest first, with the current run where it was published, and no other nightly one."""
        current, found = self.current(study), []
        for run in self.of_study(study):
            if current and run.publishes == current.run_id:
                found.append(current)
                current = None
            elif "nightly" not in run.summary and not run.publishes:
                found.append(run)
        return found

    def find(self, table: str, study: str, run_id: str | None = None) -> Run | None:
        """The named run, or the study's newest standing one, among those that wrote this table."""
        runs = (
            [run for run in self.runs if run.run_id == run_id] if run_id else self.standing(study)
        )
        return next((run for run in runs if table in run.tables), None)

    def read(self, table: str, run: Run) -> Table:
        """A run's rows of a table, without their run id."""
        with self.engine.reporting_failure(f"warehouse: cannot read {self.path}/{table}"):
            rows = self.engine.delta.read(f"{self.path}/{table}", [{"run_id": run.run_id}])
            return rows.select(rows.pick(name for name in rows.schema.names if name != "run_id"))

    @contextmanager
    def preloading(self, table: str) -> Iterator[None]:
        """Meanwhile replay a table's log, which takes one core. `read` reports any failure."""
        with ThreadPoolExecutor() as pool:
            pool.submit(self.engine.delta.preload, f"{self.path}/{table}")
            yield

    def read_days(self, holders: Mapping[str, str]) -> Table:
        """Each day's sums, from the run that holds them."""
        wanted = [{"day": day, "run_id": run_id} for day, run_id in holders.items()]
        with self.engine.reporting_failure(f"warehouse: cannot read {self.path}/{DAY_SUMS}"):
            return self.engine.delta.read(f"{self.path}/{DAY_SUMS}", wanted)

    @contextmanager
    def locked(self, purpose: str) -> Iterator[Lock]:
        """Hold the lock for a purpose, waiting for any other driver that has it."""
        with ExitStack() as held:
            with self._writing():
                lock = held.enter_context(Lock(self.folder / "_locks" / purpose))
            yield lock

    def commit(self, run: Run, tables: Mapping[str, Table], holding: Collection[Lock] = ()) -> None:
        """Append the tables, then the row of `runs` that makes them visible."""

        def write(name: str) -> None:
            by = ["day"] if name == DAY_SUMS else []
            self.engine.delta.append(
                f"{self.path}/{name}", tables[name], {"run_id": run.run_id}, by
            )

        # Delta by itself does not keep two drivers apart on a local disk or on S3.
        with self.locked("commit") as lock, self._writing():
            with ThreadPoolExecutor() as pool:
                list(pool.map(write, tables))
            # Runs are ordered by time, and the last driver's clock may have been ahead of ours.
            tick = timedelta(microseconds=1)
            now = max([datetime.now(UTC), *(last.committed_at + tick for last in self.runs[:1])])
            row = replace(run, committed_at=now, tables=list(tables)).to_row()
            for held in (lock, *holding):
                held.confirm()
            self.engine.delta.append(f"{self.path}/runs", EmbeddedTable.of(row), {})
        self.refresh()

    def refresh(self) -> None:
        """Read `runs` again when it is next needed."""
        self.__dict__.pop("runs", None)

    def delete(self, table: str, run_ids: Collection[str]) -> None:
        """Delete these runs' rows, and the folders that held them."""
        self.engine.delta.delete(f"{self.path}/{table}", "run_id", run_ids)
        for run_id in run_ids:
            (self.folder / table).remove(f"run_id={run_id}")

    def _writing(self) -> AbstractContextManager[None]:
        return self.engine.reporting_failure(f"warehouse: cannot write to {self.path}")
