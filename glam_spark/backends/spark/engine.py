"""A Spark session as an engine."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from types import ModuleType
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import DayTimeIntervalType

from glam_spark.backends.embedded.engine import EmbeddedEngine
from glam_spark.backends.embedded.files import unreachable_by_delta
from glam_spark.backends.spark import failures
from glam_spark.backends.spark.blocks import SparkBlocks
from glam_spark.backends.spark.delta import SparkDelta, delta_location
from glam_spark.backends.spark.expr import named
from glam_spark.backends.spark.files import HadoopFiles
from glam_spark.backends.spark.schemas import spark_schema
from glam_spark.backends.spark.session import NO_CONNECT
from glam_spark.backends.spark.settings import moved, users_session, working_session
from glam_spark.backends.spark.table import SparkTable
from glam_spark.backends.spark.text import escaped, read_text
from glam_spark.backends.spark.worker import settle
from glam_spark.engine.base import FILE_ROWS, MADE_ROWS, Engine, Parts, TextFormat
from glam_spark.engine.blocks import B, Blocks, Shared
from glam_spark.engine.meanings import Meaning
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.paths import local_path


class SparkEngine(Engine):
    name = "spark"
    files: HadoopFiles

    def __init__(self, spark: SparkSession) -> None:
        self.spark, self.files, self.delta = spark, HadoopFiles(spark), SparkDelta(spark)

    @property
    def is_distributed(self) -> bool:
        return not str(self.spark.sparkContext.master).startswith("local")

    def at_hand(self, table: pa.Table) -> Table:
        return EmbeddedEngine().from_arrow(table)

    def on_this_machine(self) -> Engine:
        return EmbeddedEngine() if self.is_distributed else self

    def for_small_tables(self, folder: str) -> Engine:
        """Choose delta-rs for a local folder: it takes milliseconds where Spark takes seconds."""
        with suppress(OSError):  # which is reported when the folder is used
            if (
                local_path(folder)
                and not unreachable_by_delta(folder)
                and self.files.is_local(folder)
            ):
                return EmbeddedEngine()
        return self

    def start_workers(self) -> None:
        if not self.is_distributed:
            self.spark.sparkContext.parallelize([0], 1).foreach(lambda _: settle())

    def will_run(self, kernels: ModuleType) -> None:
        """In local mode, tell the user if the workers must first compile these kernels.

        What the workers log is not shown, but in local mode the driver can see their cache.
        """
        from glam_spark.engine.jit import announce_unless_cached

        if not self.is_distributed:
            announce_unless_cached(kernels)

    def from_arrow(self, table: pa.Table) -> Table:
        return SparkTable(self.spark.createDataFrame(table))

    def from_blocks(
        self, blocks: Blocks[B], rows: Callable[[B], Iterable[pa.Table]], schema: pa.Schema
    ) -> Table:
        def unpickled(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                for part in batch[0]:
                    yield from pickle.loads(part.as_py()).cast(schema).to_batches()

        assert isinstance(blocks, SparkBlocks)
        parts = blocks.rdd.flatMap(rows).map(lambda part: (pickle.dumps(part),))
        frame = self.spark.createDataFrame(parts, "part binary", verifySchema=False)
        frame = frame.mapInArrow(unpickled, spark_schema(schema))
        return SparkTable(frame, origin=blocks.flat_map(rows))

    def share(self, value: B) -> Shared[B]:
        return _Broadcast(self.spark.sparkContext.broadcast(value), value)

    def read_parquet(self, path: str, parts: Parts) -> Table:
        is_pattern = self.files.status(path) is None
        frame = self.spark.read.parquet(path if is_pattern else escaped(path))
        return SparkTable(frame, from_files=True)

    def read_text(self, parts: Parts, form: TextFormat) -> Table:
        return SparkTable(read_text(self.spark, parts, form), from_files=True)

    def write_parquet(
        self, folder: str, make: Callable[[int, int], pa.Table], rows: int, by: str | None
    ) -> None:
        def generate(starts: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in starts:
                for first in batch[0].to_pylist():
                    yield from make(first, min(first + MADE_ROWS, rows)).to_batches()

        busy = min(self.spark.sparkContext.defaultParallelism, -(-rows // MADE_ROWS))
        starts = self.spark.range(0, rows, MADE_ROWS, max(busy, -(-rows // FILE_ROWS)))
        frame = starts.mapInArrow(generate, spark_schema(make(0, 1).schema))
        frame.write.parquet(folder, "overwrite", by)

    def read_catalog(self, name: str) -> tuple[Table, str]:
        """Read a table through the user's session, which knows their database and views."""
        table = from_frame(users_session(self.spark).table(name))
        frame = table.frame.toDF(*(f"c{i}" for i in range(len(table.schema))))
        rows = F.xxhash64(F.to_json(F.struct("*"))).cast("decimal(38, 0)")
        return table, repr([table.schema.names, *frame.agg(F.count("*"), F.sum(rows)).collect()[0]])

    def delta_location(self, name: str) -> str | None:
        return delta_location(users_session(self.spark), name)

    def cause_of(self, error: Exception) -> str | None:
        is_input = isinstance(error, OSError) or failures.is_of_the_input(error)
        return failures.first_line(error) if is_input else None

    def damaged_file(self, error: Exception) -> str | None:
        return failures.damaged_file(error)


def from_frame(frame: Any) -> SparkTable:
    """A user's Spark frame as a table."""
    if not isinstance(frame, DataFrame):
        raise InputError(f"expected a pandas or Spark DataFrame, not {type(frame).__name__}")
    if ".connect." in type(frame).__module__:
        raise InputError(NO_CONNECT)
    frame = moved(frame, working_session(frame.sparkSession, {}))
    spans = [f.name for f in frame.schema if isinstance(f.dataType, DayTimeIntervalType)]
    if spans:
        in_seconds = (named(n).cast("interval second").cast("decimal(20, 6)") for n in spans)
        frame = frame.withColumns(dict(zip(spans, in_seconds, strict=True)))
    return SparkTable(frame).meaning(dict.fromkeys(spans, Meaning(seconds=1)))


class _Broadcast:
    """A shared value that travels as Spark's handle. The driver keeps the value itself."""

    def __init__(self, handle: Any, *kept: Any) -> None:
        self._handle, self._kept = handle, kept

    def __reduce__(self) -> tuple[Any, ...]:
        return _Broadcast, (self._handle,)

    @property
    def value(self) -> Any:
        return self._kept[0] if self._kept else self._handle.value
