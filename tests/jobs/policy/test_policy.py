"""The `policy` job, against closed forms, the models' own predictions and brute force."""

import itertools
import tomllib

import numpy as np
import pandas as pd
import pytest
import yaml
from commands import leaves, same_summaries
from compare_data import (
    GROUPS,
    INSTRUMENTS,
    MODES,
    TASTES,
    UTILITIES,
    columns,
    ipdl_shares,
    nested_shares,
    utility,
)
from policy_data import (
    DEARER,
    DISCOUNT,
    FARE,
    Asker,
    by_mode,
    in_order,
    outlook,
    shares,
    simulate,
    study,
    surplus,
    tastes_of,
    trips,
    warns,
)
from pytest import approx
from scipy.special import softmax

from glam_spark import Glam, LatentClass, Logit, ask, compare
from glam_spark.engine.batches import BLOCK_ROWS
from glam_spark.policy.discount import choose_zones
from glam_spark.policy.distribution import Distribution

BUS, LEVELS = MODES.index("bus"), np.arange(5, 100, 5) / 100
OTHERS = [mode for mode in MODES if mode != "bus"]
EVERYTHING = {
    "by": ["who"],
    "responses": {"fare": FARE},
    "value_of_time": ["time"],
    "compensating_variation": ["car"],
    "tolls": [0.5],
    "scenarios": {"dearer": DEARER},
    "sweeps": {"level": FARE | {"multiply": [0, 2]}},
    "discount": DISCOUNT,
}


@pytest.fixture(scope="module")
def frame():
    return simulate(nesting={"road": 0.3, "hired": 0.2})


@pytest.fixture(scope="module")
def glam(frame):
    return Asker(Glam, study(), frame)


def has(found, expected, rel=1e-8):
    assert leaves({key: found[key] for key in expected}) == approx(leaves(expected), rel, 1e-9)


def spread(row, prefix, names=MODES):
    return {name: row[f"{prefix}_{name}"] for name in names}


def dearer(frame, by=0.5):
    return frame.assign(bus_cost=frame.bus_cost + by)


def logit_tastes(model):
    return model.parameters.set_index("name").estimate.to_dict()


def trip_quantiles(values, weights):
    return np.quantile(values, LEVELS, weights=weights, method="inverted_cdf")


# Elasticities and diversion


def has_elasticities(asker, value, slope):
    """`slope` is the derivative of the bus's utility by the logarithm of its fare."""
    frame, share = asker.frame, softmax(value, axis=1)
    result = asker(responses={"fare": FARE}, step=1e-7)
    found, both = result.summary()["policy"], (share > 0) & (share[:, [BUS]] > 0)
    each = slope * (np.equal(MODES, "bus") - share[:, [BUS]]) * both
    riders, offered = share * frame[["size"]].to_numpy(), both[:, BUS]
    moved = (each * riders).sum(axis=0)
    going = (share[offered] / (1 - share[offered][:, [BUS]])).mean(axis=0)
    expected = {
        "elasticities": by_mode(each.sum(axis=0) / both.sum(axis=0)),
        "weighted_elasticities": by_mode(moved / riders.sum(axis=0)),
        "diversion": {mode: by_mode(going)[mode] for mode in OTHERS},
        "weighted_diversion": {mode: by_mode(moved / -moved[BUS])[mode] for mode in OTHERS},
    }
    for key, values in expected.items():
        assert found[key]["fare"] == approx(values, rel=1e-5), key
    own = in_order(result.by_market, frame).own_elasticity_fare.to_numpy()
    assert own == approx(np.where(offered, each[:, BUS], np.nan), rel=1e-4, nan_ok=True)


def test_elasticities_and_diversion_have_the_logits_closed_form(glam, frame):
    tastes = glam.tastes
    slope = tastes["cost"] * frame[["bus_cost"]].to_numpy()
    has_elasticities(glam, utility(frame, tastes), slope)


