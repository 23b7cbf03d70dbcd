"""Each market's QP, against the KKT conditions and against solvers given every pair explicitly."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import osqp
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

from glam_spark.engine.cases import Cases, Design
from glam_spark.models.glam import projection
from glam_spark.models.glam.projection import NEAREST, Constraints, Observed

FLOOR = 0.001
KINDS = ["random", "ragged", "duplicate", "collinear", "exact", "fixed", "scaled", "infeasible"]
SIZES = [(2, 1), (2, 4), (3, 3), (6, 13), (12, 5), (30, 35), (100, 8)]


def solve_block(cases, constraints, *priors):
    return projection.solve_block(Observed.of(constraints.share_floor, cases), constraints, *priors)


def problem(kind, alternatives, parameters, markets, seed=0):
    """Cases, constraints and three priors. Most kinds are feasible by construction."""
    rng = np.random.default_rng([seed, KINDS.index(kind), alternatives, parameters])
    x = rng.normal(size=(markets, alternatives, parameters)) / np.sqrt(parameters)
    available = np.ones((markets, alternatives), bool)
    lower = np.where(rng.random(parameters) < 0.3, -1.0, -np.inf)
    upper = np.where(rng.random(parameters) < 0.3, 1.0, np.inf)
    truth, tolerance = rng.uniform(-1, 1, (markets, parameters)), 0.0 if kind == "exact" else 0.3
    noise = rng.uniform(0, tolerance, available.shape)
    if kind == "ragged":
        available = rng.random(available.shape).argsort(axis=1) < rng.integers(
            2, alternatives + 1, (markets, 1)
        )
    elif kind == "duplicate":
        x, noise = np.round(x * np.sqrt(parameters)) / 4, tolerance * np.round(noise / tolerance)
        x[:, 1::2] = x[:, :-1:2]
    elif kind == "collinear":
        x[:, 2::3] = (x[:, :-2:3] + x[:, 1:-1:3]) / 2
        x[..., -1] = -0.5 * x[..., 0]
    elif kind == "fixed":
        lower[::2] = upper[::2] = truth[:, ::2] = 0.25
    counts = np.exp(np.einsum("tjk,tk->tj", x, truth) + noise)
    if kind == "scaled":
        unit = 10 ** rng.permutation(np.linspace(-3, 4, parameters))
        x, lower, upper = x * unit, lower / unit, upper / unit
    elif kind == "infeasible":
        counts *= rng.lognormal(size=counts.shape) * (rng.random(counts.shape) < 0.7)
        counts[:, 0] += 0.1
        lower[:], upper[:] = -0.3, 0.2
    # Each alternative lacks some terms, as in a real design, unless that would spoil the kind.
    has = rng.random((alternatives, parameters)) < (0.6 if kind == "infeasible" else 1)
    has[0] = True
    design = Design.of({f"a{j}": [f"p{k}" for k in np.flatnonzero(h)] for j, h in enumerate(has)})
    cases = Cases(
        design,
        pa.table({"market": [str(t) for t in range(markets)]}),
        (x * available[..., None])[:, has],
        available,
        counts * available,
        np.zeros((markets, 0)),
        np.zeros(markets, bool),
        rng.random(markets),
        np.ones(markets),
        *np.zeros((3, markets, 0)),
    )
    floor = FLOOR if kind == "infeasible" else 1e-12
    priors = rng.normal(size=(3, parameters))
    return cases, Constraints(lower, upper, tolerance, floor, "kernel"), priors


def inequalities(cases, constraints, market):
    """Eqs. 24-27 as A·taste ≤ b + tolerance·pair."""
    offered = cases.available[market]
    x, counts = cases.design.dense(cases.values[market])[offered], cases.counts[market, offered]
    log = np.log(np.maximum(counts / counts.sum(), constraints.share_floor))
    i, j = np.array(list(permutations(range(len(x)), 2))).T
    unit = np.eye(x.shape[1])
    a = np.vstack([x[i] - x[j], unit, -unit])
    b = np.r_[log[i] - log[j], constraints.upper, -constraints.lower]
    finite = np.isfinite(b)
    return a[finite], b[finite], (np.arange(len(b)) < len(i))[finite].astype(float)


def assert_optimal(cases, constraints, priors, solution):
    """Feasible, and the prior less the taste is a non-negative sum of tight normals."""
    assert ((constraints.lower <= solution.tastes) & (solution.tastes <= constraints.upper)).all()
    pull = priors[solution.cluster] - solution.tastes
    assert_allclose(solution.distance, (pull**2).sum(axis=1), rtol=1e-12)
    for market, taste in enumerate(solution.tastes):
        a, b, pair = inequalities(cases, constraints, market)
        slack = b + solution.tolerance[market] * pair - a @ taste
        assert slack.min() > -1e-8
        tight = np.vstack([a[slack < 1e-7], np.zeros(len(taste))])
        tight /= np.maximum(np.linalg.norm(tight, axis=1, keepdims=True), 1e-300)
        unexplained = optimize.nnls(tight.T, pull[market], maxiter=100_000)[1]
        assert unexplained < 1e-6 * (1 + np.linalg.norm(pull[market]))


def pairwise_osqp(a, b, prior):
    solver = osqp.OSQP(algebra="builtin")
    solver.setup(
        sparse.identity(len(prior), format="csc"),
        -prior,
        sparse.csc_matrix(a),
        np.full(len(b), -np.inf),
        b,
        eps_abs=1e-9,
        eps_rel=1e-9,
        max_iter=min(100_000, 20_000_000 // a.size * 4),
        verbose=False,
    )
    found = solver.solve(raise_error=False)
    return found.x if found.info.status == "solved" else None


@pytest.mark.parametrize("size", SIZES, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_kernel_meets_the_kkt_conditions(kind, size):
    cases, constraints, priors = problem(kind, *size, markets=60 if size[0] < 30 else 8)
    solution, fell_back = solve_block(cases, constraints, priors, np.arange(len(cases)) % 3)
    assert not fell_back.any()
    assert_array_equal(solution.cluster, np.arange(len(cases)) % 3)
    if kind != "infeasible":
        assert_array_equal(solution.tolerance, constraints.tolerance)
    assert_optimal(cases, constraints, priors, solution)


@pytest.mark.parametrize("kind", KINDS)
def test_kernel_matches_osqp_on_all_pairs(kind):
    compared = []
    for size in SIZES:
        cases, constraints, priors = problem(kind, *size, 5 if size[0] < 30 else 1, seed=1)
        solution, fell_back = solve_block(cases, constraints, priors, 0)
        assert not fell_back.any()
        for market, taste in enumerate(solution.tastes):
            a, b, pair = inequalities(cases, constraints, market)
            expected = pairwise_osqp(a, b + solution.tolerance[market] * pair, priors[0])
            compared.append(expected is not None)
            if expected is not None:
                assert_allclose(taste, expected, atol=1e-5)
    # A first-order method stalls on some of the hardest, above all where there is no interior.
    assert np.mean(compared) > (0.4 if kind == "infeasible" else 0.7)


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_infeasible_markets_get_the_least_tolerance(size):
    cases, constraints, priors = problem("infeasible", *size, 12 if size[0] < 30 else 2, seed=2)
    solution, fell_back = solve_block(cases, constraints, priors, NEAREST)
    assert not fell_back.any()
    assert (solution.tolerance > constraints.tolerance).any()
    for market, tolerance in enumerate(solution.tolerance):
        a, b, pair = inequalities(cases, constraints, market)
        least = optimize.linprog(np.eye(size[1] + 1)[-1], np.c_[a, -pair], b, bounds=(None, None))
        assert tolerance == pytest.approx(max(least.fun, constraints.tolerance), abs=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_kernel_needs_no_fallback_in_bulk(kind):
    for size in SIZES:
        cases, constraints, priors = problem(kind, *size, 3000 if size[0] < 30 else 150, seed=3)
        assert not solve_block(cases, constraints, priors, NEAREST)[1].any(), size


@pytest.mark.parametrize("kind", ["random", "ragged", "infeasible"])
def test_nearest_and_rival_are_the_two_best_priors(kind):
    cases, constraints, priors = problem(kind, 6, 7, 100)
    each = [solve_block(cases, constraints, priors, m)[0] for m in range(3)]
    tastes, rows = np.array([s.tastes for s in each]), np.arange(100)
    best, second, _ = np.argsort([s.distance for s in each], axis=0)
    found, _ = solve_block(cases, constraints, priors, NEAREST)
    assert_array_equal(found.cluster, best)
    assert_array_equal(found.rival, second)
    assert_allclose(found.tastes, tastes[best, rows], atol=1e-6)
    assert_allclose(found.rival_tastes, tastes[second, rows], atol=1e-6)


@pytest.mark.parametrize("kind", ["random", "ragged", "collinear", "exact", "fixed"])
def test_curvature_is_the_derivative_of_the_pull(kind):
    cases, constraints, priors = problem(kind, 6, 7, 40)
    solution, _ = solve_block(cases, constraints, priors, NEAREST)
    member = (solution.cluster == np.arange(3)[:, None]).astype(float)
    for k, step in enumerate(1e-6 * np.eye(7)):
        up, down = (
            solve_block(cases, constraints, priors + s, solution.cluster)[0].tastes
            for s in (step, -step)
        )
        assert_allclose(solution.curvature[:, k], member @ (2 * step - up + down) / 2e-6, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_osqp_solver_agrees_with_the_kernel(kind):
    for size in SIZES:
        cases, constraints, priors = problem(kind, *size, markets=5 if size[0] < 30 else 1)
        expected, _ = solve_block(cases, constraints, priors, NEAREST)
        found, fell_back = solve_block(cases, replace(constraints, solver="osqp"), priors, NEAREST)
        assert not fell_back.any()
        assert_allclose(found.distance, expected.distance, rtol=1e-4, atol=1e-8)
        assert_array_equal(found.cluster, expected.cluster)
        assert_allclose(found.tastes, expected.tastes, atol=1e-4)
        assert_allclose(found.tolerance, expected.tolerance, atol=1e-6)
        if kind in ("random", "ragged", "fixed"):
            assert_allclose(found.curvature, expected.curvature, atol=1e-6)


def test_markets_the_kernel_cannot_certify_fall_back_to_osqp(monkeypatch):
    cases, constraints, priors = problem("ragged", 6, 7, 12)
    expected, _ = solve_block(cases, constraints, priors, NEAREST)
    kernel = projection.project

    def give_up_on_some(*arguments):
        kernel(*arguments)
        arguments[-1].distance[::3] = arguments[-1].tastes[::3] = np.nan

    monkeypatch.setattr(projection, "project", give_up_on_some)
    found, fell_back = solve_block(cases, constraints, priors, NEAREST)
    assert_array_equal(fell_back, np.arange(12) % 3 == 0)
    assert_allclose(found.tastes, expected.tastes, atol=1e-7)
    assert_allclose(found.rival_distance, expected.rival_distance, atol=1e-7)


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_what_no_prior_changes_may_be_found_beforehand(size):
    cases, constraints, priors = problem("infeasible", *size, markets=30, seed=3)
    widened = projection.widening(constraints, cases)
    observed = Observed.of(constraints.share_floor, cases, widened)
    found, fell_back = projection.solve_block(observed, constraints, priors, NEAREST)
    expected, _ = solve_block(cases, constraints, priors, NEAREST)
    assert not fell_back.any()
    assert_allclose(found.tolerance, expected.tolerance, atol=1e-9)
    assert_allclose(found.tastes, expected.tastes, atol=1e-6)
    assert_optimal(cases, constraints, priors, found)


def test_a_pinned_taste_is_the_only_feasible_one():
    cases, constraints, _ = problem("infeasible", 100, 8, markets=6, seed=4)
    widened = projection.widening(constraints, cases)
    pinned = np.flatnonzero(~np.isnan(widened[:, 1]))
    assert len(pinned)
    for market in pinned[:2]:
        a, b, pair = inequalities(cases, constraints, market)
        for direction in (1, -1):
            limits = b + widened[market, 0] * pair
            end = optimize.linprog(np.full(8, direction), a, limits, bounds=(None, None)).x
            assert_allclose(end, widened[market, 1:], atol=1e-5)
