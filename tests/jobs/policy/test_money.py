"""Values of time, surplus, charges and revenue, however cost and time enter the utility."""

import numpy as np
import pyarrow as pa
import pytest
from pytest import approx
from scipy.integrate import quad
from traveller_data import MODES, TOLL, Fitted, by_mode, changed, travellers, widened

from glam_spark import Glam, InputError, Logit, ask
from glam_spark.data.scope import evaluate_on
from glam_spark.study.algebra import derivative
from glam_spark.study.expression import Expression

PLAIN = {"time": "time", "cost": "cost"}
FASTER = {"alternative": "rail", "column": "time", "multiply": 0.8}


@pytest.fixture(scope="module")
def frame():
    return travellers()


def tolled(frame, toll=2, mode="car"):
    return changed(frame, mode, cost=lambda rows: rows.cost + toll)


@pytest.mark.parametrize(
    "text",
    [
        "log(a + 1) * b - sqrt(a) / (a + b)",
        "a ** 2.5 + 2 ** a - exp(-a) + sin(a) * cos(a * b)",
        "min(a, b, 1.5) + max(2 * a, b) + abs(b - a) + a % 0.7",
        "(a * a if a > b else coalesce(a, b)) + (a > 1) + floor(a)",
    ],
)
def test_derivatives_equal_finite_differences(text):
    a, b = np.random.default_rng(0).uniform(0.2, 3, (2, 200))
    given = Expression.parse(text)
    low, high = (evaluate_on(pa.table({"a": a + h, "b": b}))(given, "") for h in (-1e-7, 1e-7))
    found = evaluate_on(pa.table({"a": a, "b": b}))(Expression("", derivative(given.tree, "a")), "")
    assert found == approx((high - low) / 2e-7, abs=1e-5)


# Utility is linear in cost, so each traveller has one marginal utility of money.
LINEAR = {
    "second term": ({"cost": "cost", "extra": "cost * low"}, {}),
    "one for each group": ({"cost": "cost * (low == 0)", "poor": "cost * (low == 1)"}, {}),
    "over income": ({"cost": "cost / income"}, {}),
    "income elasticity": ({"cost": "cost * (income / 50) ** -0.5"}, {}),
    "derived": ({"cost": "burden"}, {"burden": "100 * cost / income"}),
    "derived second term": ({"cost": "cost", "extra": "poor"}, {"poor": "cost * low"}),
}


@pytest.mark.parametrize("name", LINEAR)
def test_money_is_exact_where_utility_is_linear_in_it(frame, name):
    terms, derive = LINEAR[name]
    fit = Fitted(frame, {"time": "time"} | terms, {"derive": derive})
    marginal = (fit.utilities(frame) - fit.utilities(tolled(frame, 1)))[:, 0]
    edited = changed(tolled(frame), "rail", time=lambda rows: 0.8 * rows.time)
    found, after = fit.scenario([TOLL, FASTER]), fit.shares(edited)
    gain = (fit.log_sums(edited) - fit.log_sums(frame)) / marginal
    assert found["surplus_change"] == approx(gain.sum()) and not found["warnings"]
    assert found["charges"] == approx({"car": 2 * after[:, 0].sum(), "bus": 0, "rail": 0})
    for when, shares, rows in (("before", fit.shares(frame), frame), ("after", after, edited)):
        paid = (shares * by_mode(rows.cost)).sum(axis=0)
        assert found[f"revenue_{when}"] == approx(dict(zip(MODES, paid, strict=True)))
    values = fit.ask(value_of_time="time", compensating_variation="bus")
    time, lost = values["value_of_time"]["time"], -np.log1p(-fit.shares(frame)[:, 1]) / marginal
    assert time["median"] == approx(np.median(-fit.tastes["time"] / marginal), rel=1e-3)
    assert time["ratio_of_means"] == approx(-fit.tastes["time"] / marginal.mean())
    assert values["compensating_variation"]["bus"]["median"] == approx(np.median(lost), rel=1e-3)


@pytest.mark.parametrize("toll", [2, 300])
@pytest.mark.parametrize("terms", [{"cost": "log(cost)"}, {"cost": "cost", "root": "sqrt(cost)"}])
def test_with_a_curved_cost_a_toll_costs_the_area_under_demand(frame, terms, toll):
    fit = Fitted(frame, {"time": "time"} | terms, bounds={"cost": {"max": -0.1}})
    found = fit.scenario(TOLL | {"add": toll})
    area = quad(lambda level: fit.shares(tolled(frame, level))[:, 0].sum(), 0, toll, epsrel=1e-6)[0]
    assert found["surplus_change"] == approx(-area, rel=1e-4)
    assert found["charges"]["car"] == approx(toll * found["trips_after"]["car"])
    assert any("area under the demand curves" in text for text in found["warnings"])


def test_the_value_of_time_is_the_ratio_of_the_whole_slopes(frame):
    terms = {"time": "time / 60", "long": "(time / 60) ** 2", "poor": "time / 60 * low"}
    fit = Fitted(frame, terms | {"cost": "log(cost)"})
    b, shares = fit.tastes, fit.shares(frame)
    slope = by_mode(b["time"] + 2 * b["long"] * frame.time / 60 + b["poor"] * frame.low)
    value = (shares * slope * by_mode(frame.cost) / b["cost"]).sum(axis=1)
    found = fit.ask(value_of_time=["time", "poor"])["value_of_time"]
    assert found["time"]["median"] == approx(np.median(value), rel=1e-3)
    assert found["poor"]["median"] == approx(np.median(value[by_mode(frame.low)[:, 0] > 0]), 1e-3)