def test_the_elasticity_of_a_logarithm_is_free_of_the_fare(frame):
    logged = UTILITIES | {"bus": UTILITIES["bus"] | {"cost": "log(bus_cost)"}}
    asker = Asker(Logit, study(utilities=logged), frame)
    tastes = logit_tastes(asker.model)
    value = utility(frame.assign(bus_cost=np.log(frame.bus_cost)), tastes)
    has_elasticities(asker, value, tastes["cost"])


def test_responses_by_crossed_groups_are_one_percent_arcs(glam, frame):
    before = shares(frame, glam.tastes)
    change = shares(frame.assign(bus_cost=frame.bus_cost * 1.01), glam.tastes) - before
    rows = frame.assign(
        own=change[:, BUS] / pd.Series(before[:, BUS]) * 100,
        to_car=pd.Series(change[:, 0]).where(frame.bus_ok == 1) / -change[:, BUS],
        riders=before[:, BUS] * frame["size"],
        lost=change[:, BUS] * frame["size"],
        driving=change[:, 0] * frame["size"],
    )
    table = glam(responses={"fare": FARE}, by=["who", ["who", "zone"]]).responses
    for grouping, name in {
        "who": rows.who,
        "who|zone": rows.who + "|" + rows.zone.map(str),
    }.items():
        groups, found = rows.groupby(name), table[table.grouping == grouping]
        bus, car = (found[found.alternative == m].set_index("group_name") for m in ("bus", "car"))
        for got, expected in (
            (bus.markets, groups.own.count()),
            (bus.elasticity, groups.own.mean()),
            (bus.weighted_elasticity, 100 * groups.lost.sum() / groups.riders.sum()),
            (car.diversion, groups.to_car.mean()),
            (car.weighted_diversion, -groups.driving.sum() / groups.lost.sum()),
        ):
            assert got.to_dict() == approx(expected.to_dict())


# Values in money


def test_values_of_time_by_group(glam, frame):
    units = {"money": "pence", "time": "hour", "time_scale": 60}
    result = glam(value_of_time=["time"], units=units, by=["who"])
    rows = frame.assign(**{name: glam.tastes[name].ravel() for name in ("time", "cost")})
    rows["value"] = 60 * rows.time / rows.cost
    assert list(in_order(result.by_market, frame).value_of_time_time) == approx(list(rows.value))
    table = result.values.fillna({"group_name": "all"}).set_index("group_name")
    for name, part in [("all", rows), *rows.groupby("who")]:
        found, size = table.loc[name], part["size"]
        assert (found.markets, found.trips) == (len(part), approx(size.sum()))
        assert found.ratio_of_means == approx(60 * part.time.mean() / part.cost.mean())
        assert found.weighted_ratio_of_means == approx(60 * (part.time @ size) / (part.cost @ size))
        assert found["median"] == approx(part.value.median(), rel=1e-3)
        assert found.weighted_median == approx(trip_quantiles(part.value, size)[9], rel=1e-3)
    assert set(table.unit) == {"pence per hour"}


def test_compensating_variation_is_a_difference_of_log_sums(glam, frame):
    result = glam(compensating_variation=["car"], tolls=[0.2, 0.5], units={"money": "euros"})
    found, offered = result.summary()["policy"]["compensating_variation"]["car"], frame.car_ok == 1
    value = surplus(frame, glam.tastes) - surplus(frame.assign(car_ok=0), glam.tastes)
    each = in_order(result.by_market, frame).compensating_variation_car.to_numpy()
    assert each == approx(np.where(offered, value, np.nan), nan_ok=True)
    value, size = value[offered], frame["size"][offered]
    assert list(found["quantiles"].values()) == approx(np.quantile(value, LEVELS), rel=1e-3)
    assert list(found["weighted_quantiles"].values()) == approx(trip_quantiles(value, size), 1e-3)
    below = {str(toll): size[value < toll].sum() / size.sum() for toll in (0.2, 0.5)}
    assert found["below_toll"] == approx(below) and 0 < below["0.2"] < below["0.5"] < 1
    assert (found["not_offered"], found["unit"]) == ((~offered).sum(), "euros per trip")


