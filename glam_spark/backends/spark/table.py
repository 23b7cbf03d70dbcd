"""Tables on Spark, in the DataFrame API."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

from glam_spark.backends.spark.blocks import SparkBlocks
from glam_spark.backends.spark.expr import compiler, named
from glam_spark.backends.spark.numbering import numbered
from glam_spark.backends.spark.worker import settle
from glam_spark.engine import batches
from glam_spark.engine.blocks import B, Blocks
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import Columns, Table, Totals

if TYPE_CHECKING:
    from glam_spark.backends.spark.engine import SparkEngine

_TOTALS = {"sum": F.sum, "min": F.min, "max": F.max}


class SparkTable(Table):
    """A Spark DataFrame. If it was made of blocks, `origin` has its rows without a trip to Java."""

    def __init__(
        self, frame: DataFrame, origin: Blocks[pa.Table] | None = None, from_files: bool = False
    ) -> None:
        self.frame, self._origin, self._from_files = frame, origin, from_files

    @property
    def engine(self) -> "SparkEngine":
        from glam_spark.backends.spark.engine import SparkEngine  # which imports this module

        return SparkEngine(self.frame.sparkSession)

    def _with(self, frame: DataFrame) -> Self:
        return type(self)(frame, from_files=self._from_files)

    @cached_property
    def schema(self) -> pa.Schema:
        return to_arrow_schema(self.frame.schema, timezone="UTC")

    def select(self, columns: Columns) -> Self:
        return self._with(self.frame.select(*_aliased(columns, compiler())))

    def where(self, test: Expr) -> Self:
        return self._with(self.frame.where(compiler()(test)))

    def stack(self, variants: Sequence[Columns]) -> Self:
        build, first = compiler(), variants[0]
        varying = [name for name in first if any(v[name] != first[name] for v in variants)]
        if len(variants) == 1:
            return self.select(first)
        rows = [F.struct(*_aliased({n: v[n] for n in varying}, build)) for v in variants]
        shared = _aliased({name: e for name, e in first.items() if name not in varying}, build)
        return self._with(self.frame.select(*shared, F.inline(F.array(*rows))))

    def group(self, keys: Columns, totals: Totals) -> Self:
        build = compiler()
        grouped = self.frame.groupBy(*_aliased(keys, build))
        if not totals:
            return self._with(grouped.agg({}))
        return self._with(
            grouped.agg(*(_TOTALS[f](build(e)).alias(n) for n, (f, e) in totals.items()))
        )

    def window(self, keys: Sequence[Expr], totals: Totals) -> Self:
        build = compiler()
        over = Window.partitionBy(*map(build, keys))
        added = (_TOTALS[how](build(e)).over(over).alias(n) for n, (how, e) in totals.items())
        return self._with(self.frame.select("*", *added))

    def ranked(self, keys: Sequence[Expr], order: Expr, name: str) -> Self:
        build = compiler()
        over = Window.partitionBy(*map(build, keys)).orderBy(build(order))
        return self._with(self.frame.withColumn(name, F.row_number().over(over).cast("long")))

    def numbered(self, name: str) -> Self:
        return self._with(numbered(self.frame, name, self._from_files))

    def join(self, other: Self, on: Sequence[str], is_small: bool = False) -> Self:
        right = other.frame.hint("broadcast" if is_small else "shuffle_hash")
        return self._with(self.frame.join(right, list(on), "left"))

    def union(self, other: Self) -> Self:
        return self._with(self.frame.unionByName(other.frame))

    def with_file_names(self, name: str) -> Self:
        return self._with(self.frame.withColumn(name, F.input_file_name()))

    def collect(self, limit: int | None = None) -> pa.Table:
        return (self.frame if limit is None else self.frame.limit(limit)).toArrow()

    def stream(self, order: Sequence[str] = ()) -> Iterator[pa.Table]:
        frame = self.frame.orderBy(*map(named, order)) if order else self.frame
        # mapInArrow would take a dot in a column's name for a field of a struct.
        parts = _pickled(frame.toDF(*(f"c{i}" for i in range(len(frame.columns)))), _tables)
        return (
            pickle.loads(row[0]).rename_columns(frame.columns) for row in parts.toLocalIterator()
        )

    def to_frame(self, order: Sequence[str]) -> DataFrame:
        return self.frame

    def count(self) -> int:
        return self.frame.count()

    def cache(self) -> Self:
        return self._with(self.frame.persist())

    def release(self) -> None:
        self.frame.unpersist()

    def blocks(self, key: str, pack: Callable[[pa.Table], B]) -> Blocks[B]:
        def packed(rows: Iterable[pa.RecordBatch]) -> Iterator[B]:
            for table in batches.gather_keys(rows, key, batches.BLOCK_ROWS):
                yield from map(pack, batches.cut_between_keys(table, key))

        # Every pass pays for each task, so Spark's own default of 200 partitions will not do.
        spark = self.frame.sparkSession
        chosen = spark.conf.get("spark.sql.shuffle.partitions", None)
        partitions = (
            int(chosen) if chosen and chosen.isdigit() else spark.sparkContext.defaultParallelism
        )
        together = self.frame.repartition(partitions, key).sortWithinPartitions(key)
        return SparkBlocks(_pickled(together, packed).rdd.map(lambda row: pickle.loads(row[0])))

    def parts(self, columns: Sequence[str]) -> Blocks[pa.Table]:
        if self._origin:
            return self._origin
        frame = self.frame.select(*(named(name) for name in columns if name in self.schema.names))
        return SparkBlocks(_pickled(frame, _tables).rdd.map(lambda row: pickle.loads(row[0])))


def _aliased(columns: Columns, build: Callable[[Expr], Column]) -> list[Column]:
    return [build(e).alias(name) for name, e in columns.items()]


def _tables(rows: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    return (pa.Table.from_batches([batch]) for batch in rows)


def _pickled(
    frame: DataFrame, make: Callable[[Iterable[pa.RecordBatch]], Iterable[Any]]
) -> DataFrame:
    """A row for each object made of a partition's batches: the way from Arrow to an RDD."""

    def pickled(rows: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        settle()
        for made in make(rows):
            yield pa.record_batch({"part": pa.array([pickle.dumps(made)], pa.binary())})

    return frame.mapInArrow(pickled, "part binary")