@pytest.mark.parametrize("layout", ["long", "wide", "named"])
def test_a_fare_with_its_own_taste_is_money(frame, layout):
    rows, data = frame, {"layout": "long", "id": "id", "alternative": "mode", "choice": "chosen"}
    policy, names = {"cost_parameter": "cost", "value_of_time": "ride"}, ["time", "cost"] * 3
    if layout != "long":
        rows, data = widened(frame), {"layout": "wide", "id": "id", "choice": "choice"}
        names = [f"{mode}_{name}" for mode in MODES for name in ("time", "cost")]
    if layout == "named":
        rows, names[5] = rows.rename(columns={"rail_cost": "ticket"}), "ticket"
        policy["cost_columns"] = names[1::2]
    parameters = ["time", "cost", "time", "cost", "ride", "own"]
    utilities = {
        mode: dict(zip(parameters[2 * j :], names[2 * j : 2 * j + 2], strict=False))
        for j, mode in enumerate(MODES)
    }
    policy["scenarios"] = {"it": {"changes": {"alternative": "rail", "column": names[5], "add": 1}}}
    study = {"data": data, "utilities": utilities, "policy": policy}
    model = Logit(study).fit(rows)
    b, found = model.summary()["logit"]["parameters"], ask(study, model, rows).summary()["policy"]
    rail, it = model.predictions.predicted_rail, found["scenarios"]["it"]
    assert it["surplus_change"] == approx(np.log1p(rail * np.expm1(b["own"])).sum() / -b["own"])
    assert it["charges"]["rail"] == approx(it["trips_after"]["rail"])
    assert found["value_of_time"]["ride"]["median"] == approx(b["ride"] / b["own"])
    assert found["prices"]["rail"] == names[5]
    assert any("by its name" in text for text in found["warnings"]) == (layout == "wide")


def test_a_cost_worked_out_from_distance_is_not_mixed_up_with_distance(frame):
    fit = Fitted(
        frame, {"time": "time", "cost": "0.2 * km", "far": "log(km)"}, logit={"fixed": {"cost": -1}}
    )
    found = fit.ask(value_of_time="time")
    assert found["value_of_time"]["time"]["median"] == approx(-fit.tastes["time"])
    assert not found["warnings"]


def test_a_rescaled_cost_keeps_the_units_of_its_term_unless_the_columns_are_named(frame):
    fit, units = Fitted(frame, {"time": "time", "cost": "cost / 100"}), {"money": "cents"}
    term, column = (fit.scenario(TOLL, units=units, cost_columns=named) for named in ([], "cost"))
    assert column["charges"]["car"] == approx(2 * column["trips_after"]["car"])
    assert column["surplus_change"] == approx(100 * term["surplus_change"])
    assert "one unit of 'cost' is 0.01" in term["warnings"][0] and not column["warnings"]
    with pytest.raises(InputError, match="cost_columns: no utility uses 'fare'"):
        fit.scenario(TOLL, cost_columns="fare")


def test_a_product_that_could_be_either_is_warned_of(frame):
    fit = Fitted(frame.assign(a=frame.cost, b=1 + frame.low), {"time": "time", "cost": "a * b"})
    assert "all of 'a * b'" in fit.ask(value_of_time="time")["warnings"][0]


@pytest.mark.parametrize("rate", [1e-7, 1e10])
@pytest.mark.parametrize("kind", [Logit, Glam])
def test_the_unit_of_money_changes_nothing_real(frame, kind, rate):
    def answers(rate):
        rows = frame.assign(cost=frame.cost * rate, market=frame.id % 60)
        policy = {"cost_parameter": "cost", "value_of_time": "time", "draws": 0}
        policy["scenarios"] = {"it": {"changes": [TOLL | {"add": 2 * rate}, FASTER]}}
        study = Fitted(frame, PLAIN).study | {"estimate": {"method": "posterior"}, "policy": policy}
        study |= {"bounds": {"cost": {"max": -0.01 / rate}}, "aggregate": {"by": "market"}}
        found = ask(study, kind(study).fit(rows), rows).summary()["policy"]
        it, time = found["scenarios"]["it"], found["value_of_time"]["time"]
        counts = it["losing_trips"], it["near_zero_cost"], time["markets"]
        return [it["surplus_change"] / rate, time["ratio_of_means"] / rate, *counts]

    assert answers(rate) == approx(answers(1), rel=1e-5)


@pytest.mark.parametrize(
    ("terms", "is_whole"),
    [
        ({"cost": "cost / 100"}, True),
        ({"cost": "log(cost)"}, False),
        ({"more": "time * low"}, False),
    ],
)
def test_the_logits_own_ratio_says_when_it_is_not_the_value_of_time(frame, terms, is_whole):
    fit = Fitted(frame, PLAIN | terms, logit={"value_of_time": {"it": PLAIN}})
    assert (
        any("only the ratio" in text for text in fit.model.summary()["logit"]["warnings"])
        != is_whole
    )
