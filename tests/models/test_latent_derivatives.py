"""The latent class likelihood, its derivatives and its errors, against independent code."""

from dataclasses import replace
from functools import cache, partial
from itertools import combinations_with_replacement

import numpy as np
import pytest
from latent_data import EVERY, NAMES, Truth, central, fit, reported, simulate, study, summary
from numpy.testing import assert_allclose

from glam_spark.api.base import study_of
from glam_spark.backends import to_table
from glam_spark.data.dataset import prepare
from glam_spark.engine.rounds import drive
from glam_spark.jobs.choice.fitting import Task, estimation_sample
from glam_spark.jobs.markets import from_source
from glam_spark.models.latent_class.em import Likelihood
from glam_spark.models.latent_class.variables import build_membership, measure
from glam_spark.models.logit.estimator import fit_logit
from glam_spark.models.logit.kernel import TILE

pytestmark = pytest.mark.filterwarnings("error")
WEIGHTED = {"weight": "w"}
RAGGED = simulate(cases=[3, TILE + 40, 1, 1, TILE, 7, TILE - 7, *[1, 2, 5] * 25], trips=3)
SINGLE = simulate(TILE + 50, cases=(1, 1), trips=3)
PANEL = simulate(150, cases=(2, 5), trips=3, seed=1)


def likelihood_of(frame, membership, classes):
    """The likelihood that the job would climb, and its blocks of people."""
    settings = study_of(study(membership, WEIGHTED))
    markets = from_source(prepare(to_table(frame), "the frame", settings), settings)
    task, _ = Task.of("latent_class", markets, settings)
    sampling, sample = task.sampling(mixed=True), estimation_sample(markets.packed.cases, None)
    section = settings.latent_class.membership
    spread = sample.total(partial(measure, sampling, len(section.all_variables)))
    model = build_membership(section, spread)
    with sample.map(replace(sampling, features=model.features).pack).cached() as people:
        pooled = drive(people, fit_logit(task.box, NAMES, 100))
        return Likelihood(model, classes, pooled, spread.weight, None), people


@pytest.mark.parametrize(
    ("frame", "classes"),
    [(RAGGED, 3), (SINGLE, 2), (RAGGED, 1)],
    ids=["panels", "single cases", "one class"],
)
@pytest.mark.parametrize("model", EVERY)
def test_value_gradient_and_hessian(model, frame, classes):
    likelihood, people = likelihood_of(frame, EVERY[model], classes)
    membership, rng = likelihood.membership, np.random.default_rng(0)
    centres = rng.normal(scale=0.5, size=(classes, len(membership.variables)))
    # Classes this alike leave even the longest panels' membership in doubt.
    tastes = -0.5 + rng.normal(scale=0.01, size=(classes, len(NAMES)))
    x = likelihood.vector(tastes, membership.around(rng.dirichlet([5] * classes), centres))
    x = likelihood.box.clip(x + rng.normal(scale=0.03, size=len(x)))
    truth = Truth(frame, EVERY[model], classes, weighted=True)

    def independent(x):
        described = membership.describe(likelihood.coefficients(x))
        described |= {("taste", n): likelihood.entries(x)[:, k] for k, n in enumerate(NAMES)}
        return truth.total(
            {(s, *key): v[s] for key, v in described.items() for s in range(classes)}
        )

    def observed(x):
        return drive(people, likelihood.observed(x))

    point, complete = observed(x), drive(people, likelihood.complete(x))
    assert point.value == pytest.approx(independent(x), rel=1e-12)
    assert_allclose(point.gradient, central(independent, x, 1e-5), rtol=1e-6, atol=1e-4)
    hessian = central(lambda x: observed(x).gradient, x, 1e-6)
    assert_allclose(point.information, -hessian, rtol=1e-6, atol=1e-4)
    assert_allclose([complete.value, *complete.gradient], [point.value, *point.gradient])
    assert np.linalg.eigvalsh(complete.information - point.information).min() > -1e-7


@cache
def fitted(model):
    ratio = {"hour": {"time": "time", "cost": "cost", "scale": 60}}
    return fit(PANEL, EVERY[model], WEIGHTED, value_of_time=ratio)


