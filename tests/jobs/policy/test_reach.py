"""A scenario changes everything that reads its column, and a forecast loses no trips."""

import numpy as np
import policy_data
import pytest
from compare_data import GROUPS, INSTRUMENTS
from policy_data import DEARER, FARE, Asker, in_order, warns
from pytest import approx
from traveller_data import LONG, MODES, TOLL, Fitted, changed, travellers, widened

from glam_spark import Glam, InputError, LatentClass, Logit, ask

PLAIN = {"time": "time", "cost": "cost"}


@pytest.fixture(scope="module")
def frame():
    return travellers()


def predicted(model, rows):
    found = model.predict(rows)
    return {mode: found[f"predicted_{mode}"].sum() for mode in MODES}


@pytest.mark.parametrize(
    ("terms", "derive"),
    [
        ({"cost": "paid"}, {"paid": "2 * cost"}),
        ({"cost": "cost", "more": "outer"}, {"outer": "log(inner) * low", "inner": "cost + km"}),
        ({"cost": "coalesce(cost, 0)"}, {}),
        ({"cost": "dear"}, {"dear": "cost if mode != 'rail' else max(cost, 3)"}),
    ],
)
def test_derived_columns_follow(frame, terms, derive):
    fit = Fitted(frame, {"time": "time"} | terms, {"derive": derive})
    edited = changed(frame, "car", cost=lambda rows: rows.cost + 2)
    assert fit.scenario(TOLL)["trips_after"] == approx(predicted(fit.model, edited))


def test_a_derived_column_and_its_ingredient_can_both_change(frame):
    fit = Fitted(frame, {"time": "time", "cost": "paid"}, {"derive": {"paid": "2 * cost"}})
    found = fit.scenario([TOLL, TOLL | {"column": "paid", "add": 1}])
    assert found["trips_after"] == approx(fit.scenario(TOLL | {"add": 2.5})["trips_after"])


def test_a_column_derived_from_its_namesake_is_refused_where_it_cannot_follow(frame):
    fit = Fitted(frame, PLAIN, {"derive": {"cost": "cost * km"}})
    with pytest.raises(InputError, match="'cost' is derived from a column of the same name"):
        fit.scenario(TOLL | {"column": "km"})


def test_aggregated_markets_say_what_cannot_follow_exactly(frame):
    data = {
        "derive": {"logged": "log(time)", "paid": "cost + km"},
        "available": {"bus": "time <= 40"},
    }
    rows = frame.assign(market=frame.id % 200)
    fit = Fitted(rows, {"time": "logged", "cost": "paid"}, data, aggregate={"by": "market"})
    exact = fit.scenario(TOLL)
    assert exact["trips_after"] == approx(fit.scenario(TOLL | {"column": "paid"})["trips_after"])
    assert not exact["warnings"]
    held, averaged = fit.scenario({"alternative": "bus", "column": "time", "add": 5})["warnings"]
    assert "availability is held" in held and "'log(time)' moves as" in averaged


@pytest.mark.parametrize("factor", [0.5, 1.5])
def test_availability_follows_and_is_valued(frame, factor):
    rows = frame[(frame["mode"] != "bus") | (frame.id % 7 > 0) | (frame.chosen == 1)]
    fit = Fitted(rows, PLAIN, {"available": {"bus": "time <= 40"}})
    edited = changed(rows, "bus", time=lambda rows: rows.time * factor)
    found = fit.scenario({"alternative": "bus", "column": "time", "multiply": factor})
    assert found["trips_after"] == approx(predicted(fit.model, edited)) and not found["warnings"]
    car = [fit.model.predict(each).predicted_car for each in (rows, edited)]
    assert found["surplus_change"] == approx(np.log(car[1] / car[0]).sum() / fit.tastes["cost"])
    assert found["charges"] == dict.fromkeys(MODES, 0)


def test_a_column_that_only_availability_reads(frame):
    rows = widened(frame).assign(line=lambda rows: (rows.id % 2) | (rows.choice == "rail"))
    data = {"layout": "wide", "id": "id", "choice": "choice", "available": {"rail": "line"}}
    utilities = {mode: {"time": f"{mode}_time", "cost": f"{mode}_cost"} for mode in MODES}
    policy = {"scenarios": {"it": {"changes": {"column": "line", "set": 1}}}}
    study = {"data": data, "utilities": utilities, "policy": policy}
    model = Logit(study).fit(rows)
    found = ask(study, model, rows).summary()["policy"]["scenarios"]["it"]
    assert found["trips_after"] == approx(predicted(model, rows.assign(line=1)))
    blank = rows.assign(rail_time=rows.rail_time.where(rows.line > 0))
    with pytest.raises(InputError, match="a term that is not finite"):
        ask(study, model, blank)


