"""Robust errors of aggregated weighted trips, and tests between models of different samples."""

import json

import numpy as np
import pytest
from commands import command
from traveller_data import LONG, Fitted, by_mode, travellers

from glam_spark import InputError, LogitResult, horowitz_test, likelihood_ratio_test

SMALL, FULL = {"time": "time"}, {"time": "time", "cost": "cost"}


@pytest.fixture(scope="module")
def alike():
    """Weighted travellers, whose attributes are those of their market."""
    frame = travellers().assign(market=lambda rows: rows.id % 50)
    frame[["time", "cost"]] = frame.groupby(["market", "mode"])[["time", "cost"]].transform("first")
    return frame.assign(weight=400 * np.random.default_rng(0).lognormal(size=1200).repeat(3))


@pytest.mark.parametrize("section", [{}, {"frequency_weights": True}])
def test_aggregation_leaves_robust_errors_as_they_were(alike, section):
    apart, together = (
        Fitted(alike, FULL, {"weight": "weight"}, logit=section, **more).model.summary()["logit"]
        for more in ({}, {"aggregate": {"by": "market"}})
    )
    assert together["robust_errors"] == pytest.approx(apart["robust_errors"])


def test_stored_markets_keep_what_robust_errors_need(alike, tmp_path):
    expected = Fitted(alike, FULL, {"weight": "weight"}).model.summary()["logit"]["robust_errors"]
    alike.to_parquet(tmp_path / "trips.parquet")
    study = {"data": LONG | {"weight": "weight", "path": "trips.parquet"}, "utilities": {"*": FULL}}
    (path := tmp_path / "study.yaml").write_text(
        json.dumps(study | {"aggregate": {"by": "market"}, "warehouse": "warehouse"})
    )
    command("aggregate", path)
    assert command("logit", path, "--json")["logit"]["robust_errors"] == pytest.approx(expected)


@pytest.mark.parametrize("test", [likelihood_ratio_test, horowitz_test])
def test_samples_of_one_size_must_still_be_the_same(test, tmp_path):
    frame = travellers()
    first, second, choices = frame[:1800], frame[1800:], by_mode(frame.chosen[:1800])
    Fitted(first, SMALL).model.save(tmp_path / "model")
    small = LogitResult.load(tmp_path / "model")
    assert test(small, Fitted(first[::-1], FULL).model).p_value < 0.01
    assert (
        test(small, Fitted(first.assign(person=-first.id), FULL, {"id": "person"}).model).p_value
        < 0.01
    )
    swapped = first.assign(chosen=choices[::-1].ravel())  # as many of each mode, by other people
    for other in (second, second.assign(id=second.id - 600), swapped):
        with pytest.raises(InputError, match="different choices"):
            test(small, Fitted(other, FULL).model)
