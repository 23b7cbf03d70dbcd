"""The trust-region optimiser against SciPy, and fits that share rounds."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize
from scipy.special import expit, log_expit

from glam_spark.engine.blocks import MemoryBlocks
from glam_spark.engine.rounds import ask, drive, together
from glam_spark.models.likelihood.newton import Box, Optimiser, Point, maximise, propose, settle

# A function gives its value, its gradient and minus its Hessian.


def optimised(function, start, box=None, limit=300, radius=1.0):
    """The finished optimiser, and every point that it asked for."""
    box = box or Box(np.full(len(start), -np.inf), np.full(len(start), np.inf))
    asked = []

    def point(x):
        asked.append(x)
        found = function(x)
        return found and Point(x, *found, np.eye(len(x)))

    def objective(x):
        yield []
        return point(x)

    state = Optimiser(point(box.clip(np.array(start, float))), limit)
    for steps in (maximise(objective, state, box, radius), settle(objective, state, box)):
        list(steps)
    return state, np.array(asked)


def random_box(rng, size):
    """Each parameter is free, bounded on one side or on both, or fixed."""
    lower, upper = np.sort(rng.normal(0, 1.5, (2, size)), axis=0)
    kind = rng.integers(5, size=size)
    return Box(
        np.where(kind < 2, -np.inf, lower),
        np.select([(kind == 0) | (kind == 2), kind == 4], [np.inf, lower], upper),
    )


def scipy_maximum(function, start, box):
    def loss(x):
        value, gradient, _ = function(x)
        return -value, -gradient

    bounds = optimize.Bounds(*box)
    return optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-15)


def quadratic(rng, size):
    root, top = rng.normal(size=(size, size)), rng.normal(0, 3, size)
    a = root @ root.T + 0.01 * np.eye(size)
    return lambda x: (-(x - top) @ a @ (x - top) / 2, a @ (top - x), a)


def logistic(rng, size):
    z = rng.normal(size=(60, size)) @ rng.normal(size=(size, size))

    def function(x):
        p = expit(-z @ x)
        information = (z.T * p * (1 - p)) @ z + 0.01 * np.eye(size)
        return log_expit(z @ x).sum() - 0.005 * x @ x, p @ z - 0.01 * x, information

    return function


def waves(rng, size):
    z, phase = rng.normal(size=(8, size)), rng.uniform(0, 6, 8)

    def function(x):
        height = np.cos(z @ x + phase)
        gradient = -np.sin(z @ x + phase) @ z - 0.2 * x
        return height.sum() - 0.1 * x @ x, gradient, (z.T * height) @ z + 0.2 * np.eye(size)

    return function


def rosenbrock(rng, size):
    return lambda x: (-optimize.rosen(x), -optimize.rosen_der(x), optimize.rosen_hess(x))


@pytest.mark.parametrize("family", [quadratic, logistic, waves, rosenbrock])
def test_scipy_cannot_better_the_maximum_in_a_random_box(family):
    for seed in range(30):
        rng, size = np.random.default_rng(seed), 2 + seed % 6
        function, box = family(rng, size), random_box(rng, size)
        start = box.clip(rng.normal(0, 2, size))
        found, asked = optimised(function, start, box, radius=10 ** rng.uniform(-2, 2))
        assert found.converged and found.runaway is None, seed
        assert (box.lower <= asked).all() and (asked <= box.upper).all(), seed
        assert found.passes == len(asked), seed
        assert (np.diff([value for _, _, value in found.trace]) >= 0).all(), seed
        # Where there are several maxima, SciPy starts beside the one that was found.
        near = box.clip(found.point.x + rng.normal(0, 1e-3, size))
        best = scipy_maximum(function, start if family in (quadratic, logistic) else near, box)
        assert found.point.value >= -best.fun - 1e-8 * (1 + abs(best.fun)), seed
        assert found.point.x == approx(best.x, rel=1e-4, abs=1e-3), seed


def test_a_quadratic_takes_one_step():
    function = quadratic(np.random.default_rng(0), 5)
    found, asked = optimised(function, np.zeros(5), radius=1e3)
    assert function(asked[1])[1] == approx(np.zeros(5), abs=1e-9)
    assert found.converged and found.passes <= 4  # start, step, probe, polish


def test_it_leaves_the_side_of_a_saddle():
    def wells(x):
        a, b = x
        gradient = np.array([-2 * a, 4 * b * (1 - b**2)])
        return -(a**2) - (b**2 - 1) ** 2, gradient, np.diag([2, 12 * b**2 - 4])

    found, _ = optimised(wells, [1, 1e-4])
    assert found.converged and found.point.x == approx([0, 1], abs=1e-8)


@pytest.mark.parametrize("beyond", [None, (np.nan, np.zeros(1), np.eye(1))])
def test_it_steps_back_from_where_there_is_no_likelihood(beyond):
    def function(x):
        return (np.log(x[0]) - x[0], 1 / x - 1, np.diag(x**-2)) if x[0] > 0 else beyond

    found, asked = optimised(function, [20], radius=100)
    assert asked.min() < 0
    assert found.converged and found.point.x == approx([1])


def test_it_stops_at_the_limit_of_passes():
    found, asked = optimised(rosenbrock(None, 2), [-1.2, 1], limit=5)
    assert (found.converged, found.passes, len(asked)) == (False, 5, 5)


def test_an_endless_rise_is_found_unless_a_bound_ends_it():
    def ramp(x):
        p = expit(-x[0])
        gradient = np.array([p, 2 * (1 - x[1])])
        return log_expit(x[0]) - (x[1] - 1) ** 2, gradient, np.diag([p * (1 - p), 2])

    found, _ = optimised(ramp, [0, 0])
    assert found.runaway == approx([1, 0], abs=1e-6)
    found, _ = optimised(ramp, [0, 0], Box(np.full(2, -np.inf), np.array([40, np.inf])))
    assert found.runaway is None and found.point.x == approx([40, 1])


def moments(first, count):
    """A fit of `count` rounds, each with a question of its own."""
    found = []
    for power in range(first, first + count):
        found.append((yield from ask(lambda block, power=power: block**power)))
    return found


def test_fits_together_take_as_many_rounds_as_the_longest():
    rounds = []
    inner = together([moments(2, 2), moments(3, 1)])
    fits = together([moments(1, 1), inner, moments(0, 0), moments(0, 4)])
    found = drive(MemoryBlocks([1, 2, 3]), fits, rounds.append)
    assert found == [[6], [[14, 36], [36]], [], [3, 6, 14, 36]]
    assert rounds == [4, 2, 1, 1]
    assert drive(MemoryBlocks([1]), together([]), rounds.append) == []
    assert len(rounds) == 4


def test_a_step_is_finite_where_the_likelihood_is_sharply_convex():
    point = Point(np.zeros(2), 0.0, np.ones(2), np.diag([-1e9, 1.0]), np.eye(2))
    step = propose(point, Box(np.full(2, -np.inf), np.full(2, np.inf)), 2.0)
    assert step.gain > 0 and step.length == pytest.approx(2, rel=0.06)