@pytest.mark.parametrize("seed", range(20))
def test_merged_quantiles_are_within_a_thousandth(seed):
    rng, count = np.random.default_rng(seed), [1, 2, 17, 400, 20_000][seed % 5]
    values = rng.lognormal(0, [0.01, 5][seed % 2], count) * rng.choice([-1, -0.0, 0, 1, 1], count)
    weights = rng.random(count) * (np.arange(count) % 9 != 8)
    parts = np.split(np.arange(count), np.sort(rng.integers(0, count + 1, 4)))
    merged = Distribution.of(np.array([np.nan]), np.ones(1))
    for part in parts:
        merged += Distribution.of(values[part], weights[part])
    # Between values of opposite signs the error is a part of theirs, not of what is interpolated.
    ends = np.abs([np.quantile(values, LEVELS, method=way) for way in ("lower", "higher")])
    miss = np.abs(merged.quantiles(LEVELS) - np.quantile(values, LEVELS))
    assert (miss <= 1e-3 * ends.max(axis=0)).all()
    assert merged.trip_quantiles(LEVELS) == approx(trip_quantiles(values, weights), 1e-3, 0)


@pytest.mark.parametrize("bound", [None, -0.3])
def test_weak_and_positive_cost_tastes_are_counted(bound):
    frame = simulate(1000, noise=3)
    asker = Asker(Glam, study({"holdout": None}, bounds={"cost": {"max": bound}}), frame)
    cost, time = asker.tastes["cost"].ravel(), asker.tastes["time"].ravel()
    found = asker.summary(value_of_time=["time"], scenarios={"it": DEARER})
    value, valued = found["value_of_time"]["time"], cost < 0
    weak = valued & (cost > (bound - 1e-9 if bound else -0.05 * abs(cost.mean())))
    assert value["near_zero_cost"] == found["scenarios"]["it"]["near_zero_cost"] == weak.sum() > 0
    assert value["no_cost_taste"] == found["scenarios"]["it"]["unvalued_markets"] == (~valued).sum()
    assert warns(found, "near zero") and warns(found, "no negative cost taste") == (not bound)
    assert value["median"] == approx(np.median((time / cost)[valued]), rel=1e-3)
    gain = surplus(dearer(frame), asker.tastes) - surplus(frame, asker.tastes)
    assert found["scenarios"]["it"]["surplus_change"] == approx(gain @ (frame["size"] * valued))


# Scenarios and sweeps

