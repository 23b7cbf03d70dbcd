"""A folder of Delta tables. Rows carry a run id, and a run exists once `runs` lists it."""

import json
import secrets
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from glam_spark.engine.hadoop import blaming, is_delta
from glam_spark.engine.spark_table import SparkTable
from glam_spark.engine.table import Table
from glam_spark.version import FORMAT_VERSION, __version__, require_format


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
    ]
)


class Warehouse:
    def __init__(self, spark: SparkSession, path: str) -> None:
        self.spark, self.path = spark, path.rstrip("/")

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

    def find(self, table: str, study: str, run_id: str | None = None) -> Run | None:
        """The named run, or the study's newest, among those that wrote this table."""
        for run in self.runs:
            if table in run.tables and (
                run.run_id == run_id if run_id else run.study["name"] == study
            ):
                return run
        return None

    def read(self, table: str, run: Run) -> SparkTable:
        with blaming(f"warehouse: cannot read {self.path}/{table}"):
            return SparkTable(self._load(table).where(F.col("run_id") == run.run_id).drop("run_id"))

    def commit(
        self,
        study: dict[str, Any],
        inputs: dict[str, Any],
        summary: dict[str, dict[str, Any]],
        tables: Mapping[str, Table],
    ) -> Run:
        """Append the tables, then the row of `runs` that makes them visible."""
        run_id = f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"

        def write(name: str) -> None:
            table = tables[name]
            if isinstance(table, SparkTable):
                frame = table.frame
            else:
                frame = self.spark.createDataFrame(table.collect()).coalesce(1)
            self._append(frame.select(F.lit(run_id).alias("run_id"), "*"), name, ["run_id"])

        with blaming(f"warehouse: cannot write to {self.path}"):
            with ThreadPoolExecutor() as pool:
                list(pool.map(write, tables))
            run = Run(
                run_id, datetime.now(UTC), study, inputs, summary, list(tables), study["seed"]
            )
            row = vars(run) | {name: json.dumps(getattr(run, name)) for name in _JSON}
            self._append(self.spark.createDataFrame(pa.Table.from_pylist([row], _RUNS)), "runs", [])
        self.__dict__.pop("runs", None)
        return run

    def _load(self, table: str) -> DataFrame:
        return self.spark.read.format("delta").load(f"{self.path}/{table}")

    def _append(self, frame: DataFrame, table: str, partitions: list[str]) -> None:
        # Some methods add columns, which are null in the rows of other runs.
        frame.write.save(f"{self.path}/{table}", "delta", "append", partitions, mergeSchema="true")
