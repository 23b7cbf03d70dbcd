"""Tables on Spark, in the DataFrame API."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from glam_spark.backends.embedded import at_hand
from glam_spark.backends.spark.blocks import SparkBlocks
from glam_spark.backends.spark.expr import compiler, named
from glam_spark.backends.spark.numbering import numbered
from glam_spark.backends.spark.schemas import arrow_schema, spark_schema
from glam_spark.backends.spark.settings import moved, partitions_of, users_session
from glam_spark.backends.spark.worker import settle
from glam_spark.engine import batches
from glam_spark.engine.arrow_expr import can_evaluate
from glam_spark.engine.blocks import B, Blocks
from glam_spark.engine.expr import Expr, expanded_size, parts_of
from glam_spark.engine.table import Columns, Table, Totals

if TYPE_CHECKING:
    from glam_spark.backends.spark.engine import SparkEngine

_TOTALS = {"sum": F.sum, "min": F.min, "max": F.max}
_MOST_COMPILED = 600  # operations in one step
_MOST_EXPANDED = 2_000  # the same with their repeats, since Spark plans a shared part at each use
_MOST_FETCHED = 128 << 20  # bytes


class SparkTable(Table):
    """A table that is a Spark DataFrame.

    If it was made from blocks, `origin` holds the same rows in Python's workers, where they can be
    read without passing through Java.
    """

    def __init__(
        self, frame: DataFrame, origin: Blocks[pa.Table] | None = None, from_files: bool = False
    ) -> None:
        self.frame, self._origin, self._from_files = frame, origin, from_files

    @property
    def engine(self) -> "SparkEngine":
        from glam_spark.backends.spark.engine import SparkEngine  # it imports this module

        return SparkEngine(self.frame.sparkSession)

    def _with(self, frame: DataFrame) -> Self:
        return type(self)(frame, from_files=self._from_files)

    @cached_property
    def schema(self) -> pa.Schema:
        return arrow_schema(self.frame.schema)

    def select(self, columns: Columns) -> Self:
        return self._with(self.frame.select(*_aliased(columns, compiler())))

    def computed(self, columns: Columns) -> Self:
        """Select columns, by Arrow if they have more operations than Spark compiles quickly."""
        parts = parts_of(columns.values())
        names = sorted(e.value for e in parts if e.op == "column")
        types = [self.schema.field(name).type for name in names]
        is_plain = all(pa.types.is_primitive(kind) or pa.types.is_string(kind) for kind in types)
        is_small = (
            len(parts) <= _MOST_COMPILED and expanded_size(columns.values()) <= _MOST_EXPANDED
        )
        if is_small or not is_plain or not can_evaluate(columns.values()):
            return self.select(columns)
        empty = at_hand.stack(pa.schema(zip(names, types, strict=True)).empty_table(), [columns])

        def evaluate(rows: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in rows:
                read = pa.table(batch.columns, names)
                yield from at_hand.stack(read, [columns]).cast(empty.schema).to_batches()

        read = self.frame.select(*(named(name).alias(f"c{i}") for i, name in enumerate(names)))
        return type(self)(read.mapInArrow(evaluate, spark_schema(empty.schema)))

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
        return self._with(
            self.frame.withColumn(name, F.input_file_name() if self._from_files else F.lit(""))
        )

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
        return moved(self.frame, users_session(self.frame.sparkSession))

    def count(self) -> int:
        return self.frame.count()

    def at_hand_if_small(self) -> Table:
        """Fetch rows that Python's workers hold, unless a partition exceeds its share of bytes."""
        if not isinstance(self._origin, SparkBlocks):
            return self
        share = _MOST_FETCHED // max(self._origin.width, 1)

        def within_share(parts: Iterable[pa.Table]) -> list[pa.Table | None]:
            held: list[pa.Table | None] = []
            size = 0
            for part in parts:
                held.append(part)
                if (size := size + part.nbytes) > share:
                    return [None]
            return held

        parts = self._origin.rdd.mapPartitions(within_share).collect()
        cast = [part.cast(self.schema) for part in parts if part is not None]
        if len(cast) < len(parts):
            return self
        return self.engine.at_hand(pa.concat_tables([self.schema.empty_table(), *cast]))

    def cache(self) -> Self:
        return self._with(self.frame.persist())

    def release(self) -> None:
        self.frame.unpersist()

    def blocks(self, key: str, pack: Callable[[pa.Table], B], width: int = 1) -> Blocks[B]:
        def packed(rows: Iterable[pa.RecordBatch]) -> Iterator[B]:
            for table in batches.gather_keys(rows, key, batches.BLOCK_ROWS // width):
                yield from map(pack, batches.cut_between_keys(table, key, width))

        partitions = partitions_of(self.frame.sparkSession)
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
    """Return a frame with a row for each object that `make` builds from a partition's batches.

    The objects are pickled. This is how Arrow data gets into an RDD.
    """

    def pickled(rows: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        settle()
        for made in make(rows):
            yield pa.record_batch({"part": pa.array([pickle.dumps(made)], pa.binary())})

    return frame.mapInArrow(pickled, "part binary")
