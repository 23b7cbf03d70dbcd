"""Guesses only save time: right, wrong or absent, they leave the kernel's answer the same."""

import numpy as np
import pytest

from glam_spark.engine.cases import Design
from glam_spark.models.glam.guess import guess
from glam_spark.models.glam.kernel import Problem, Scratch, Solution, project


@pytest.mark.parametrize("alternatives", [2, 3, 6, 12])
@pytest.mark.parametrize("nearest", [False, True])
def test_guesses_change_nothing(alternatives, nearest):
    rng, markets = np.random.default_rng(alternatives), 300
    design = Design.of({str(j): ["time", "cost", f"own{j}"] for j in range(alternatives)})
    parameters = len(design.parameters)
    values = rng.uniform(0.5, 1.5, (markets, 3 * alternatives))
    log_shares = np.log(rng.dirichlet(np.ones(alternatives), markets))
    log_shares[:, 2:][rng.random((markets, alternatives - 2)) < 0.2] = np.nan
    upper = np.r_[0.0, 0.0, np.full(alternatives, np.inf)]
    problem = Problem(
        design.start, design.parameter, values, log_shares, np.full(parameters, -np.inf), upper, 0.1
    )
    priors = np.minimum(rng.normal(size=(3, parameters)), upper - 0.3)
    cluster = np.full(markets, -1) if nearest else rng.integers(3, size=markets)

    def solve(guesses):
        out = Solution.empty(markets, 3, parameters)
        project(problem, priors, cluster, guesses, Scratch.empty(alternatives, parameters), out)
        return out

    guesses = guess(problem, priors, cluster)
    expected = solve(guesses[:0])
    noise = rng.normal(size=guesses.shape)
    for given in (guesses, guesses + 1e-6 * noise, noise, -guesses, guesses * np.nan, 0 * guesses):
        found = solve(given)
        np.testing.assert_allclose(found.tastes, expected.tastes, atol=1e-9)
        np.testing.assert_allclose(found.curvature, expected.curvature, atol=1e-7)

    chosen = guesses[expected.cluster if nearest else 0, np.arange(markets)]
    implied = priors[expected.cluster] - np.einsum("tj,tjk->tk", chosen, design.dense(values))
    assert (np.abs(np.minimum(implied, upper) - expected.tastes).max(axis=1) < 1e-9).mean() > 0.5
