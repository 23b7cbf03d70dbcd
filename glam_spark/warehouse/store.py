"""The warehouse, a folder of Delta tables.

Rows carry a run id, and a run exists once the table `runs` lists it.
"""

from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cached_property

from glam_spark.backends.embedded.table import EmbeddedTable
from glam_spark.engine.base import Engine
from glam_spark.engine.files import Folder
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.warehouse.lock import Lock
from glam_spark.warehouse.runs import Run
from glam_spark.warehouse.upkeep import compact, versions_in

REPORTS, CHECKPOINTS = "reports", "_checkpoints"
DAY_SUMS = "day_sums"  # the one table whose rows serve later runs too


class Warehouse:
    """The warehouse at a path, as either engine reads and writes it."""

    def __init__(self, engine: Engine, path: str) -> None:
        self.engine, self.path = engine, path.rstrip("/")
        self.nearby = engine.for_small_tables(self.path)  # for `runs`, and for rows at the driver
        self.folder = Folder(self.nearby.files, self.path)
        self._version: int | None = None  # of `runs`, when it was last read
        self._read: set[str] = set()  # the runs whose rows have been asked for

    @cached_property
    def runs(self) -> list[Run]:
        """The committed runs, newest first."""
        with self.reporting_failure("cannot read"):
            self._version = self._latest_version()
            if self._version is None:
                return []
            rows = self.nearby.delta.read(f"{self.path}/runs").collect().to_pylist()
        runs = [Run.from_row(row, self.path) for row in rows]
        return sorted(runs, key=lambda run: run.committed_at, reverse=True)

    def has(self, table: str) -> bool:
        return self.nearby.files.is_delta(f"{self.path}/{table}")

    def of_study(self, study: str) -> list[Run]:
        return [run for run in self.runs if run.study["name"] == study]

    def current(self, study: str) -> Run | None:
        """The nightly run that was last published, or rolled back to."""
        named = next((run.publishes for run in self.of_study(study) if run.publishes), None)
        return next((run for run in self.runs if run.run_id == named), None)

    def standing(self, study: str) -> list[Run]:
        """Return the study's runs whose results are in force, newest first.

        Those are the runs that are not nightly, and the current nightly one, which takes its place
        in the order from when it was last published or rolled back to.
        """
        current, found = self.current(study), []
        for run in self.of_study(study):
            if current and run.publishes == current.run_id:
                found.append(current)
                current = None
            elif "nightly" not in run.summary and not run.publishes:
                found.append(run)
        return found

    def find(self, table: str, study: str, run_id: str | None = None) -> Run | None:
        """Find the newest of a study's `standing` runs that wrote a table.

        With `run_id`, only that run is considered.
        """
        runs = (
            [run for run in self.runs if run.run_id == run_id] if run_id else self.standing(study)
        )
        return next((run for run in runs if table in run.tables), None)

    def read(self, table: str, run: Run) -> Table:
        """A run's rows of a table, without their run id. Use them within `reading`."""
        self._read.add(run.run_id)
        with self.engine.reporting_failure(f"warehouse: cannot read {self.path}/{table}"):
            rows = self.engine.delta.read(f"{self.path}/{table}", [{"run_id": run.run_id}])
            return rows.select(rows.pick(name for name in rows.schema.names if name != "run_id"))

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Explain a failure within a `with`, if a run that it read was removed meanwhile."""
        try:
            yield
        except Exception:
            self.confirm_reads()
            raise

    def confirm_reads(self) -> None:
        """Raise if retention has removed a run since its rows were asked for.

        A run leaves `runs` before its rows go, so the rows of one that is still there were whole.
        """
        if self._read:
            self.refresh()
            if gone := self._read - {run.run_id for run in self.runs}:
                raise InputError(
                    f"warehouse: nightly.keep removed the run {min(gone)} while this was reading "
                    "it, so nothing is written; run it again"
                )

    @contextmanager
    def preloading(self, table: str) -> Iterator[None]:
        """Replay a table's Delta log in the background for the length of a `with`.

        That takes one core. A failure is ignored here, since `read` will report it.
        """
        with ThreadPoolExecutor() as pool:
            pool.submit(self.engine.delta.preload, f"{self.path}/{table}")
            yield

    def read_days(self, holders: Mapping[str, str]) -> Table:
        """Read the sums of some days or spans of days, each from the run that holds them."""
        wanted = [{"day": day, "run_id": run_id} for day, run_id in holders.items()]
        with self.engine.reporting_failure(f"warehouse: cannot read {self.path}/{DAY_SUMS}"):
            return self.engine.delta.read(f"{self.path}/{DAY_SUMS}", wanted)

    @contextmanager
    def locked(self, purpose: str) -> Iterator[Lock]:
        """Hold the lock for a purpose, waiting for any other driver that has it."""
        with ExitStack() as held:
            with self.reporting_failure("cannot write to"):
                lock = held.enter_context(Lock(self.folder / "_locks" / purpose))
            yield lock

    def commit(self, run: Run, tables: Mapping[str, Table], holding: Collection[Lock] = ()) -> None:
        """Append the tables, then the row of `runs` that makes them visible."""

        def write(name: str) -> None:
            by = ["day"] if name == DAY_SUMS else []
            table = tables[name] if self.nearby is self.engine else tables[name].at_hand_if_small()
            engine = self.nearby if table.engine.name == self.nearby.name else self.engine
            engine.delta.append(f"{self.path}/{name}", table, {"run_id": run.run_id}, by)

        # Delta by itself does not keep two drivers apart on a local disk or on S3.
        with self.locked("commit") as lock, self.reporting_failure("cannot write to"):
            compact(self.nearby, self.folder / "runs")
            with ThreadPoolExecutor() as pool:
                list(pool.map(write, tables))
            self.confirm_reads()
            self.refresh()
            # Runs are ordered by time, and the last driver's clock may have been ahead of ours.
            tick = timedelta(microseconds=1)
            now = max([datetime.now(UTC), *(last.committed_at + tick for last in self.runs[:1])])
            row = replace(run, committed_at=now, tables=list(tables)).to_row()
            for held in (lock, *holding):
                held.confirm()
            self.nearby.delta.append(f"{self.path}/runs", EmbeddedTable.of(row), {})
        self.refresh()

    def refresh(self) -> None:
        """Read `runs` again when it is next needed, unless nobody has written to it since."""
        if "runs" in self.__dict__ and self._latest_version() != self._version:
            del self.runs

    def _latest_version(self) -> int | None:
        return max(versions_in(self.folder / "runs").values(), default=None)

    def delete(self, table: str, run_ids: Collection[str]) -> None:
        """Delete these runs' rows, and the folders that held them."""
        self.nearby.delta.delete(f"{self.path}/{table}", "run_id", run_ids)
        for run_id in run_ids:
            (self.folder / table).remove(f"run_id={run_id}")

    @contextmanager
    def reporting_failure(self, problem: str) -> Iterator[None]:
        """Turn either engine's failure to reach the warehouse into an InputError."""
        what = f"warehouse: {problem} {self.path}"
        with self.engine.reporting_failure(what), self.nearby.reporting_failure(what):
            yield
