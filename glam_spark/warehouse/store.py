"""A folder of Delta tables. Rows carry a run id, and a run exists once `runs` lists it."""

import json
import secrets
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any

import pyarrow as pa
from delta.tables import DeltaTable
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from glam_spark.engine.hadoop import blaming, is_delta
from glam_spark.engine.spark_table import SparkTable
from glam_spark.engine.table import Table
from glam_spark.version import FORMAT_VERSION, __version__, require_format
from glam_spark.warehouse.folder import Folder
from glam_spark.warehouse.lock import Lock

REPORTS = "reports"
DAY_SUMS = "day_sums"  # the one table whose rows serve later runs too


@dataclass(frozen=True)
class Run:
    """A row of `runs`."""

    run_id: str
    committed_at: datetime
    study: dict[str, Any]
    inputs: dict[str, Any]
    summary: dict[str, dict[str, Any]]  # by job
    tables: list[str]
    seed: int
    package_version: str = __version__
    format_version: int = FORMAT_VERSION
    publishes: str | None = None  # the run that this row makes current: itself, or an earlier one


_JSON = ("study", "inputs", "summary")
_RUNS = pa.schema(
    [
        ("run_id", pa.string()),
        ("committed_at", pa.timestamp("us", "UTC")),
        *((name, pa.string()) for name in _JSON),
        ("tables", pa.list_(pa.string())),
        ("seed", pa.int64()),
        ("package_version", pa.string()),
        ("format_version", pa.int32()),
        ("publishes", pa.string()),
    ]
)


def new_run_id() -> str:
    return f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"


class Warehouse:
    def __init__(self, spark: SparkSession, path: str) -> None:
        self.spark, self.path = spark, path.rstrip("/")
        self.folder = Folder(spark, self.path)

    @cached_property
    def runs(self) -> list[Run]:
        """The committed runs, newest first."""
        with blaming(f"warehouse: cannot read {self.path}"):
            if not is_delta(self.spark, f"{self.path}/runs"):
                return []
            rows = self._load("runs").toArrow().to_pylist()
        for row in rows:
            require_format(row.get("format_version"), self.path)
        runs = [Run(**row | {name: json.loads(row[name]) for name in _JSON}) for row in rows]
        return sorted(runs, key=lambda run: run.committed_at, reverse=True)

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

    def read(self, table: str, run: Run) -> SparkTable:
        with blaming(f"warehouse: cannot read {self.path}/{table}"):
            return SparkTable(self._load(table).where(F.col("run_id") == run.run_id).drop("run_id"))

    @contextmanager
    def opening(self, tables: Collection[str]) -> Iterator[None]:
        """Meanwhile replay these tables' logs, which takes one core. `read` reports any failure."""
        with ThreadPoolExecutor() as pool:
            for table in tables:
                pool.submit(lambda name: self._load(name).inputFiles(), table)
            yield

    def read_days(self, holders: Mapping[str, str]) -> SparkTable:
        """Each day's sums, from the run that holds them."""
        wanted = F.concat_ws(" ", "day", "run_id").isin(
            [" ".join(pair) for pair in holders.items()]
        )
        with blaming(f"warehouse: cannot read {self.path}/{DAY_SUMS}"):
            return SparkTable(self._load(DAY_SUMS).where(wanted))

    def lock(self, purpose: str) -> Lock:
        return Lock(self.folder / "_locks" / purpose)

    def commit(
        self,
        run_id: str,
        study: dict[str, Any],
        inputs: dict[str, Any],
        summary: dict[str, dict[str, Any]],
        tables: Mapping[str, Table],
        publishes: str | None = None,
        holding: Collection[Lock] = (),
    ) -> Run:
        """Append the tables, then the row of `runs` that makes them visible."""

        def write(name: str) -> None:
            table = tables[name]
            if isinstance(table, SparkTable):
                frame = table.frame
            else:
                frame = self.spark.createDataFrame(table.collect()).coalesce(1)
            partitions = ["run_id", *["day"] * (name == DAY_SUMS)]
            self._append(frame.select(F.lit(run_id).alias("run_id"), "*"), name, partitions)

        # Delta by itself does not keep two drivers apart on a local disk or on S3.
        with blaming(f"warehouse: cannot write to {self.path}"), self.lock("commit") as lock:
            with ThreadPoolExecutor() as pool:
                list(pool.map(write, tables))
            # Runs are ordered by time, and the last driver's clock may have been ahead of ours.
            tick = timedelta(microseconds=1)
            now = max([datetime.now(UTC), *(run.committed_at + tick for run in self.runs[:1])])
            run = Run(
                run_id,
                now,
                study,
                inputs,
                summary,
                list(tables),
                study["seed"],
                publishes=publishes,
            )
            row = vars(run) | {name: json.dumps(getattr(run, name)) for name in _JSON}
            for held in (lock, *holding):
                held.confirm()
            self._append(self.spark.createDataFrame(pa.Table.from_pylist([row], _RUNS)), "runs", [])
        self.refresh()
        return run

    def refresh(self) -> None:
        self.__dict__.pop("runs", None)

    def delete(self, table: str, run_ids: Collection[str]) -> None:
        """These runs' rows, and the folders that held them."""
        DeltaTable.forPath(self.spark, f"{self.path}/{table}").delete(
            F.col("run_id").isin(*run_ids)
        )
        for run_id in run_ids:
            (self.folder / table).remove(f"run_id={run_id}")

    def _load(self, table: str) -> DataFrame:
        return self.spark.read.format("delta").load(f"{self.path}/{table}")

    def _append(self, frame: DataFrame, table: str, partitions: list[str]) -> None:
        # Some methods add columns, which are null in the rows of other runs.
        frame.write.save(f"{self.path}/{table}", "delta", "append", partitions, mergeSchema="true")
