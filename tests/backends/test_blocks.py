"""Both engines keep the promises of the Blocks interface."""

import os
import threading

import numpy as np
import pytest

from glam_spark.backends.embedded.blocks import EmbeddedBlocks
from glam_spark.backends.spark import blocks as spark_blocks
from glam_spark.backends.spark.blocks import SparkBlocks
from glam_spark.engine.blocks import MemoryBlocks


@pytest.fixture(params=["embedded", "spark"])
def numbers(request):
    if request.param == "embedded":
        return EmbeddedBlocks(range(10))
    return SparkBlocks(request.getfixturevalue("spark").sparkContext.parallelize(range(10), 3))


def test_sum_group_and_union(numbers):
    assert numbers.sum(lambda n: n * n) == 285
    assert numbers.flat_map(lambda n: []).sum(lambda n: n) is None
    groups = numbers.union(numbers).map(lambda n: (n % 3, n)).group()
    assert sorted(groups.sum(lambda g: [(g[0], sum(g[1]))])) == [(0, 36), (1, 24), (2, 30)]


def test_several_totals_in_one_round(numbers):
    assert numbers.totals([abs, lambda n: n * n]) == [45, 285]


def test_many_fits_on_one_block_use_every_core(monkeypatch):
    monkeypatch.setattr("glam_spark.engine.blocks.cores", lambda: 3)
    meeting = threading.Barrier(3, timeout=10)  # which breaks unless three run at once
    assert sorted(MemoryBlocks([0]).totals([lambda block: meeting.wait()] * 3)) == [0, 1, 2]


def test_updates_carry_state_past_a_rebased_lineage(numbers, monkeypatch):
    monkeypatch.setattr(spark_blocks, "_LONGEST_LINEAGE", 3)
    expected = np.arange(10)
    for step in range(5):
        numbers = numbers.update(lambda n, step=step: 2 * n + step)
        expected = 2 * expected + step
        assert numbers.sum(lambda n: n) == expected.sum()
    numbers.release()


def test_many_partitions_are_summed_as_a_tree(spark, monkeypatch):
    monkeypatch.setattr(spark_blocks, "_TREE_ABOVE", 2)
    driver = os.getpid()

    class Counted(int):
        """A count of the additions that the driver made."""

        def __add__(self, other):
            return Counted(int(self) + int(other) + (os.getpid() == driver))

    blocks = SparkBlocks(spark.sparkContext.parallelize(range(9), 9))
    assert blocks.sum(lambda n: n) == 36
    assert blocks.sum(lambda n: Counted(0)) <= 2  # and not eight
