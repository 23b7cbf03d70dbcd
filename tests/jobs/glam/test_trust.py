"""Totals beside the observed ones, and the signs that the projection should not be trusted."""

import numpy as np
import pytest
from posterior_data import MODES, STUDY, markets, transferring
from pytest import approx
from scipy.special import softmax

from glam_spark import Glam, LatentClass, Logit, compare

PROJECTION = STUDY | {"estimate": {}}


def kinds(study, frame):
    return {warning.kind for warning in Glam(study).fit(frame)._summary["estimate"]["warnings"]}


def redrawn(frame, trips, **edits):
    """The markets with other attributes, the same tastes, and counts to match."""
    frame = frame.assign(**edits)
    utility = np.column_stack(
        [
            frame.time * frame[f"time_{mode}"]
            + frame.cost * frame[f"cost_{mode}"]
            + frame.get(f"asc_{mode}", 0)
            for mode in MODES
        ]
    )
    frame[list(MODES)] = np.random.default_rng(0).multinomial(trips, softmax(utility, axis=1))
    return frame


@pytest.fixture(scope="module")
def sound():
    """Large markets, whose tastes for time and cost are alike, in units of similar size."""
    frame = markets(400, 20_000)
    return redrawn(
        frame, 20_000, time=-2.0, cost=-0.5, asc_taxi=frame.asc_taxi / 2, asc_bus=frame.asc_bus / 2
    )


def test_well_measured_markets_draw_no_warning(sound):
    assert kinds(PROJECTION, sound) == set()


def test_small_markets_and_their_zeros(sound):
    assert {"few_trips", "many_zeros"} <= kinds(PROJECTION, redrawn(sound, 10))


def test_a_floor_that_flattens_real_shares_and_its_remedy(sound):
    rare = redrawn(sound, 10**8, asc_taxi=sound.asc_taxi - 7)
    (text,) = (
        w for w in Glam(PROJECTION).fit(rare).summary()["estimate"]["warnings"] if "flattens" in w
    )
    remedied = STUDY | {"estimate": {"share_floor": float(text.split(": ")[-1])}}
    assert "flattened_shares" not in kinds(remedied, rare)
    found = Glam(remedied).fit(rare).summary()["estimate"]["mean_tastes"]
    assert found["cost"] == approx(-0.5, abs=0.03)


def test_a_code_for_no_service_and_its_remedy(sound):
    coded = redrawn(sound, 20_000, time_bus=sound.time_bus.where(sound.index % 50 > 0, 9999))
    assert "floor_against_attributes" in kinds(PROJECTION, coded)
    data = STUDY["data"] | {"available": {"bus": "time_bus < 9999"}}
    assert kinds(PROJECTION | {"data": data}, coded) == set()


def test_units_are_named_only_where_they_decide_the_answer(sound):
    def in_minutes(frame):
        return frame.assign(**{f"time_{mode}": 60 * frame[f"time_{mode}"] for mode in MODES})

    varied = redrawn(sound, 20_000, asc_bus=4 * sound.asc_bus + 2, asc_taxi=4 * sound.asc_taxi + 5)
    assert "units_matter" in kinds(PROJECTION, in_minutes(varied))
    alike = redrawn(sound, 20_000, asc_bus=-0.5, asc_taxi=-1.0)
    assert "units_matter" not in kinds(
        PROJECTION | {"estimate": {"tolerance": 0.01}}, in_minutes(alike)
    )


@pytest.mark.parametrize("dust", [1 - 0.7 - 0.3, 0.3 - 0.2 - 0.1])
@pytest.mark.parametrize("outside", [False, True])
def test_a_share_that_is_zero_but_for_rounding_is_zero(dust, outside):
    frame = markets(200, 12).assign(size=12)
    frame[list(MODES)] /= 12
    inside = MODES[1:] if outside else MODES
    data = {"layout": "wide", "id": "id", "shares": {mode: mode for mode in inside}, "size": "size"}
    study = {"data": data | ({"outside": "car"} if outside else {}), "compare": {"models": "mnl"}}
    study["utilities"] = {mode: STUDY["utilities"][mode] for mode in inside}
    dusty = frame.assign(bus=frame.bus - 1e-16, taxi=frame.taxi + dust)
    exact, found = (compare(study, rows).summary()["compare"]["mnl"] for rows in (frame, dusty))
    assert found["floored_shares"] == (frame[list(MODES)] == 0).to_numpy().sum()
    assert found["parameters"] == approx(exact["parameters"])


def totals_of(rows, prefix):
    observed, predicted = (
        {mode: rows[f"{of}_{mode}"] @ rows.trips for mode in MODES} for of in ("observed", prefix)
    )
    return {
        m: approx(
            {
                "observed": observed[m],
                "predicted": predicted[m],
                "ratio": predicted[m] / observed[m],
            }
        )
        for m in MODES
    }


def test_every_job_has_the_totals_of_its_table():
    frame, study = markets(300, 40), transferring("projection", "neighbours")
    glam, compared = Glam(study).fit(frame), compare(study, frame)
    scored = compared.summary()["compare"]
    assert (
        glam.summary()["estimate"]["totals"]
        == totals_of(glam.tastes, "fitted")
        == scored["glam"]["totals"]
    )
    expected = totals_of(glam.assignments, "predicted")
    assert glam.summary()["assign"]["totals"] == expected == scored["glam"]["holdout_totals"]
    missed = sum(
        abs(t["predicted"] - t["observed"]) for t in scored["glam"]["holdout_totals"].values()
    )
    error = compared.scores.set_index("model").out_of_sample_total_error
    assert (
        error["glam"] == approx(missed / 2 / glam.assignments.trips.sum()) and error.notna().all()
    )
    classes = {"classes": 2, "starts": 2}
    for kind, job, section in (
        (Logit, "logit", {}),
        (Logit, "logit", {"by": "group"}),
        (LatentClass, "latent_class", classes),
    ):
        result = kind(study | {job: section}).fit(frame)
        for key, sample in (("totals", "training"), ("holdout_totals", "holdout")):
            rows = result.predictions[result.predictions["sample"] == sample]
            assert result.summary()[job][key] == totals_of(rows, "predicted")


def test_a_total_is_warned_of_only_beyond_a_tenth_and_beyond_noise():
    generic = {mode: {"time": f"time_{mode}", "cost": f"cost_{mode}"} for mode in MODES}
    found = Logit(STUDY | {"utilities": generic}).fit(markets(300, 40)).summary()["logit"]
    assert f"taxi {found['totals']['taxi']['ratio']:.2f} times" in found["warnings"][0]
    off, warned = 0, 0
    for seed in range(20):
        study = STUDY | {"data": STUDY["data"] | {"holdout": 0.2}}
        found = Logit(study).fit(markets(150, 5, seed)).summary()["logit"]
        off += abs(found["holdout_totals"]["taxi"]["ratio"] - 1) > 0.1
        warned += any("predicted totals" in text for text in found["warnings"])
    assert off >= 10 and warned <= 2
