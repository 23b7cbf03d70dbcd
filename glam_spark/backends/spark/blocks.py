"""Map-and-sum on an RDD of blocks."""

import operator
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any

from pyspark import RDD, StorageLevel

from glam_spark.backends.spark.worker import settle
from glam_spark.engine.blocks import B, Blocks, C, S

_TREE_ABOVE = 64  # with more partitions than this, sums are added in a tree, not by the driver
_LONGEST_LINEAGE = 50  # updates; Spark serialises lineage recursively


class SparkBlocks(Blocks[B]):
    def __init__(self, rdd: "RDD[B]") -> None:
        self.rdd = rdd
        self._states: list[RDD[B]] = []  # the original blocks, then each update of them
        self._updates: list[Callable[[B], B]] = []

    @property
    def width(self) -> int:
        return self.rdd.getNumPartitions()

    def sum(self, function: Callable[[B], S]) -> S | None:
        def add(a: Any, b: Any) -> Any:
            return b if a is None else a if b is None else operator.add(a, b)

        def partition_sum(blocks: Iterable[B]) -> Iterator[Any]:
            settle()
            yield reduce(add, map(function, blocks), None)

        sums = self.rdd.mapPartitions(partition_sum)
        if self.rdd.getNumPartitions() > _TREE_ABOVE:
            return sums.treeAggregate(None, add, add)
        return reduce(add, sums.collect(), None)

    def flat_map(self, function: Callable[[B], Iterable[C]]) -> "SparkBlocks[C]":
        return SparkBlocks(self.rdd.flatMap(function))

    def group(self: "SparkBlocks[tuple[Any, C]]") -> "SparkBlocks[tuple[Any, list[C]]]":
        return SparkBlocks(self.rdd.groupByKey(self.rdd.getNumPartitions()).mapValues(list))

    def union(self, other: Blocks[B]) -> "SparkBlocks[B]":
        assert isinstance(other, SparkBlocks)
        return SparkBlocks(self.rdd.union(other.rdd))

    def cache(self) -> "SparkBlocks[B]":
        self.rdd.persist(StorageLevel.MEMORY_AND_DISK)
        return self

    def update(self, function: Callable[[B], B]) -> "SparkBlocks[B]":
        states, updates = self._states or [self.rdd], [*self._updates, function]
        if len(updates) % _LONGEST_LINEAGE:
            rdd = self.rdd.map(function)
        else:
            rdd = states[0].map(lambda block: reduce(lambda b, step: step(b), updates, block))
        if len(states) > 2:
            states[-2].unpersist()  # the last state stays until the next is made from it
        updated = SparkBlocks(rdd).cache()
        updated._states, updated._updates = [*states, rdd], updates
        return updated

    def release(self) -> None:
        for rdd in self._states[1:][-2:] or [self.rdd]:
            rdd.unpersist()