SCENARIOS = {
    "add": (DEARER, "bus_cost = bus_cost + 0.5"),
    "set": ({"changes": FARE | {"set": 0}}, "bus_cost = 0"),
    "time": ({"changes": {"column": "rail_time", "multiply": 0.5}}, "rail_time = rail_time / 2"),
    "in order": (
        {
            "changes": [
                FARE | {"add": 1},
                FARE | {"multiply": 0.5},
                {"column": "car_cost", "add": 1},
            ]
        },
        "bus_cost = (bus_cost + 1) / 2 \n car_cost = car_cost + 1",
    ),
    "remove": (DEARER | {"remove": ["taxi"]}, "bus_cost = bus_cost + 0.5 \n taxi_ok = 0"),
    "on a key": (DEARER | {"where": "id < 40"}, "bus_cost = bus_cost + 0.5 * (id < 40)"),
    "on text": ({"remove": "car", "where": "who == 'poor'"}, "car_ok = car_ok * (x >= 0.4)"),
    "on the changed column": (
        {"changes": [FARE | {"add": 1}] * 2, "where": "bus_cost < 1"},
        "bus_cost = bus_cost + 2 * (bus_cost < 1)",
    ),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_scenarios_equal_an_edited_frame(glam, frame, name):
    scenario, edit = SCENARIOS[name]
    has(glam.scenario(scenario), outlook(frame, frame.eval(edit), glam.tastes))


def test_gains_and_losses_by_segment(frame):
    asker = Asker(Glam, study({"segment": "who"}), frame)
    mixed = {"changes": [FARE | {"multiply": 0.5}, {"column": "car_cost", "add": 0.5}]}
    result = asker(scenarios={"it": mixed})
    edited = frame.assign(bus_cost=frame.bus_cost / 2, car_cost=frame.car_cost + 0.5)
    for who, rows in frame.groupby("who").indices.items():
        tastes = {name: taste[rows] for name, taste in asker.tastes.items()}
        expected = outlook(frame.iloc[rows], edited.iloc[rows], tastes)
        found = result.summary()["policy"]["scenarios"]["it"]["by"]["who"][who]
        assert found == approx({key: expected[key] for key in found})
        assert found["gaining_trips"] > 0 < found["losing_trips"]
        row = result.scenarios.set_index("group_name").loc[who]
        assert spread(row, "shares_after") == approx(expected["shares_after"])
    each = in_order(result.by_market, frame).surplus_change_it.to_numpy()
    assert each == approx(surplus(edited, asker.tastes) - surplus(frame, asker.tastes))


@pytest.mark.parametrize("way", ["add", "multiply", "set"])
def test_a_sweep_is_its_separate_scenarios(glam, way):
    where, levels = {"where": "zone < 4"}, [2, 0, 0.5]
    found = glam.summary(
        sweeps={"it": FARE | where | {way: levels}},
        scenarios={str(level): where | {"changes": FARE | {way: level}} for level in levels},
    )
    for point, level in zip(found["sweeps"]["it"], sorted(levels), strict=True):
        alone = found["scenarios"][str(level)]
        assert point == {
            "level": level,
            "trips": alone["trips_after"]["bus"],
            "revenue": alone["revenue_after"]["bus"],
            "charges": alone["charges"]["bus"],
            "surplus_change": alone["surplus_change"],
        }


def lengthen(frame):
    kept = frame[["id", "test", "x", "y", "who", "zone", "size"]]
    parts = (
        kept.assign(mode=m, time=frame[f"{m}_time"], cost=frame[f"{m}_cost"], share=frame[m])[
            frame[f"{m}_ok"] == 1
        ]
        for m in MODES
    )
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)


def long_study(**sections):
    data = {"layout": "long", "alternative": "mode", "share": "share"}
    utilities = {m: terms | {"time": "time", "cost": "cost"} for m, terms in UTILITIES.items()}
    return study(data | {"shares": None, "available": None}, utilities=utilities, **sections)


@pytest.mark.parametrize("where", ["id < 40", "x < 0.5 and who == 'rich'"])
@pytest.mark.parametrize("moved", [["bus"], MODES])
def test_the_long_layout(frame, where, moved):
    asker = Asker(Logit, long_study(), lengthen(frame))
    change = {"column": "cost", "multiply": 2} | ({"alternative": "bus"} if len(moved) == 1 else {})
    edited = frame.assign(
        **{f"{m}_cost": frame[f"{m}_cost"] * (1 + frame.eval(where)) for m in moved}
    )
    found = asker.scenario({"changes": change, "where": where})
    has(found, outlook(frame, edited, logit_tastes(asker.model)))
    assert found["affected_markets"] == frame.eval(where).sum()


@pytest.mark.parametrize("where", ["zone in [1, 2] and who == 'rich'", "ring > 5"])
def test_aggregated_markets_change_in_their_averages(where):
    frame = simulate(offered=1).eval("ring = 2 * zone")
    given = study({"holdout": None}, aggregate={"by": ["who", "zone"]}, assign=None)
    asker, keys = Asker(Logit, given, frame), [frame.who, frame.zone]
    size = frame.groupby(keys)["size"].sum()
    totals = frame.drop(columns=["who", "zone"]).mul(frame["size"], axis=0).groupby(keys).sum()
    markets = totals.div(size, axis=0).assign(size=size).reset_index()
    edited = dearer(markets, 0.5 * markets.eval(where))
    found = asker.scenario(DEARER | {"where": where})
    has(found, outlook(markets, edited, logit_tastes(asker.model)))


def test_an_outside_alternative_and_weights(frame):
    rows = frame.assign(walk_ok=1, walk_time=0.0, walk_cost=0.0, w=1 + frame.y)
    inside = MODES[:-1]
    data = {
        "shares": {m: m for m in inside},
        "available": {m: f"{m}_ok == 1" for m in inside},
        "outside": "walk",
        "weight": "w",
    }
    asker = Asker(Logit, study(data, utilities={m: UTILITIES[m] for m in inside}), rows)
    rows = rows.assign(size=rows["size"] * rows.w)
    has(asker.scenario(DEARER), outlook(rows, dearer(rows), logit_tastes(asker.model)))


