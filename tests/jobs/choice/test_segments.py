"""The likelihood of constants alone, and segments by several columns (Bhat's Table 6)."""

import numpy as np
import pytest
from logit_data import MODES, UTILITIES, Reference, fit, simulate, study, summary
from pytest import approx

from glam_spark import LatentClass


@pytest.fixture(scope="module")
def frame():
    rows = simulate(1600)
    return rows.assign(female=rows.case % 2, rich=rows.case // 2 % 2)


def test_constants_alone_respect_availability_and_weights(frame):
    expected = Reference(frame, frame.w, time=0, cost=0).maximum
    found = summary(frame, {"weight": "w"})
    assert found["constants_log_likelihood"] == approx(expected, rel=1e-10)
    assert found["constants_rho2"] == approx(1 - found["log_likelihood"] / expected)
    classes = study({"weight": "w"}) | {"latent_class": {"classes": 2, "starts": 1}}
    found = LatentClass(classes).fit(frame).summary()["latent_class"]
    assert found["constants_log_likelihood"] == approx(expected, rel=1e-10)


def test_with_every_alternative_available_they_give_the_market_shares(frame):
    rows = frame[frame["mode"] != "walk"]
    generic = {mode: {"time": f"{mode}_time"} for mode in MODES}
    trips = rows["mode"].value_counts()
    found = summary(rows, {"available": {}}, generic)
    assert found["constants_log_likelihood"] == approx(trips @ np.log(trips / len(rows)))


def test_segments_by_two_columns_drop_what_is_constant_within_them(frame):
    frame = frame.assign(pass_holder=frame.rich)
    own = {"bus_female": "female", "time_female": "bus_time * female", "bus_pass": "pass_holder"}
    utilities = UTILITIES | {"bus": own | UTILITIES["bus"]}
    utilities = {m: terms | {"time_female": f"{m}_time * female"} for m, terms in utilities.items()}
    result = fit(frame, None, utilities, by=["female", "rich"])
    found, pooled = result.summary()["logit"], summary(frame, None, utilities)
    assert list(found["segments"]) == ["0|0", "0|1", "1|0", "1|1"] and not found["failed_segments"]
    for (female, rich), rows in frame.groupby(["female", "rich"]):
        segment = found["segments"][f"{female}|{rich}"]
        assert sorted(segment["dropped_terms"]) == sorted(own)
        assert segment["parameters"] == approx(Reference(rows).parameters() | dict.fromkeys(own))
    assert "segment 0|0: dropped" in found["warnings"][0] and "bus_pass" in found["warnings"][0]
    assert found["tests"][0]["degrees_of_freedom"] == 4 * 4 - 7
    assert found["constants_log_likelihood"] == approx(pooled["constants_log_likelihood"])
    assert list(result.predict(frame.head(4)).segment) == ["0|0", "1|0", "0|1", "1|1"]


def test_an_alternative_that_a_segment_lacks_loses_its_constant(frame):
    found = summary(frame, by="walk_ok")
    assert found["segments"]["0"]["dropped_terms"] == ["asc_walk"]
    assert "dropped_terms" not in found["segments"]["1"]
