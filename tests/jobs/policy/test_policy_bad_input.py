"""Questions that the `policy` job must refuse, or answer with a count and a warning."""

import numpy as np
import pytest
from compare_data import GROUPS, INSTRUMENTS, MODES, UTILITIES
from policy_data import DEARER, DISCOUNT, FARE, Asker, simulate, study, warns
from pytest import approx

from glam_spark import Glam, InputError, Logit, ask, compare

RESPONSE = {"responses": {"fare": FARE}}


@pytest.fixture(scope="module")
def frame():
    return simulate(60)


@pytest.fixture(scope="module")
def glam(frame):
    return Asker(Glam, study(), frame)


def scenario(**given):
    return {"scenarios": {"it": given}}


def bus_pays(term, data=()):
    return study(data, utilities=UTILITIES | {"bus": UTILITIES["bus"] | {"cost": term}})


@pytest.mark.parametrize(
    ("questions", "message"),
    [
        ({}, "ask something"),
        ({"responses": {"it": {"column": "bus_fuel"}}}, "responses.it: no utility uses 'bus_fuel'"),
        (scenario(changes={"column": "bus_cots", "add": 1}), "bus_cots.*do nothing.*bus_cost"),
        (
            scenario(changes=FARE | {"column": "car_cost", "add": 1}),
            "'bus' does not use 'car_cost'",
        ),
        ({"discount": DISCOUNT | {"column": "size"}}, "discount: .* does not use 'size'"),
        ({"sweeps": {"it": FARE | {"alternative": "buss", "add": [1]}}}, "'buss'.*bus"),
        (scenario(remove="tram"), "scenarios.it: no alternative is 'tram'"),
        ({"compensating_variation": ["tram"]}, "no alternative is 'tram'"),
        ({"value_of_time": ["tiem"]}, "value_of_time: no utility has 'tiem'.*time"),
        ({"value_of_time": ["cost"]}, "the cost parameter itself"),
        ({"value_of_time": ["time"], "cost_parameter": None}, "`cost_parameter` is needed"),
        (RESPONSE | {"cost_parameter": "fare"}, "cost_parameter: no utility has 'fare'"),
        (RESPONSE | {"by": ["district"]}, "district"),
        (RESPONSE | {"tolls": [1]}, "`tolls` are compared with"),
        (RESPONSE | {"step": 0}, "step"),
        (RESPONSE | {"trips": "size"}, "both policy.trips and the `new` frame"),
        (RESPONSE | {"model": "logit"}, "policy.model is logit, but .* `estimate`"),
        (scenario(where="x < 1"), "give `changes`"),
        (scenario(changes=FARE | {"add": 1, "set": 1}), "exactly one of"),
        (scenario(changes=FARE | {"add": float("inf")}), "scenarios.it"),
        (scenario(changes=FARE | {"set": float("nan")}), "scenarios.it"),
        (scenario(**DEARER, where="district == 1"), "district"),
        (scenario(**DEARER, where="who == 1"), "who"),
        (scenario(**DEARER, where="log(x - 0.5) < 0"), r"log\(x - 0.5\)"),
        ({"sweeps": {"it": FARE | {"add": []}}}, "list the levels"),
        ({"discount": DISCOUNT | {"rate": 40}}, "discount.rate"),
        ({"discount": DISCOUNT | {"budget": -1}}, "discount.budget"),
        ({"discount": DISCOUNT | {"zones": "district"}}, "district"),
    ],
)
def test_mistaken_questions(glam, questions, message):
    with pytest.raises(InputError, match=message):
        glam(**questions)


def test_a_derived_column_can_be_changed_itself(frame):
    derived = Asker(Logit, bus_pays("paid", {"derive": {"paid": "coalesce(bus_cost, 0)"}}), frame)
    found = derived.scenario({"changes": {"column": "paid", "add": 0.5}})
    expected = Asker(Logit, study(), frame).scenario(DEARER)
    assert found["trips_after"] == approx(expected["trips_after"])


@pytest.mark.parametrize(
    ("questions", "key"),
    [
        (scenario(changes=FARE | {"set": 0}), "scenarios.it"),
        (scenario(changes=FARE | {"multiply": -1}), "scenarios.it"),
        ({"sweeps": {"it": FARE | {"multiply": [1, 0]}}}, "sweeps.it"),
        ({"discount": DISCOUNT | {"rate": 1}}, "discount"),
    ],
)
def test_a_change_that_leaves_a_term_undefined(frame, questions, key):
    with pytest.raises(InputError, match=f"policy.{key}: .* {frame.bus_ok.sum()} markets with"):
        Asker(Logit, bus_pays("log(bus_cost)"), frame)(**questions)


@pytest.mark.parametrize("kind", [Glam, Logit])
def test_removing_a_markets_only_alternative(frame, kind):
    rows, alone = frame.copy(), frame.id < 8
    rows.loc[alone, [*MODES, *(f"{m}_ok" for m in MODES)]] = [1, 0, 0, 0, 0] * 2
    asker = Asker(kind, study(), rows)
    found = asker.summary(compensating_variation=["car"], **scenario(remove="car"))
    lost, gone = rows["size"][alone].sum(), found["scenarios"]["it"]
    assert (gone["stranded_markets"], gone["stranded_trips"]) == (8, approx(lost))
    assert sum(gone["trips_before"].values()) == approx(rows["size"].sum())
    assert sum(gone["trips_after"].values()) == approx(rows["size"].sum() - lost)
    rest = asker.scenario({"remove": "car", "where": "id >= 8"})
    assert gone["surplus_change"] == approx(rest["surplus_change"])
    assert found["compensating_variation"]["car"]["only_alternative"] == 8
    assert warns(found, "8 markets left with no alternative")
    assert warns(found, "8 markets left out, having no other alternative")


