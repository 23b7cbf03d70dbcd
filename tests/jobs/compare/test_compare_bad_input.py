"""What `compare` refuses, and what it finishes despite."""

import sys

import numpy as np
import pytest
from compare_data import (
    ASSIGN,
    GROUPS,
    INSTRUMENTS,
    MODES,
    SAMPLES,
    TASTES,
    UTILITIES,
    having,
    simulate,
    study,
    summary,
)

from glam_spark import InputError, compare

FIXED = {name: {"min": value, "max": value} for name, value in TASTES.items()}


@pytest.fixture(scope="module")
def frame():
    return simulate(80, nesting={"road": 0.3})


def failure(frame, model, *arguments, **sections):
    """The model's reason, having checked that the neighbours' shares were still scored."""
    found = summary(frame, [model, "neighbour_shares"], *arguments, assign=ASSIGN, **sections)
    assert found["neighbour_shares"]["out_of_sample"]["accuracy"] > 0
    assert found[model]["failure"]
    assert f"{model} failed: {found[model]['failure']}" in found["warnings"]
    return found[model]["failure"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (study(["nestd"]), "no model 'nestd'.*nested"),
        (study(settings={"reference": "wlak"}), "compare.reference.*'wlak'.*walk"),
        (study(settings={"nests": ["raod"]}), "compare.nests.*'raod'.*road"),
        (study(settings={"neighbours": [0]}), "compare.neighbours"),
        (study(settings={"rcl": {"random": "tme"}}), "compare.rcl.random.*'tme'.*time"),
        (study(settings={"rcl": {"markets": 0}}), "compare.rcl.markets"),
        (study(["rcl"], instruments={}), "compare.rcl.random: name the parameters"),
        (study(["nested"], groups={}, instruments={}), "nested needs .*`groups`"),
        (study(["neighbour_shares"]), "neighbour_shares needs .*`assign`"),
        (study(["glam"]), "glam needs .*`estimate`"),
        (study(groups={"road": ["car", "tram"]}), "groups.road.*'tram'"),
        (study(groups={"road": [["car", "bus"], ["bus", "rail"]]}), "groups.road.*two groups"),
        (study(data={"holdout": "id >= 0"}), "0 markets to estimate on"),
    ],
)
def test_mistakes_in_the_study_are_named(frame, given, message):
    with pytest.raises(InputError, match=message):
        compare(given, frame)


@pytest.mark.parametrize(
    ("section", "key"),
    [
        ({"compare": {"reference": "tram"}}, "compare.reference"),
        ({"groups": {"road": ["car", "tram"]}}, "groups.road"),
    ],
)
def test_names_are_checked_against_alternatives_that_come_from_the_data(frame, section, key):
    rows = frame.melt("id", MODES, "mode", "share").assign(time=lambda f: np.cos(f.index))
    data = {"layout": "long", "id": ["id"], "alternative": "mode", "share": "share"}
    with pytest.raises(InputError, match=f"{key}.*'tram'"):
        compare({"data": data, "utilities": {"*": {"time": "time"}}} | section, rows)


@pytest.mark.parametrize(
    ("model", "instruments", "message"),
    [
        ("nested", {}, "0 instruments for road;"),
        ("ipdl", {"columns": {"taxi": "taxi_fuel"}}, "1 instrument for road, hired;"),
    ],
)
def test_too_few_instruments(frame, model, instruments, message):
    assert f"too few instruments: {message}" in failure(frame, model, instruments=instruments)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("2 * taxi_fuel", "collinear with each other: taxi_fuel, 2 * taxi_fuel"),
        ("7", "collinear with the exogenous terms: 7"),
        ("0 * x", "constant, or collinear with the exogenous terms: 0 * x"),
    ],
)
def test_collinear_instruments_are_named(frame, extra, message):
    columns = INSTRUMENTS["columns"] | {"taxi": ["taxi_fuel", extra]}
    assert message in failure(frame, "mnl", instruments=INSTRUMENTS | {"columns": columns})


def test_weak_instruments_warn(frame):
    found = summary(frame, ["nested"], instruments={"columns": {"taxi": "x"}})
    assert any("nested: weak instruments for road (F = " in w for w in found["warnings"])


def test_a_constant_in_every_alternative_is_named(frame):
    utilities = {mode: terms | {f"asc_{mode}": 1} for mode, terms in UTILITIES.items()}
    reason = failure(frame, "mnl", utilities=utilities)
    assert "not identified" in reason and "time" not in reason
    assert all(f"asc_{mode}" in reason for mode in MODES)