@pytest.mark.parametrize("kind", [Glam, Logit])
def test_a_changed_fare_leaves_the_controls_residual(frame, kind):
    asker = Asker(kind, study(groups=GROUPS, instruments=INSTRUMENTS), frame)
    if kind is Glam:
        table = pd.concat([asker.model.tastes, asker.model.assignments])
        table = table.assign(
            **{m: table[f"fitted_{m}"].fillna(table[f"predicted_{m}"]) for m in MODES}
        )
        before, cost = in_order(table, frame)[MODES], asker.tastes["cost"]
    else:
        before = in_order(asker.model.predictions, frame)[[f"predicted_{m}" for m in MODES]]
        cost = logit_tastes(asker.model)["cost"]
    odds = before.fillna(0).to_numpy() * np.exp(0.5 * cost * np.equal(MODES, "bus"))
    after = frame["size"].to_numpy() @ (odds / odds.sum(axis=1, keepdims=True))
    assert asker.scenario(DEARER)["trips_after"] == approx(by_mode(after))


# Every model

SAVED = {
    "logit": (Logit, {}),
    "segments": (Logit, {"by": "who"}),
    "wesml": (Logit, {"population_shares": by_mode([0.4, 0.1, 0.2, 0.2, 0.1])}),
    "classes": (
        LatentClass,
        {"classes": 2, "starts": 2, "membership": {"model": "logit", "variables": ["x"]}},
    ),
}
COMPARED = ["mnl", "nested", "ipdl", "rcl"]


@pytest.fixture(scope="module")
def askers(glam, frame):
    found = {"glam": glam}
    for name, (kind, section) in SAVED.items():
        job = "logit" if kind is Logit else "latent_class"
        found[name] = Asker(kind, study(**{job: section}), frame)
    settings = {"models": COMPARED, "reference": "walk", "rcl": {"random": "time", "markets": 15}}
    given = study(groups=GROUPS, instruments=INSTRUMENTS, compare=settings, estimate=None)
    fit = compare(given, frame)
    return found | {name: Asker(lambda *_: fit, given, frame, model=name) for name in COMPARED}


@pytest.mark.parametrize("name", ["glam", *SAVED, *COMPARED])
def test_roys_identity_and_diversion_summing_to_one(askers, name):
    rise = {"changes": FARE | {"add": 1e-5}}
    found = askers[name].summary(**EVERYTHING | {"scenarios": {"it": rise}})
    scenario = found["scenarios"]["it"]
    assert scenario["surplus_change"] == approx(-1e-5 * scenario["trips_before"]["bus"], rel=1e-4)
    assert found["elasticities"]["fare"]["bus"] < 0 == found["unpredicted_markets"]
    for key in ("diversion", "weighted_diversion"):
        assert sum(found[key]["fare"].values()) == approx(1)


@pytest.mark.parametrize("name", SAVED)
def test_scenarios_equal_the_models_own_predictions(askers, frame, name):
    asker, size = askers[name], frame["size"].to_numpy()
    if target := SAVED[name][1].get("population_shares"):
        counts = frame[MODES].mul(size, axis=0)
        sampled = counts[frame.test == 0].sum()
        size = (counts @ (pd.Series(target) / sampled * sampled.sum())).to_numpy()
    predicted = asker.model.predict(dearer(frame).assign(taxi_ok=0).drop(columns=MODES))
    expected = size @ in_order(predicted, frame)[[f"predicted_{m}" for m in MODES]].fillna(0)
    assert asker.scenario(DEARER | {"remove": "taxi"})["trips_after"] == approx(by_mode(expected))


