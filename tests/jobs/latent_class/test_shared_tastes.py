"""Tastes that all classes share, and what is kept of the numbers of classes that lose."""

import numpy as np
import pandas as pd
import pytest
import yaml
from latent_data import LOGIT, NAMES, TASTES, Truth, central, fit, reported, simulate, summary
from pytest import approx

from glam_spark import InputError, LatentClass


@pytest.mark.parametrize("algorithm", ["hybrid", "em"])
def test_a_shared_taste_is_one_parameter_at_the_maximum(algorithm):
    tastes = TASTES.copy()
    tastes[:, 1] = -1
    frame = simulate(300, tastes=tastes)
    result = fit(frame, LOGIT, shared="cost", algorithm=algorithm)
    theta, truth = reported(result), Truth(frame, LOGIT)
    keys = [k for k in theta if k[0] == 0 or (k[1] == "taste" and k[2] != "cost")]

    def value(x):
        moved = theta | dict(zip(keys, x, strict=True))
        moved[1, "taste", "cost"] = moved[0, "taste", "cost"]
        odds = truth.log_odds(moved)
        return (np.logaddexp(*(odds + truth.choices(moved))) - np.logaddexp(*odds)).sum()

    x, errors = np.array([theta[key] for key in keys]), reported(result, "standard_error")
    covariance = np.linalg.inv(-central(lambda x: central(value, x, 1e-4), x, 1e-4))
    expected = np.sqrt(np.diag(covariance))
    assert theta[0, "taste", "cost"] == theta[1, "taste", "cost"] == approx(-1, abs=0.2)
    assert (summary(result)["log_likelihood"], summary(result)["free_parameters"]) == (
        approx(value(x)),
        10,
    )
    assert np.abs(covariance @ central(value, x, 1e-5) / expected).max() < 0.01
    assert [errors[key] for key in keys] == approx(expected, rel=2e-3)


def test_some_taste_must_differ():
    with pytest.raises(InputError, match="fixed or shared"):
        fit(simulate(), shared=NAMES)


def test_the_runners_up_keep_their_parameters_and_wrong_signs_are_named():
    tastes = TASTES.copy()
    tastes[1, 0] = 0.6
    frame = simulate(400, tastes=tastes)
    result = fit(frame, classes=[1, 2, 3])
    found, rows = summary(result), result.candidates
    assert found["classes"] == 2 and found["wrong_signs"] == ["time in class 1"]
    assert any(
        "2 classes, which was chosen" in text and "time in class 1" in text
        for text in found["warnings"]
    )
    alone = fit(frame, classes=3)
    assert rows[rows.classes == 3].estimate.to_numpy() == approx(
        alone.parameters.estimate.to_numpy()
    )
    assert found["comparison"][2]["parameters"] == summary(alone)["parameters"]


def test_swissmetro(shared):
    given = yaml.safe_load((shared / "studies" / "swissmetro.yaml").read_text())
    given["latent_class"] = {"classes": 2, "shared": ["asc_train", "asc_car", "cost"]}
    found = summary(LatentClass(given).fit(pd.read_csv(shared / "data" / "swissmetro.csv")))
    assert found["log_likelihood"] == approx(-5206.373, abs=0.01)
