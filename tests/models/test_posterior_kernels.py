"""The posterior's kernels, against solvers, quadrature and finite differences."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize
from scipy.special import log_softmax, logsumexp, softmax, xlogy

from glam_spark.engine.cases import Design
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior.counts import Counts
from glam_spark.models.posterior.integration import evidence, points, spread_over
from glam_spark.models.posterior.likelihood import Layout, scores
from glam_spark.models.posterior.mode import modes


def block(x, counts):
    """From terms [market, alternative, parameter]."""
    design = Design.of({str(j): [str(k) for k in range(x.shape[2])] for j in range(x.shape[1])})
    return Counts(design.start, design.parameter, x.reshape(len(x), -1), counts, np.zeros(len(x)))


def one_market(seed, parameters):
    rng = np.random.default_rng(seed)
    x, counts = rng.normal(size=(4, parameters)), rng.multinomial(40, [0.7, 0.3, 0, 0]) * 1.0
    counts[3] = np.nan
    return block(
        x[None], counts[None]
    ), lambda taste: counts[:3] @ log_softmax(x[:3] @ taste, axis=0)


def covariance(seed, size):
    root = np.random.default_rng(seed).normal(size=(size, 2 * size))
    return root @ root.T / (4 * size)


@pytest.mark.parametrize("parameters", [1, 5, 14, 15, 60])
def test_the_points_have_no_mean_and_unit_covariance(parameters):
    drawn = points(parameters)
    assert drawn.sum(axis=1) == pytest.approx(0, abs=1e-12)
    assert np.cov(drawn, bias=True) == pytest.approx(np.eye(parameters).squeeze())


@pytest.mark.parametrize("seed", range(5))
def test_the_bound_and_the_moments_are_near_those_of_quadrature(seed):
    (data, likelihood), axis = one_market(seed, 2), np.linspace(-7, 7, 351)
    mean, prior = np.array([0.3, -0.2]), covariance(seed, 2)
    z, counts = np.stack(np.meshgrid(axis, axis)).reshape(2, -1), data.counts[0, :3]
    tastes = mean[:, None] + np.linalg.cholesky(prior) @ z
    density = likelihood(tastes) - (z**2).sum(axis=0) / 2
    exact = logsumexp(density) + np.log(0.04**2 / (2 * np.pi)) - xlogy(counts, counts / 40).sum()
    ((bound, pull, explained),) = evidence(data, np.ones(1), mean[None], prior[None])
    assert bound[0] == pytest.approx(exact, abs=0.03)
    assert mean + prior @ pull[0] == pytest.approx(tastes @ softmax(density), abs=0.01)
    spread = np.cov(tastes, aweights=softmax(density), bias=True)
    assert prior - prior @ explained[0] @ prior == pytest.approx(spread, abs=0.05 * spread.max())


@pytest.mark.parametrize("shape", [(3, 6), (12, 3)])
@pytest.mark.parametrize("trips", [1, 100, 10_000_000])
def test_every_posterior_meets_the_variational_conditions(shape, trips):
    rng, count, size = np.random.default_rng(trips), 2000, shape[1]
    x, prior = rng.normal(size=(count, *shape)), covariance(0, size)
    truth = rng.multivariate_normal(np.zeros(size), prior, count)
    counts = rng.multinomial(trips, softmax(np.einsum("tjk,tk->tj", x, truth), axis=1)) * 1.0
    data, free = block(x, counts), Box(np.full(size, -np.inf), np.full(size, np.inf))
    ((_, pull, explained),) = evidence(data, np.ones(1), np.zeros((1, size)), prior[None])
    posterior = prior - prior @ explained @ prior
    shares = softmax(x @ spread_over(data, pull @ prior, posterior, points(size), free), axis=1)
    gradient = np.einsum("tj,tjk->tk", counts - trips * shares.mean(axis=2), x) - pull
    assert np.einsum("tk,tkl,tl->t", gradient, posterior, gradient).max() < 1e-4
    apart = x[:, :, None] - np.einsum("tjn,tjk->tnk", shares, x)[:, None]
    information = trips * np.einsum("tjn,tjnk,tjnl->tkl", shares, apart, apart) / shares.shape[2]
    product = np.linalg.eigvals((information + np.linalg.inv(prior)) @ posterior)
    assert np.abs(product - 1).max() < 0.01


def test_the_gradient_is_that_of_the_bound():
    rng, layout = np.random.default_rng(0), Layout.of(np.ones(3, bool), np.array([1, 1, 0], bool))
    counts = rng.multinomial(2000, rng.dirichlet([9] * 3, 40)) * 1.0
    data = block(rng.normal(size=(40, 3, 3)), counts)
    priors = np.array([covariance(m, 3) + np.eye(3) / 4 for m in range(2)])
    x = layout.pack(np.array([0.6, 0.4]), rng.normal(0, 0.3, (2, 3)), priors)
    found = scores(layout, x, data).gradient
    found[:, 0] -= 40 * np.array([0.6, 0.4])
    expected = approx_fprime(x, lambda x: scores(layout, x, data).value, 1e-6)
    assert found.ravel() == pytest.approx(expected, abs=0.01)
    slopes, definite, diagonal = layout.penalty_derivatives(x)
    assert slopes == pytest.approx(approx_fprime(x, layout.penalty, 1e-7), abs=1e-4)
    second = approx_fprime(x, lambda x: layout.penalty_derivatives(x)[0], 1e-7)
    assert definite - np.diag(diagonal) == pytest.approx(-second, abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_draw_beyond_the_bounds_goes_to_the_likeliest_point_within_them(seed):
    (data, _), spread, mean = one_market(seed, 4), covariance(seed, 4), np.array([1.0, -1, 0.5, 0])
    box = Box(np.array([-np.inf, -0.2, -0.1, -np.inf]), np.array([0, np.inf, 0.1, np.inf]))
    found = spread_over(data, mean[None], spread[None], np.zeros((4, 1)), box)[0, :, 0]
    precision = np.linalg.inv(spread)
    expected = minimize(
        lambda t: (t - mean) @ precision @ (t - mean), 0 * mean, bounds=np.transpose(box), tol=1e-14
    )
    assert found == pytest.approx(expected.x, abs=1e-5)


@pytest.mark.parametrize("reach", [1, np.inf])
@pytest.mark.parametrize("seed", range(5))
def test_the_mode(seed, reach):
    (data, likelihood), mean, spread = (
        one_market(seed, 4),
        np.full(4, -0.1),
        np.array([1, 2, 0.5, 0]),
    )
    found = modes(data, mean[None], spread, Box(mean - 0.3 * reach, mean + 0.2 * reach))
    limits = [(-0.3 * reach / s, 0.2 * reach / s) if s else (None, None) for s in spread]
    expected = minimize(
        lambda z: z @ z / 2 - likelihood(mean + spread * z), 0 * mean, bounds=limits, tol=1e-14
    )
    assert found[0] == pytest.approx(mean + spread * expected.x, abs=2e-5)


@pytest.mark.parametrize("trips", [0, 1, 100, 100_000, 10_000_000])
def test_every_bounded_mode_meets_the_conditions_for_a_maximum(trips):
    rng, count = np.random.default_rng(trips), 20_000
    x = rng.normal(size=(count, 4, 6))
    counts = rng.multinomial(trips, rng.dirichlet(np.full(4, 0.5), count)) * 1.0
    box = Box(np.r_[-0.5, -0.5, -0.5, [-np.inf] * 3], np.r_[0.5, 0.5, 0, 0.2, np.inf, np.inf])
    z = modes(block(x, counts), np.zeros((count, 6)), np.ones(6), box)
    residuals = counts - trips * softmax(np.einsum("tjk,tk->tj", x, z), axis=1)
    slope = np.einsum("tj,tjk->tk", residuals, x) - z
    slope /= np.sqrt(1 + trips)  # in standard errors, roughly
    assert abs(box.clip(z + slope) - z).max() < 1e-3