def test_removing_everything(glam, frame):
    found = glam.scenario({"remove": MODES})
    assert found["stranded_trips"] == approx(frame["size"].sum())
    assert found["surplus_change"] is None and not any(found["trips_after"].values())


@pytest.mark.parametrize("taste", [0, 0.2])
def test_a_cost_taste_that_is_not_negative_values_nothing(frame, taste):
    asker = Asker(Logit, study(bounds=None, logit={"fixed": {"cost": taste}}), frame)
    found = asker.summary(
        value_of_time=["time"],
        compensating_variation=["car"],
        discount=DISCOUNT,
        **RESPONSE | scenario(**DEARER),
    )
    time, car = found["value_of_time"]["time"], found["compensating_variation"]["car"]
    assert (time["no_cost_taste"], car["no_cost_taste"]) == (len(frame), frame.car_ok.sum())
    assert {time["median"], time["ratio_of_means"], car["median"]} == {None}
    assert found["scenarios"]["it"]["surplus_change"] is None
    assert np.sign(found["elasticities"]["fare"]["bus"]) == np.sign(taste)
    assert warns(found, "no negative cost taste") and warns(found, "adds trips in no zone")


def test_without_a_cost_parameter_nothing_is_in_money(glam):
    found = glam.scenario(DEARER, cost_parameter=None)
    assert found["trips_after"] == glam.scenario(DEARER)["trips_after"]
    assert {found["surplus_change"], *found["revenue_after"].values()} == {None}


def test_a_budget_that_buys_nothing_names_the_cheapest_zone(glam):
    result = glam(discount=DISCOUNT | {"budget": [0, 0.01]})
    found = result.summary()["policy"]
    assert (found["discount"]["zones"], found["discount"]["added_trips"]) == ([], 0)
    assert warns(found, "a budget of 0.01 buys nothing")
    assert warns(found, f"costs {result.discounts.revenue_loss.min():.6g}")


@pytest.mark.parametrize(
    "questions",
    [
        scenario(**DEARER, where="x > 2"),
        {"sweeps": {"it": FARE | {"add": [1, 2], "where": "who == 'Rich'"}}},
        {"discount": DISCOUNT | {"where": "x > 2"}},
    ],
    ids=["scenario", "sweep", "discount"],
)
def test_a_condition_that_no_market_meets(glam, questions):
    warnings = glam.summary(**questions)["warnings"]
    assert sum("no market meets its `where`" in warning for warning in warnings) == 1


@pytest.mark.parametrize(
    ("questions", "message"),
    [
        (scenario(**DEARER, where="x < 0.5"), "both in and out of 'x < 0.5'"),
        (RESPONSE | {"by": ["who"]}, "add 'who' to aggregate.by"),
        ({"discount": DISCOUNT | {"zones": "who"}}, "add 'who' to aggregate.by"),
    ],
)
def test_splitting_an_aggregated_market(frame, questions, message):
    asker = Asker(Logit, study({"holdout": None}, aggregate={"by": ["zone"]}), frame)
    with pytest.raises(InputError, match=message):
        asker(**questions)


def test_a_segment_without_a_model_is_counted(frame):
    asker = Asker(Logit, study(logit={"by": "who"}), frame)
    found = asker.summary(frame.replace("poor", "other"), **RESPONSE)
    assert found["unpredicted_markets"] == (frame.who == "poor").sum()
    with pytest.raises(InputError, match="a model for none of these markets"):
        asker(frame.assign(who="other"), **RESPONSE)


@pytest.mark.parametrize(
    ("given", "key"),
    [
        (bus_pays("2 * bus_cost"), "utilities"),
        (study(bounds=None), "bounds"),
        (study({"holdout": "id < 5"}), "data"),
    ],
)
def test_a_model_of_another_study(glam, frame, given, key):
    with pytest.raises(InputError, match=f"{key} is not as it was when the model was fitted"):
        ask(given | {"policy": RESPONSE}, glam.model, frame)


def test_what_is_not_a_model_or_has_no_questions(glam, frame):
    with pytest.raises(InputError, match="expected a fitted model's result, not Glam"):
        ask(study(policy=RESPONSE), Glam(study()), frame)
    with pytest.raises(InputError, match="no `policy` section"):
        ask(study(), glam.model, frame)
    with pytest.raises(InputError, match=r"policy\.discount"):
        _ = glam(**RESPONSE).discounts


@pytest.mark.parametrize(
    ("model", "message"), [(None, "say which"), ("ipdl", "no fit of ipdl.*compare.models")]
)
def test_a_comparison_must_have_the_model(frame, model, message):
    asker = Asker(compare, study(compare={"models": ["mnl"]}, estimate=None), frame)
    with pytest.raises(InputError, match=message):
        asker(model=model, **RESPONSE)


@pytest.mark.parametrize("homes", [-1, np.nan])
def test_new_markets_with_impossible_trips(glam, frame, homes):
    with pytest.raises(InputError, match=r"policy\.trips|homes"):
        glam(new=frame.drop(columns=MODES).assign(homes=homes), trips="homes", **RESPONSE)


def test_nesting_that_breaks_utility_maximisation_is_warned_of():
    given = study(groups=GROUPS, instruments=INSTRUMENTS, compare={"models": ["nested"]})
    asker = Asker(compare, given, simulate(200, nesting={"road": -0.5}), model="nested")
    assert not asker.model.summary()["compare"]["nested"]["valid_nesting"]
    assert warns(asker.summary(compensating_variation=["bus"]), "nesting")