def test_a_change_for_one_alternative_says_that_another_reads_its_column(frame):
    utilities = {mode: {"cost": f"{mode}_cost"} for mode in MODES}
    utilities["rail"]["rival"] = "bus_time"
    utilities["bus"]["time"] = "bus_time"
    rows, data = widened(frame), {"layout": "wide", "id": "id", "choice": "choice"}
    model, slower = (
        Logit({"data": data, "utilities": utilities}).fit(rows),
        {"column": "bus_time", "add": 5},
    )
    whole, own = (
        ask(
            {
                "data": data,
                "utilities": utilities,
                "policy": {"scenarios": {"it": {"changes": change}}},
            },
            model,
            rows,
        ).summary()["policy"]
        for change in (slower, slower | {"alternative": "bus"})
    )
    assert whole["scenarios"]["it"]["trips_after"] == approx(
        predicted(model, rows.assign(bus_time=rows.bus_time + 5))
    )
    assert not whole["warnings"] and warns(own, "though 'rail' reads it too")


@pytest.mark.parametrize("variable", ["income", "log(income)", "rich"])
def test_class_membership_follows(frame, variable):
    section = {"classes": 2, "starts": 2, "membership": {"model": "logit", "variables": [variable]}}
    policy = {"scenarios": {"it": {"changes": {"column": "income", "multiply": 1.5}}}}
    study = {"data": LONG | {"derive": {"rich": "income > 60"}}, "utilities": {"*": PLAIN}}
    study |= {"latent_class": section, "policy": policy}
    model = LatentClass(study).fit(frame)
    found = ask(study, model, frame).summary()["policy"]["scenarios"]["it"]
    assert found["trips_after"] == approx(predicted(model, frame.assign(income=1.5 * frame.income)))
    assert found["trips_after"] != approx(found["trips_before"])


@pytest.mark.parametrize(
    "section", [{}, {"population_shares": {"car": 0.6, "bus": 0.1, "rail": 0.3}}]
)
def test_data_that_lacks_an_alternative(frame, section):
    fit = Fitted(frame, PLAIN, logit=section)
    riders = frame.query("mode == 'rail' and chosen == 1").id
    district = frame[~frame.id.isin(riders) & (frame["mode"] != "rail")]
    found = fit.ask(district, scenarios={"it": {"changes": TOLL}})["scenarios"]["it"]
    shares = fit.model.predict(changed(district, "car", cost=lambda rows: rows.cost + 2))
    chosen = district.query("chosen == 1").set_index(district.id.unique().astype(str))["mode"]
    sampled = frame.query("chosen == 1")["mode"].value_counts(normalize=True)
    weights = chosen.map(section.get("population_shares", sampled)) / chosen.map(sampled)
    assert found["trips_after"]["car"] == approx(
        (shares.set_index("market").predicted_car * weights).sum()
    )
    assert found["trips_after"]["rail"] == 0


@pytest.mark.parametrize("estimate", [{"tolerance": 0.1}, {"method": "posterior"}])
def test_held_out_trips_are_forecast_without_assign(estimate):
    frame = policy_data.simulate(120)
    asker = Asker(Glam, policy_data.study(assign=None, estimate=estimate), frame)
    found, held = asker.summary(scenarios={"it": DEARER}), frame.test == 1
    assert (found["unpredicted_markets"], found["unassigned_markets"]) == (0, held.sum())
    assert found["trips"] == approx(frame["size"].sum()) and warns(found, "by their own shares")
    assert found["scenarios"]["it"]["trips_before"]["bus"] == approx(
        frame.bus @ frame["size"], 0.03
    )


def test_diversion_is_warned_of_only_if_there_is_none():
    frame = policy_data.simulate(60)
    asker = Asker(Logit, policy_data.study(), frame)
    free = frame.assign(bus_cost=frame.bus_cost * (frame.id > 9))
    some = asker.summary(free, responses={"fare": FARE})
    assert some["unmoved_markets"] == {"fare": frame.bus_ok[:10].sum()} and not some["warnings"]
    assert warns(asker.summary(frame.assign(bus_cost=0), responses={"fare": FARE}), "no diversion")


@pytest.mark.parametrize("kind", [Glam, Logit])
def test_a_known_market_keeps_its_residual(kind, tmp_path):
    frame = policy_data.simulate(120)
    asker = Asker(kind, policy_data.study(groups=GROUPS, instruments=INSTRUMENTS), frame)
    asker.model.save(tmp_path / "model")
    model, dearer = (
        type(asker.model).load(tmp_path / "model"),
        frame.assign(bus_cost=frame.bus_cost + 0.5),
    )
    before, after = (in_order(model.predict(rows), frame) for rows in (frame, dearer))
    taste = before.taste_cost if kind is Glam else model.summary()["logit"]["parameters"]["cost"]
    odds = [rows.predicted_bus / (1 - rows.predicted_bus) for rows in (before, after)]
    moved = np.log(odds[1] / odds[0]) - 0.5 * taste
    assert moved.notna().sum() > 60 and np.abs(moved).max() < 1e-9
    strangers = model.predict(dearer.assign(id=dearer.id + 1000))
    assert strangers.predicted_bus.sum() != approx(after.predicted_bus.sum(), rel=1e-3)
    unchanged = {"changes": FARE | {"add": 0}}
    found = asker.summary(dearer, scenarios={"it": unchanged})["scenarios"]["it"]
    assert found["trips_before"] == approx(asker.scenario(DEARER)["trips_after"])
