"""Kernels compile once, say so, and mean what they would under Numba's usual compiler."""

import gc
import logging
import os
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
import pytest

import glam_spark
from glam_spark.engine import jit, quick_compiler
from glam_spark.engine.cases import Design
from glam_spark.models.glam.guess import _guess
from glam_spark.models.glam.kernel import project
from glam_spark.models.glam.projection import NEAREST, Constraints, Observed, solve_block

ONCE = "INFO glam_spark.engine.jit compiling kernels for this machine; this happens once"
TINY = """
from glam_spark.engine.jit import inline, kernel

@inline
def add(a, b):
    return a + b

@kernel
def twice(x):
    return add(x, x)

@kernel
def successor(x):
    return add(x, 1)
"""
LOGGING = """
import gc
import logging
logging.basicConfig(format="%(levelname)s %(name)s %(message)s")
logging.getLogger("glam_spark").setLevel(logging.DEBUG)
"""
CALLS = """
from concurrent.futures import ThreadPoolExecutor
import tiny
with ThreadPoolExecutor(4) as pool:
    assert list(pool.map(lambda f: f(21), [tiny.twice, tiny.successor] * 2)) == [42, 22] * 2
"""


def logged(source, script=CALLS, **environment):
    """Run a script in a new process that can import from `source`; return the lines it logs."""
    path = os.pathsep.join([str(source), str(Path(glam_spark.__file__).parents[1])])
    run = subprocess.run(
        [sys.executable, "-B", "-c", LOGGING + script],
        env=os.environ | {"PYTHONPATH": path} | {k: str(v) for k, v in environment.items()},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    return run.stderr.splitlines()


def test_compiling_is_announced_once_and_loading_is_not(tmp_path):
    (tmp_path / "tiny.py").write_text(TINY)
    cache = tmp_path / "cache"
    assert logged(tmp_path, "import tiny", NUMBA_CACHE_DIR=cache) == []
    assert logged(tmp_path, NUMBA_CACHE_DIR=cache) == [ONCE]
    assert logged(tmp_path, NUMBA_CACHE_DIR=cache) == []


def test_a_driver_announces_what_its_workers_will_compile(tmp_path):
    (tmp_path / "tiny.py").write_text(TINY)
    script = "import tiny, glam_spark.engine.jit as jit; jit.announce_unless_cached(tiny)"
    assert logged(tmp_path, script, NUMBA_CACHE_DIR=tmp_path / "cache") == [ONCE]
    logged(tmp_path, NUMBA_CACHE_DIR=tmp_path / "cache")
    assert logged(tmp_path, script, NUMBA_CACHE_DIR=tmp_path / "cache") == []


def test_without_a_cache_the_notice_says_how_to_give_one(tmp_path):
    (tmp_path / "tiny.py").write_text(TINY)
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # not even root can make a folder where there is a file
    folders = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), blocked)
    (line,) = logged(tmp_path, **folders)
    assert "set NUMBA_CACHE_DIR" in line
    assert "once" not in line


def test_zipped_kernels_name_the_variable_that_places_their_cache(tmp_path):
    archive = tmp_path / "code.zip"
    with zipfile.ZipFile(archive, "w") as code:
        code.writestr("tiny.py", TINY)
    (line,) = logged(archive, GLAM_SPARK_CACHE=archive)
    assert "set GLAM_SPARK_CACHE" in line
    assert logged(archive, GLAM_SPARK_CACHE=tmp_path / "cache") == [ONCE]
    assert logged(archive, GLAM_SPARK_CACHE=tmp_path / "cache") == []


@pytest.fixture
def log(tmp_path, monkeypatch, caplog):
    """The compiler's log, with an empty cache so that a test's kernels are really compiled."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    caplog.set_level(logging.DEBUG, quick_compiler.__name__)
    return caplog


def shuffle(cube, small, flags, strided, steps):
    """Index in each way that the quick compiler either shortens or must leave to Numba."""
    while steps:
        steps -= 1
        cube[steps, -1, np.uint64(2)] += cube[-2, np.int32(-3), steps] * strided[steps, -1]
        small[-steps] = cube[1][2, 3] / 4
        flags[steps] = not flags[-1]
    cube[0, 0] = small[np.uint8(1)]
    return cube[1, 2, -1]


@pytest.mark.parametrize("broken", [None, "_helper_library", "_kernel_library", "_pipeline"])
def test_kernels_agree_with_python_even_if_numba_s_internals_change(log, monkeypatch, broken):
    if broken:
        monkeypatch.setattr(quick_compiler, broken, lambda: object)
    helper = jit.inline(compact=True)(shuffle)

    def outer(cube, small, flags, strided):
        return helper(cube, small, flags, strided, 2)

    def arrays():
        numbers = np.arange(24.0)
        strided = numbers.reshape(4, 6)[:, ::2]
        return numbers.reshape(2, 3, 4) + 1, np.zeros(3, np.int32), np.zeros(3, bool), strided

    found, expected = arrays(), arrays()
    assert jit.kernel(outer)(*found) == shuffle(*expected, 2)
    np.testing.assert_equal(found, expected)
    assert ("usual compiler" in log.text) == bool(broken)
    assert gc.isenabled()


def test_an_untested_release_of_numba_compiles_in_its_own_way(log, monkeypatch):
    monkeypatch.setattr(numba, "__version__", "0.99.0")
    monkeypatch.setattr(quick_compiler, "_pipeline", lambda: pytest.fail("private parts were used"))
    helper = jit.inline(lambda x: x + 1)
    assert jit.kernel(lambda x: helper(x))(1.0) == 2


def test_a_helper_s_mistake_is_reported_as_a_typing_error(log):
    helper = jit.inline(lambda x: x.missing)
    with pytest.raises(numba.TypingError, match="missing"):
        jit.kernel(lambda x: helper(x))(1.0)
    assert "usual compiler" not in log.text


def test_read_only_and_strided_blocks_need_no_second_compiling():
    rng, design = np.random.default_rng(0), Design.of({"a": ["time"], "b": ["time", "own"]})
    log_shares = np.log(rng.dirichlet(np.ones(2), 6))
    block = Observed(
        design, rng.random((6, 3)), log_shares, rng.random(6), np.ones(6), np.empty((6, 0))
    )
    constraints = Constraints(np.full(2, -np.inf), np.full(2, np.inf), 0.1, 0.001, "kernel")
    priors = rng.normal(size=(2, 2))
    expected, _ = solve_block(block, constraints, priors, NEAREST)
    signatures = project.signatures, _guess.signatures

    def read_only(array):
        return np.broadcast_to(array, array.shape)

    def strided(array):
        return np.repeat(array, 2, axis=-1)[..., ::2]

    for change in (read_only, strided, np.asfortranarray):
        arrays = {name: change(getattr(block, name)) for name in ("values", "log_shares", "weight")}
        found, _ = solve_block(replace(block, **arrays), constraints, change(priors), NEAREST)
        np.testing.assert_array_equal(found.tastes, expected.tastes)
    assert (project.signatures, _guess.signatures) == signatures