def source_of(key, model, last):
    """The reported parameter that this one repeats (maybe itself), or None if it is implied."""
    s, kind, name = key
    if kind == "value_of_time" or (s == last and kind in ("share", "constant", "slope")):
        return None
    if model == "tied" and kind in ("variance", "covariance"):
        return 0, kind, name
    return (s, kind, "income") if model == "spherical" and kind == "variance" else key


@pytest.mark.parametrize("model", EVERY)
def test_reported_parameters_give_the_reported_likelihoods(model):
    found, theta = summary(fitted(model)), reported(fitted(model))
    truth = Truth(PANEL, EVERY[model], weighted=True)
    assert found["log_likelihood"] == pytest.approx(truth.total(theta, joint=False), rel=1e-11)
    joint = pytest.approx(truth.total(theta), rel=1e-11)
    assert found["joint_log_likelihood"] == (None if model in ("shares", "logit") else joint)
    choices = PANEL.w @ truth.counts.sum(axis=1)
    penalty = found["free_parameters"] * np.log(choices)
    assert found["bic"] == pytest.approx(penalty - 2 * found["log_likelihood"])


@pytest.mark.parametrize("model", EVERY)
def test_errors_are_those_of_the_numerical_hessian_and_scores(model):
    result, truth = fitted(model), Truth(PANEL, EVERY[model], weighted=True)
    theta = reported(result)
    sources = {key: source_of(key, model, last=1) for key in theta}
    free = [key for key in theta if sources[key] == key]
    assert summary(result)["free_parameters"] == len(free)

    def whole(x):
        given = dict(zip(free, x, strict=True))
        full = {key: given.get(source, 0.0) for key, source in sources.items()}
        if model != "logit":
            full[1, "share", "share"] = 1 - full[0, "share", "share"]
        for s in (0, 1):
            ratio = full[s, "taste", "time"] / full[s, "taste", "cost"]
            full[s, "value_of_time", "hour"] = 60 * ratio
        return full

    x = np.array([theta[key] for key in free])
    assert whole(x) == pytest.approx(theta)
    steps = np.array([1e-5 if key[1:] == ("slope", "income") else 2e-4 for key in free])
    hessian, moves = np.zeros((len(x), len(x))), np.diag(steps)
    for i, j in combinations_with_replacement(range(len(x)), 2):
        corners = [(a * b, x + a * moves[i] + b * moves[j]) for a in (1, -1) for b in (1, -1)]
        change = sum(sign * truth.total(whole(corner)) for sign, corner in corners)
        hessian[i, j] = hessian[j, i] = change / (4 * steps[i] * steps[j])
    scores = central(lambda x: truth.by_person(whole(x)), x, steps / 10) * truth.weight[:, None]
    inverse = np.linalg.inv(-hessian)
    assert scores.sum(axis=0) @ inverse @ scores.sum(axis=0) < 1e-9  # it is the maximum
    jacobian = central(lambda x: np.array(list(whole(x).values())), x, steps / 10)
    sandwich = inverse @ scores.T @ scores @ inverse
    for column, covariance in (("standard_error", inverse), ("robust_error", sandwich)):
        expected = np.sqrt(np.diag(jacobian @ covariance @ jacobian.T))
        assert_allclose(result.parameters[column], np.where(expected, expected, np.nan), rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "of_membership"),
    [
        ("shares", 2),
        ("logit", 2 * 3),
        ("full", 2 + 3 * 3 + 3 * 3),
        ("tied", 2 + 3 * 3 + 3),
        ("diagonal", 2 + 3 * 3 + 3 * 2),
        ("spherical", 2 + 3 * 3 + 3),
        ("continuous", 2 + 3 + 3),
        ("binary", 2 + 3 * 2),
    ],
)
def test_free_parameters_of_three_classes(model, of_membership):
    found = summary(fit(PANEL, EVERY[model], classes=3, starts=2, fixed={"asc_bus": 0}))
    assert found["free_parameters"] == 3 * 3 + of_membership