@pytest.mark.parametrize("name", COMPARED)
def test_compared_models_equal_their_equations(askers, frame, name):
    fit, edited = askers[name].model.summary()["compare"][name], dearer(frame).assign(taxi_ok=0)
    tastes, value = fit["parameters"], utility(edited, fit["parameters"])
    if name == "rcl":
        table = askers[name].model.parameters.query("model == 'rcl' and kind == 'spread'")
        nodes, weights = np.polynomial.hermite_e.hermegauss(5)
        times = tastes["time"] + table.estimate.item() * nodes
        after = np.average([shares(edited, tastes | {"time": t}) for t in times], 0, weights)
    elif name == "nested":
        after = nested_shares(value, fit["nesting"]["road"])
    else:
        after = ipdl_shares(value, fit.get("nesting") or {})
    found = askers[name].scenario(DEARER | {"remove": "taxi"})
    assert found["trips_after"] == approx(by_mode(frame["size"].to_numpy() @ after), rel=1e-6)


@pytest.mark.parametrize("name", ["classes", "nested", "ipdl", "rcl"])
def test_losing_an_alternative_is_pricing_it_out(askers, name):
    gone = {"removed": {"remove": "bus"}, "priced": {"changes": FARE | {"add": 400}}}
    result = askers[name](scenarios=gone, compensating_variation=["bus"])
    rows = result.by_market.dropna(subset="compensating_variation_bus")
    assert list(-rows.surplus_change_priced) == approx(list(rows.compensating_variation_bus), 1e-5)
    assert list(-rows.surplus_change_removed) == approx(list(rows.compensating_variation_bus))


@pytest.mark.parametrize("name", ["glam", *SAVED])
def test_a_loaded_model_answers_the_same_for_shuffled_rows(askers, frame, name, tmp_path):
    asker = askers[name]
    asker.model.save(tmp_path / "model")
    loaded = Asker(lambda *_: type(asker.model).load(tmp_path / "model"), asker.given, frame)
    found = loaded.summary(frame.sample(frac=1, random_state=0), **EVERYTHING)
    same_summaries(found, asker.summary(**EVERYTHING))


@pytest.mark.parametrize("name", ["glam", "logit"])
def test_new_markets_join_in_even_with_the_ids_of_known_ones(askers, frame, name):
    asker, new = askers[name], simulate(30, seed=5).drop(columns=MODES)
    if name == "glam":
        known, fresh = asker.tastes, tastes_of(asker.model.predict(new), new)
        tastes = {k: np.vstack([known[k], fresh[k]]) for k in TASTES}
    else:
        tastes = logit_tastes(asker.model)
    given = new.rename(columns={"size": "homes"})
    result = asker(new=given, trips="2 * homes", scenarios={"it": DEARER | {"where": "y < 0.6"}})
    both = pd.concat([frame, new.assign(size=2 * new["size"])], ignore_index=True)
    expected = outlook(both, dearer(both, 0.5 * (both.y < 0.6)), tastes)
    has(result.summary()["policy"]["scenarios"]["it"], expected)
    assert result.by_market["sample"].value_counts().to_dict() == {
        "training": 90,
        "holdout": 30,
        "new": 30,
    }


@pytest.mark.parametrize("kind", [Glam, Logit])
def test_shuffled_markets_over_several_blocks(kind):
    frame = simulate(26_000, seed=2).sample(frac=1, random_state=0, ignore_index=True)
    assert columns(frame, "ok").sum() > BLOCK_ROWS
    rows = lengthen(frame)
    asker = Asker(kind, long_study(estimate={"max_passes": 2}), rows)
    asker.frame, fare = frame, {"alternative": "bus", "column": "cost"}
    tastes = asker.tastes if kind is Glam else logit_tastes(asker.model)
    scenarios = {"it": {"changes": fare | {"add": 0.5}}}
    found = asker.summary(rows, scenarios=scenarios, by=["zone"], compensating_variation=["car"])
    has(found["scenarios"]["it"], outlook(frame, dearer(frame), tastes))
    gain = (surplus(dearer(frame), tastes) - surplus(frame, tastes)) * frame["size"]
    by_zone = {
        z: felt["surplus_change"] for z, felt in found["scenarios"]["it"]["by"]["zone"].items()
    }
    assert by_zone == approx(gain.groupby(frame.zone.map(str)).sum().to_dict())
    value = (surplus(frame, tastes) - surplus(frame.assign(car_ok=0), tastes))[frame.car_ok == 1]
    quantiles = found["compensating_variation"]["car"]["quantiles"]
    assert list(quantiles.values()) == approx(np.quantile(value, LEVELS), rel=1e-3)


