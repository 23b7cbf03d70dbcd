"""Nests, scales and random tastes that are wrong or say nothing are named, with the mend."""

import pytest
from extended_data import (
    CROSSED,
    MODES,
    NESTS,
    PANEL,
    STATED,
    TASTES,
    UTILITIES,
    Truth,
    fit,
    summary,
)

from glam_spark import InputError

TIME = {"random": {"time": "normal"}}


@pytest.fixture(scope="module")
def frame():
    return Truth().simulate(TASTES, seed=1)


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"nests": {"alone": ["car"]}}, "nests.alone: it has one member.*remove the nest"),
        ({"nests": {"all": MODES}}, "nests.all: it holds every alternative"),
        ({"nests": {"road": ["car", "taxy"]}}, "nests.road: no alternative is 'taxy'.*'taxi'"),
        ({"nests": {"a": ["b", "car"], "b": ["a", "bus"]}}, "lies within itself"),
        ({"nests": {"a": ["car", "bus"], "b": ["bus", "car"]}}, "same members"),
        ({"nests": {"time": ["car", "bus"]}}, "a nest and a taste are both named 'time'"),
        ({"nests": NESTS, "fixed": {"road": 2.05}}, "for Biogeme's μ, give 1/μ"),
        ({"nests": NESTS, "tests": {"t": {"without": ["bus"]}}}, "tests the plain logit"),
        ({"nests": NESTS, "externality": {"slopes": {"car": {"time": 1}}}}, "plain logit only"),
        (
            {
                "nests": CROSSED
                | {"road": {"alternatives": CROSSED["road"], "allocations": {"car": 0.5}}}
            },
            "'car' must be a member of this nest and of another",
        ),
        ({"scales": {"stated": "sp == 7"}}, "scales.stated is not identified: no case"),
        ({"scales": STATED | {"revealed": "sp == 0"}}, "not identified: every case.*leave one"),
        ({"scales": STATED | {"east": "town == 1"}}, "both 'stated' and 'east'"),
        ({"scales": {"stated": "survey == 1"}}, "logit.scales.stated: no column 'survey'"),
        ({"random": {"tiem": "normal"}}, "logit.random: no utility has 'tiem'"),
        ({"random": {"time": "gamma"}}, "negative_lognormal"),
        (TIME | {"correlated": True}, "at least two"),
        (
            {"random": {"time": "normal", "cost": "uniform"}, "correlated": ["time", "cost"]},
            "'cost' must be",
        ),
        (
            {
                "random": dict.fromkeys(["time", "cost"], "normal"),
                "correlated": True,
                "fixed": {"spread_time": 1},
            },
            "cannot be held while",
        ),
        (TIME | {"fixed": {"spread_cost": 1}}, "no utility has 'spread_cost'"),
        ({"willingness_to_pay": "price"}, "willingness_to_pay: no utility has 'price'"),
    ],
)
def test_a_mistake_is_named(frame, section, message):
    with pytest.raises(InputError, match=message):
        fit(frame, **section)


@pytest.mark.parametrize(
    ("bounds", "section", "message"),
    [
        ({"road": {"max": 2}}, {"nests": NESTS}, "log-sum coefficient"),
        (
            {"time": {"max": 0}},
            {"random": {"time": "lognormal"}},
            "leave a lognormal taste no value",
        ),
        ({"time": {"max": -0.1}}, {"willingness_to_pay": "cost"}, "bounded only at zero"),
    ],
)
def test_bounds_that_cannot_hold_are_refused(frame, bounds, section, message):
    with pytest.raises(InputError, match=message):
        fit(frame, None, {"bounds": bounds}, **section)


def test_a_panel_needs_one_weight_for_each_person(frame):
    with pytest.raises(InputError, match="weight that varies between their cases"):
        fit(frame, PANEL | {"weight": "1 + sp"}, **TIME)


def test_an_error_component_on_every_alternative_is_refused(frame):
    utilities = {"utilities": UTILITIES | {"*": {"shock": 1}}}
    with pytest.raises(InputError, match="shock never differs"):
        fit(frame, None, utilities, random={"shock": "error_component"})


def warned(found, *words):
    return any(all(word in text for word in words) for text in found["warnings"])


def test_a_spread_at_zero_is_named(frame):
    found = summary(frame, PANEL, **TIME)
    assert found["converged"] and warned(found, "spread of 'time'", "take it out of logit.random")


def test_a_nest_that_adds_nothing_is_named():
    frame = Truth(NESTS).simulate(TASTES | {"road": 0.4, "public": 0.4})
    found = summary(frame, nests={"odd": ["car", "bus"]})
    assert found["nests"] == {"odd": 1} and warned(found, "'odd'", "remove the nest")
    assert found["standard_errors"]["odd"] is None
    deep = summary(
        frame, nests={"outer": ["odd", "taxi"], "odd": ["car", "bus"]}, fixed={"outer": 0.7}
    )
    assert warned(deep, "'odd' has a larger coefficient than 'outer'")


def test_members_that_never_meet_are_named(frame):
    rows = frame[(frame["mode"] != "bus") | (frame.has_rail == 0)]
    available = {"available": {"rail": "has_rail", "bus": "not has_rail"}}
    found = summary(rows, available, nests={"public": ["bus", "rail"]})
    assert warned(found, "nest 'public' is not identified", "never on offer together")
    assert found["standard_errors"]["public"] is None and found["standard_errors"]["time"] > 0


def test_a_scale_whose_cases_share_no_taste_is_named(frame):
    utilities = {
        mode: {
            f"{name}_{sp}": f"({term}) * (sp == {sp})"
            for name, term in terms.items()
            for sp in (0, 1)
        }
        for mode, terms in UTILITIES.items()
    }
    found = summary(frame, None, {"utilities": utilities}, scales=STATED)
    assert warned(found, "scale 'stated' is not identified", "common taste")


def test_a_lognormal_of_the_wrong_sign_is_named(frame):
    found = summary(frame, random={"cost": "lognormal"}, draws=64)
    assert warned(found, "did you mean negative_lognormal")
