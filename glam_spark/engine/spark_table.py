"""Tables on Spark, in the DataFrame API."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from glam_spark.engine.arrow_table import split
from glam_spark.engine.blocks import B, Blocks, Shared
from glam_spark.engine.expr import Expr
from glam_spark.engine.spark_blocks import SparkBlocks
from glam_spark.engine.spark_expr import compiler, named
from glam_spark.engine.table import BLOCK_ROWS, Columns, Table, Totals
from glam_spark.engine.worker import settle

_TOTALS = {"sum": F.sum, "min": F.min, "max": F.max}


class SparkTable(Table):
    def __init__(self, frame: DataFrame) -> None:
        self.frame = frame
        self._origin: Blocks[pa.Table] | None = None  # the parts that it was made of, if it was

    def _with(self, frame: DataFrame) -> Self:
        return type(self)(frame)

    @cached_property
    def schema(self) -> pa.Schema:
        return to_arrow_schema(self.frame.schema, timezone="UTC")

    def from_arrow(self, table: pa.Table) -> Self:
        return self._with(self.frame.sparkSession.createDataFrame(table))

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

    def join(self, other: Self, on: Sequence[str]) -> Self:
        return self._with(self.frame.join(other.frame.hint("shuffle_hash"), list(on), "left"))

    def collect(self, limit: int | None = None) -> pa.Table:
        return (self.frame if limit is None else self.frame.limit(limit)).toArrow()

    def stream(self, order: Sequence[str] = ()) -> Iterator[pa.Table]:
        frame = self.frame.orderBy(*map(named, order)) if order else self.frame
        # mapInArrow would take a dot in a column's name for a field of a struct.
        parts = _pickled(frame.toDF(*(f"c{i}" for i in range(len(frame.columns)))), _tables)
        return (
            pickle.loads(row[0]).rename_columns(frame.columns) for row in parts.toLocalIterator()
        )

    def count(self) -> int:
        return self.frame.count()

    def share(self, value: B) -> Shared[B]:
        return _Broadcast(self.frame.sparkSession.sparkContext.broadcast(value), value)

    def cache(self) -> Self:
        return self._with(self.frame.persist())

    def release(self) -> None:
        self.frame.unpersist()

    def blocks(self, key: str, pack: Callable[[pa.Table], B]) -> Blocks[B]:
        def packed(batches: Iterable[pa.RecordBatch]) -> Iterator[B]:
            return (pack(part) for table in _whole_keys(batches, key) for part in split(table, key))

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

    def from_blocks(
        self, blocks: Blocks[B], rows: Callable[[B], Iterable[pa.Table]], schema: pa.Schema
    ) -> Self:
        def unpickled(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                for part in batch[0]:
                    yield from pickle.loads(part.as_py()).cast(schema).to_batches()

        assert isinstance(blocks, SparkBlocks)
        parts = blocks.rdd.flatMap(rows).map(lambda part: (pickle.dumps(part),))
        frame = self.frame.sparkSession.createDataFrame(parts, "part binary", verifySchema=False)
        table = self._with(frame.mapInArrow(unpickled, from_arrow_schema(schema)))
        table._origin = blocks.flat_map(rows)
        return table


class _Broadcast:
    """Travels as Spark's handle; the driver keeps the value itself."""

    def __init__(self, handle: Any, *kept: Any) -> None:
        self._handle, self._kept = handle, kept

    def __reduce__(self) -> tuple[Any, ...]:
        return _Broadcast, (self._handle,)

    @property
    def value(self) -> Any:
        return self._kept[0] if self._kept else self._handle.value


def _aliased(columns: Columns, build: Callable[[Expr], Column]) -> list[Column]:
    return [build(e).alias(name) for name, e in columns.items()]


def _tables(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    return (pa.Table.from_batches([batch]) for batch in batches)


def _pickled(
    frame: DataFrame, make: Callable[[Iterable[pa.RecordBatch]], Iterable[Any]]
) -> DataFrame:
    """A row for each object made of a partition's batches: the way from Arrow to an RDD."""

    def rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        settle()
        for made in make(batches):
            yield pa.record_batch({"part": pa.array([pickle.dumps(made)], pa.binary())})

    return frame.mapInArrow(rows, "part binary")


def _whole_keys(batches: Iterable[pa.RecordBatch], key: str) -> Iterator[pa.Table]:
    """Batches sorted by `key`, gathered into tables that do not share a key."""
    held: list[pa.RecordBatch] = []
    for batch in batches:
        if sum(map(len, held)) + len(batch) > BLOCK_ROWS and held:
            keys = batch[key].to_numpy(zero_copy_only=False)
            continuing = int((keys == held[-1][key][-1].as_py()).sum())
            if continuing < len(batch):
                yield pa.Table.from_batches([*held, batch.slice(0, continuing)])
                held, batch = [], batch.slice(continuing)
        if len(batch):
            held.append(batch)
    if held:
        yield pa.Table.from_batches(held)