# Discounts


def best(gain, loss, budget, most):
    subsets = np.array(list(itertools.product([0, 1], repeat=len(gain))))
    allowed = (subsets @ loss <= budget) & (subsets.sum(axis=1) <= (most or len(gain)))
    return (subsets @ gain)[allowed].max()


@pytest.mark.parametrize("kind", ["plain", "signed", "alike", "whole", "uneven"])
def test_chosen_zones_equal_brute_force(kind):
    rng = np.random.default_rng(0)
    for _ in range(40):
        count = rng.integers(1, 10)
        gain, loss = {
            "plain": rng.random((2, count)),
            "signed": rng.normal(0.5, 1, (2, count)),
            "alike": rng.random(count) + rng.normal(0, 1e-5, (2, count)),
            "whole": rng.integers(0, 4, (2, count)) * 1.0,
            "uneven": rng.lognormal(0, 4, (2, count)),
        }[kind] * 2.0 ** rng.integers(-20, 30, (2, 1))
        budget = np.abs(loss) @ (rng.random(count) < 0.5) * (1 if kind == "whole" else 1.01)
        most = rng.choice([None, 1, 3])
        chosen = choose_zones(gain, loss, budget, most)
        assert gain[chosen].sum() == approx(best(gain, loss, budget, most), rel=1e-9, abs=0)
        assert loss[chosen].sum() <= budget and chosen.sum() <= (most or count)


@pytest.mark.parametrize("limits", [{}, {"max_zones": 2}, {"where": "x < 0.5", "rate": 1}])
def test_discounts_equal_brute_force(glam, frame, limits):
    settings = DISCOUNT | {"budget": [30, 90, 200, 10_000]} | limits
    result = glam(discount=settings)
    fare = frame.bus_cost * (1 - settings["rate"] * frame.eval(settings.get("where", "x < 2")))
    before, after = (trips(f, glam.tastes)[:, BUS] for f in (frame, frame.assign(bus_cost=fare)))
    zones = pd.DataFrame(
        {
            "trips": before,
            "revenue": before * frame.bus_cost,
            "added_trips": after - before,
            "revenue_loss": before * frame.bus_cost - after * fare,
        }
    )
    zones = zones.groupby(frame.zone.map(str)).sum()
    found = result.summary()["policy"]["discount"]
    for point in found["frontier"]:
        taken, budget = zones.loc[point["zones"]].sum(), point["budget"]
        most = best(zones.added_trips, zones.revenue_loss, budget, settings.get("max_zones"))
        assert point["added_trips"] == approx(most) == taken.added_trips
        assert budget >= point["revenue_loss"] == approx(taken.revenue_loss)
        assert point["trips"] == approx(zones.trips.sum() + most)
        assert point["revenue"] == approx(zones.revenue.sum() - taken.revenue_loss)
        table = result.discounts[result.discounts.budget == budget].set_index("zone")
        assert table[zones.columns].to_numpy() == approx(zones.to_numpy())
        assert list(table.index[table.chosen]) == point["zones"]
    added = [point["added_trips"] for point in found["frontier"]]
    assert added == sorted(added) and added[0] < added[-1] == found["added_trips"]


# Real data


@pytest.mark.parametrize("name", ["policy-london", "policy-new-york-fares"])
def test_reference_cases(shared, name):
    case = tomllib.loads((shared / "cases.toml").read_text())[name]
    given = yaml.safe_load((shared / "studies" / case["study"]).read_text()) | case["set"]
    rows = pd.read_csv(shared / "studies" / given["data"]["path"])
    found = leaves(ask(given, Glam(given).fit(rows), rows).summary())
    for key, expected in case["expect"].items():
        path = "/" + key.replace(".", "/")
        assert found[path] == approx(expected["near"], abs=expected["within"]), key
