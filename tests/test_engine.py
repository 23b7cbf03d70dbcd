"""Both engines keep the promises of the Table and Blocks interfaces."""

import importlib
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pytest

from glam_spark.engine import spark_blocks, spark_table
from glam_spark.engine.arrow_table import split
from glam_spark.engine.blocks import MemoryBlocks
from glam_spark.engine.hashing import hash_text, uniform
from glam_spark.engine.spark_blocks import SparkBlocks


@pytest.fixture(params=["memory", "spark"])
def numbers(request):
    if request.param == "memory":
        return MemoryBlocks(range(10))
    return SparkBlocks(request.getfixturevalue("spark").sparkContext.parallelize(range(10), 3))


def test_sum_group_and_union(numbers):
    assert numbers.sum(lambda n: n * n) == 285
    assert numbers.flat_map(lambda n: []).sum(lambda n: n) is None
    groups = numbers.union(numbers).map(lambda n: (n % 3, n)).group()
    assert sorted(groups.sum(lambda g: [(g[0], sum(g[1]))])) == [(0, 36), (1, 24), (2, 30)]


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
    assert SparkBlocks(spark.sparkContext.parallelize(range(5), 9)).sum(lambda n: n) == 10


@pytest.mark.parametrize("seed", range(5))
def test_blocks_never_split_a_key(seed, monkeypatch):
    monkeypatch.setattr(spark_table, "BLOCK_ROWS", 10)
    monkeypatch.setattr("glam_spark.engine.arrow_table.BLOCK_ROWS", 10)
    rng = np.random.default_rng(seed)
    table = pa.table({"key": np.repeat(np.arange(30), rng.integers(1, 15, 30)).astype(str)})
    shuffled = table.take(rng.permutation(len(table)))
    for parts in (split(shuffled, "key"), spark_table._whole_keys(table.to_batches(4), "key")):
        parts = list(parts)
        assert len(parts) > 5
        assert sum(map(len, parts)) == len(table)
        assert sum(len(part["key"].unique()) for part in parts) == 30


def test_draws_are_uniform_and_independent():
    hashed = hash_text(pa.array([f"market {i}" for i in range(20_000)]))
    draws = np.array([uniform(hashed, *key) for key in ((0, 0), (0, 1), (1, 0))])
    assert np.abs(np.sort(draws) - np.linspace(0, 1, 20_000)).max() < 0.015
    assert np.abs(np.corrcoef(draws) - np.eye(3)).max() < 0.03


def test_a_kernel_compiles_where_its_cache_cannot_be_written(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "code.whl", "w") as wheel:
        wheel.writestr(
            "zipped.py",
            "from glam_spark.engine.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n",
        )
    monkeypatch.syspath_prepend(tmp_path / "code.whl")
    assert importlib.import_module("zipped").twice(21) == 42
    del sys.modules["zipped"]
