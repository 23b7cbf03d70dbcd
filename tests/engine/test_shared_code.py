"""What both engines share: batches, draws and compiled kernels."""

import importlib
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pytest

from glam_spark.engine.batches import cut_between_keys, gather_keys
from glam_spark.engine.hashing import hash_text, uniform


@pytest.mark.parametrize("seed", range(5))
def test_blocks_never_split_a_key(seed, monkeypatch):
    monkeypatch.setattr("glam_spark.engine.batches.BLOCK_ROWS", 10)
    rng = np.random.default_rng(seed)
    table = pa.table({"key": np.repeat(np.arange(30), rng.integers(1, 15, 30)).astype(str)})
    for parts in (cut_between_keys(table, "key", 1), gather_keys(table.to_batches(4), "key", 10)):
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