def test_groups_of_one_have_no_nesting_parameter(frame):
    groups = {"alone": [["car"], ["bus"]]} | GROUPS
    assert "not identified: alone" in failure(frame, "nested", groups=groups)


def test_one_group_of_all_the_alternatives_is_refused(frame):
    """The shares within it are the outcome itself, so rho is 1 and all tastes 0, on any data."""
    assert "everything" in failure(frame, "nested", groups={"everything": MODES})


def test_a_reference_that_no_training_market_has(frame):
    rest = frame.query("test == 1 or walk_ok == 0")
    assert "check compare.reference" in failure(rest, "mnl")


def test_without_pyblp_the_command_to_install_it_is_given(frame, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyblp", None)
    assert "pip install 'glam_spark[rcl]'" in failure(frame, "rcl")


def test_a_fixed_parameter_cannot_be_random(frame):
    sections = {"settings": {"rcl": {"random": "time"}}, "bounds": {"time": FIXED["time"]}}
    assert "'time' is fixed" in failure(frame, "rcl", **sections)


def test_too_small_a_sample_for_rcl_names_its_setting(frame):
    assert "compare.rcl.markets" in failure(frame, "rcl", settings={"rcl": {"markets": 1}})


def test_more_neighbours_than_markets(frame):
    found = summary(frame, ["mnl", "neighbour_shares"], assign=ASSIGN | {"neighbours": 60})
    assert "60 neighbours are more than the 59 markets" in found["neighbour_shares"]["failure"]


def test_a_failure_has_a_row_and_leaves_the_others_as_they_were(frame):
    result, alone = (
        compare(study(models, instruments={}), frame)
        for models in (["mnl", "nested", "logit"], ["mnl", "logit"])
    )
    scores = result.scores.set_index("model").drop(columns="seconds")
    assert scores.loc["nested"].dropna().index.tolist() == ["failure"]
    assert list(scores.in_sample_mae.dropna()) == list(alone.scores.in_sample_mae)
    assert result.parameters.equals(alone.parameters)


def test_all_failing_is_an_error_with_each_reason(frame):
    with pytest.raises(InputError, match=r"(?s)no model.*nested failed: too few.*ipdl failed"):
        compare(study(["nested", "ipdl"], instruments={}), frame)


def test_without_a_holdout_there_are_only_in_sample_scores(frame):
    found = summary(frame, [], {"holdout": None}, estimate={}, assign=ASSIGN)
    assert (found["training_markets"], found["holdout_markets"], len(found["models"])) == (80, 0, 6)
    for model in found["models"]:
        assert found[model]["in_sample"]["accuracy"] > 0.5 and not found[model]["out_of_sample"]
    assert "set data.holdout" in found["warnings"][-1]


def test_glam_without_assign_says_why_it_has_no_holdout_scores(frame):
    found = summary(frame, ["glam"], estimate={})
    assert found["glam"]["out_of_sample"] is None
    assert any("`assign`" in warning for warning in found["warnings"])


def test_glam_says_when_it_has_not_converged(frame):
    found = summary(frame, ["glam"], estimate={"max_passes": 1}, assign=ASSIGN)
    assert any("converge" in warning for warning in found["warnings"])


def test_one_held_out_market_has_no_adjusted_r2(frame):
    found = summary(frame, ["mnl"], {"holdout": "id == 3"})["mnl"]["out_of_sample"]
    assert found["adjusted_r2"] is None and found["accuracy"] > 0.5


def test_captive_markets_are_counted_and_change_nothing(frame):
    captive = having(frame.head(8), np.eye(5)[[4] * 8]).assign(id=lambda f: f.id + 1000)
    captive = captive.assign(**{f"{mode}_ok": int(mode == "walk") for mode in MODES})
    more = frame.merge(captive, how="outer")
    found, expected = (summary(each, assign=ASSIGN) for each in (more, frame))
    assert found["uninformative_markets"] == 8
    for model in found["models"]:
        for key in ("parameters", *SAMPLES):
            assert found[model][key] == pytest.approx(expected[model][key])


def test_with_every_taste_fixed_the_given_model_is_scored(frame):
    found = summary(frame, ["mnl", "logit"], bounds=FIXED, instruments={})
    for sample in SAMPLES:
        assert found["mnl"][sample] == pytest.approx(found["logit"][sample])
