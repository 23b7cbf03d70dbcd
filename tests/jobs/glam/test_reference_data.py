"""Real data, against figures that independent code gave."""

import pandas as pd
import pytest
import yaml

from glam_spark import Glam


def fit(shared, name, **settings):
    study = yaml.safe_load((shared / "studies" / f"{name}.yaml").read_text())
    study["estimate"] |= settings
    return Glam(study).fit(pd.read_csv(shared / "studies" / study["data"]["path"])).summary()


@pytest.mark.parametrize(
    ("update", "objective", "accuracy"), [("msa", 10.25, 0.8368), ("converged", 9.0753, 0.8381)]
)
def test_leeds(shared, update, objective, accuracy):
    found = fit(shared, "leeds", update=update)
    assert (found["estimate"]["markets"], found["assign"]["markets"]) == (1866, 489)
    assert found["estimate"]["objective"] == pytest.approx(objective, abs=0.002)
    assert found["assign"]["out_of_sample"]["accuracy"] == pytest.approx(accuracy, abs=0.001)


def test_london_trips(shared):
    found = fit(shared, "london")
    assert [found["aggregate"][key] for key in ("markets", "trips", "dropped_trips")] == [
        254,
        23838,
        2482,
    ]
    assert found["estimate"]["priors"][0]["time_drive"] == pytest.approx(-2.603, abs=0.002)


def test_new_york_ragged_choice_sets(shared):
    found = fit(shared, "new_york")["estimate"]
    assert (found["markets"], found["uninformative_markets"]) == (1228, 194)
    assert found["objective"] == pytest.approx(1.3876, abs=0.001)
