"""The kernel of nested and mixed logits, against direct formulas and finite differences."""

import re

import numba
import numpy as np
import pyarrow as pa
import pytest
from pytest import approx
from scipy import stats

from glam_spark.engine.cases import Cases, Design, condition_label
from glam_spark.models import vectorised
from glam_spark.models.extended_logit import draws, kernel
from glam_spark.models.extended_logit.evaluation import Likelihood
from glam_spark.models.extended_logit.sample import pack
from glam_spark.models.extended_logit.structure import Structure
from glam_spark.models.logit.sample import Sampling
from glam_spark.study.choice_sections import Logit

DESIGN = Design.of(
    {"a": ["time", "cost"], **{name: ["time", "cost", f"asc_{name}"] for name in "bcd"}, "e": []}
)
CROSSED = {
    "x": ["a", "b", "c"],
    "y": ["a", "c", "d"],
    "z": {"alternatives": ["a", "c"], "coefficient": "x", "allocations": {"c": 0.2}},
}
SCALES = {"one": "g == 1", "two": "g == 2"}
RANDOM = {"time": "normal", "cost": "negative_lognormal", "asc_b": "uniform", "asc_c": "triangular"}
PAYING = {"cost": "cost", "parameters": ["time", "asc_d"]}
SECTIONS = {
    "nested": {"nests": {"x": ["a", "b"], "y": ["c", "d"]}},
    "deep": {"nests": {"y": ["x", "c"], "x": ["a", "b"], "z": ["x", "d"]}},
    "crossed": {"nests": CROSSED},
    "scaled": {"scales": SCALES, "willingness_to_pay": PAYING},
    "mixed": {"random": RANDOM},
    "correlated": {"random": RANDOM, "correlated": True, "willingness_to_pay": PAYING},
    "everything": {
        "nests": CROSSED,
        "scales": SCALES,
        "random": RANDOM,
        "willingness_to_pay": "cost",
    },
}


def block_of(structure, count=300):
    rng = np.random.default_rng(0)
    available = rng.uniform(size=(count, 5)) < 0.7
    available[np.arange(count), rng.integers(4, size=count)] = available[:, 4] = True
    values = rng.normal(size=(count, len(DESIGN.parameter))) * available[:, DESIGN.alternative]
    values *= rng.uniform(size=values.shape) < 0.8
    group, none = rng.integers(3, size=count), np.empty((count, 0))
    labels = {"market": list(map(str, range(count))), "panel": [str(n // 3) for n in range(count)]}
    labels |= {condition_label(f"g == {g}"): 1.0 * (group == g) for g in (1, 2)}
    counts = rng.multinomial(2, available / available.sum(axis=1, keepdims=True)) * 1.0
    ones = np.ones(count)
    cases = Cases(
        DESIGN,
        pa.table(labels),
        values,
        available,
        counts,
        none,
        ones < 0,
        ones,
        ones,
        none,
        none,
        none,
    )
    return pack(structure, Sampling(np.ones(5), False, False, seed=0), cases)


def point_of(structure):
    x, layout = np.random.default_rng(1).uniform(0.3, 0.9, len(structure)), structure.layout
    x[layout.locations] -= 0.8
    x[layout.nests] = structure.nests.box.clip(x[layout.nests])
    return x


@pytest.mark.parametrize("name", SECTIONS)
def test_derivatives_match_finite_differences(name):
    structure = Structure.of(Logit(**SECTIONS[name]), DESIGN)
    likelihood, block, x = Likelihood.of(structure, 300), block_of(structure), point_of(structure)
    free = np.ones(len(x), bool)
    free[structure.layout.nests] = structure.nests.box.free
    found, steps = likelihood.derivatives(x, block), 1e-5 * np.eye(len(x))[free]
    ends = [[likelihood.derivatives(x + side * h, block) for side in (1, -1)] for h in steps]
    assert found.value == approx(likelihood.value(x, block), rel=1e-14)
    assert found.gradient[free] == approx(
        [(a.value - b.value) / 2e-5 for a, b in ends], rel=1e-6, abs=1e-5
    )
    slopes = np.array([(a.gradient - b.gradient)[free] / 2e-5 for a, b in ends])
    assert found.hessian[free][:, free] == approx(slopes, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize(
    ("shape", "truth"),
    [
        (draws.NORMAL, stats.norm()),
        (draws.UNIFORM, stats.uniform(-1, 2)),
        (draws.TRIANGULAR, stats.triang(0.5, -1, 2)),
    ],
)
def test_draws_have_their_distribution_far_into_the_tails(shape, truth):
    count = 2**18
    (found,) = draws.common_draws(np.array([shape]), count)
    assert np.abs(np.sort(found) - truth.ppf((np.arange(count) + 0.5) / count)).max() < 1e-6


def test_scrambling_keeps_sobols_balance():
    first, second = (draws.common_draws(np.full(2, draws.UNIFORM), 256) + 1) / 2
    for rows in (1, 2, 16, 64, 256):
        assert (np.histogram2d(first, second, [rows, 256 // rows], [(0, 1)] * 2)[0] == 1).all()


def exponentials(rows, points):
    kernel.softmax_columns(rows[2:], rows[0], rows[1], len(points))


def normal_draws(rows, points):
    draws.draw(points, 1, draws.NORMAL, 1, rows[0], rows[1], len(points))


@pytest.mark.parametrize(
    ("loops", "series"),
    [
        (exponentials, vectorised._EXP),
        (exponentials, vectorised._ATANH),
        (normal_draws, draws._QUANTILE),
    ],
)
def test_the_series_are_summed_in_vector_instructions(loops, series):
    compiled = draws.kernel(loops)
    compiled._cache = numba.core.caching.NullCache()  # cached code cannot be inspected
    compiled(np.zeros((4, 8)), np.zeros(8, np.uint32))
    lines = compiled.inspect_llvm(compiled.signatures[0]).splitlines()
    vectors = "".join(line for line in lines if re.search(r"= f\w+ .*<\d+ x double>", line))
    assert f"{np.float64(abs(series[1][2])).view(np.uint64):X}"[1:] in vectors
