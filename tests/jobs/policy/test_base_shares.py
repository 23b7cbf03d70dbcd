"""Forecasts that start from what was observed, and the GLAM paper's further questions."""

import json

import numpy as np
import pandas as pd
import pytest
from commands import command, same_summaries
from compare_data import GROUPS, INSTRUMENTS, MODES, nested_shares, utility
from policy_data import DEARER, FARE, Asker, by_mode, in_order, simulate, study, warns
from pytest import approx
from scipy.optimize import minimize_scalar
from scipy.special import softmax
from traveller_data import TOLL, Fitted, travellers

from glam_spark import Glam, InputError, LatentClass, Logit, ask, compare

TARGETS = by_mode([0.4, 0.1, 0.2, 0.2, 0.1])
COMPARED = ["mnl", "nested", "ipdl", "rcl"]
MODELS = ["glam", "posterior", "logit", "classes", *COMPARED]
RISE = {"changes": FARE | {"add": 1e-5}}


@pytest.fixture(scope="module")
def frame():
    return simulate(nesting={"road": 0.3, "hired": 0.2})


@pytest.fixture(scope="module")
def askers(frame):
    settings = {"models": COMPARED, "reference": "walk", "rcl": {"random": "time", "markets": 15}}
    given = study(groups=GROUPS, instruments=INSTRUMENTS, compare=settings, estimate=None)
    fit = compare(given, frame)
    return {
        "glam": Asker(Glam, study(estimate={"clusters": 2}), frame),
        "posterior": Asker(Glam, study(estimate={"method": "posterior"}), frame, draws=0),
        "logit": Asker(Logit, study(), frame),
        "classes": Asker(LatentClass, study(latent_class={"classes": 2, "starts": 2}), frame),
        **{name: Asker(lambda *_: fit, given, frame, model=name) for name in COMPARED},
    }


def observed(frame):
    return frame[MODES].to_numpy()


def tastes(asker):
    return asker.model.summary()["logit"]["parameters"]


@pytest.mark.parametrize("name", MODELS)
def test_every_model_pivots_and_calibrates_and_keeps_roys_identity(askers, frame, name):
    pivoted = askers[name].scenario(RISE, pivot=True)
    assert pivoted["trips_before"] == approx(by_mode(frame["size"].to_numpy() @ observed(frame)))
    both = askers[name].scenario(RISE, pivot=True, calibrate={"targets": TARGETS})
    calibrated = askers[name].scenario(RISE, calibrate={"targets": TARGETS})
    assert calibrated["shares_before"] == approx(TARGETS) and both["shares_before"] == approx(
        TARGETS
    )
    for found in (pivoted, calibrated, both):
        assert found["surplus_change"] == approx(-1e-5 * found["trips_before"]["bus"], rel=1e-4)


def test_a_pivot_is_the_incremental_logit_in_which_a_zero_stays_zero(askers, frame):
    rows, asker = frame.copy(), askers["logit"]
    rows.loc[:19, "taxi"] = 0
    rows[MODES] = rows[MODES].div(rows[MODES].sum(axis=1), axis=0)
    found, cost = asker.summary(rows, scenarios={"it": DEARER}, pivot=True), tastes(asker)["cost"]
    odds, size = (
        observed(rows) * np.exp(0.5 * cost * np.equal(MODES, "bus")),
        rows["size"].to_numpy(),
    )
    it = found["scenarios"]["it"]
    assert it["trips_after"] == approx(by_mode(size @ (odds / odds.sum(axis=1, keepdims=True))))
    assert it["surplus_change"] == approx(size @ np.log(odds.sum(axis=1)) / -cost)
    assert found["pivot"]["markets_with_zeros"] == rows.taxi_ok[:20].sum()
    assert warns(found, "stays zero")


def test_a_nested_pivot_is_the_incremental_nested_logit(askers, frame):
    fit = askers["nested"].model.summary()["compare"]["nested"]
    rho, rows = fit["nesting"]["road"], frame.copy()
    value = utility(frame, fit["parameters"]) + np.random.default_rng(0).normal(
        size=(len(frame), 5)
    )
    rows[MODES] = nested_shares(value, rho)
    after = nested_shares(value + 0.5 * fit["parameters"]["cost"] * np.equal(MODES, "bus"), rho)
    found = askers["nested"].summary(rows, scenarios={"it": DEARER}, pivot=True)["scenarios"]["it"]
    assert found["trips_after"] == approx(by_mode(frame["size"].to_numpy() @ after))


def test_a_market_that_loses_all_it_used_follows_the_model(askers, frame):
    rows, asker = frame.copy(), askers["logit"]
    drivers = (frame.id < 30) & (frame.car_ok == 1)
    rows.loc[drivers, MODES] = [1.0, 0, 0, 0, 0]
    gone = {"it": {"remove": "car", "where": "id < 30 and car_ok == 1"}}
    pivoted, plain = (asker(rows, scenarios=gone, pivot=pivot) for pivot in (True, False))
    assert list(pivoted.by_market.surplus_change_it) == approx(
        list(plain.by_market.surplus_change_it)
    )
    found = pivoted.summary()["policy"]
    assert sum(found["scenarios"]["it"]["trips_after"].values()) == approx(frame["size"].sum())
    assert warns(found, "have nothing else to move to")


def test_single_choices_cannot_pivot_and_small_markets_are_warned_of():
    frame, terms = travellers(), {"time": "time", "cost": "cost"}
    with pytest.raises(InputError, match=r"policy\.pivot: .* use policy\.calibrate"):
        Fitted(frame, terms).scenario(TOLL, pivot=True)
    fit = Fitted(frame.assign(market=frame.id // 4), terms, aggregate={"by": "market"})
    assert warns(fit.scenario(TOLL, pivot=True), "about 25% too weak")


def test_the_reported_moves_give_each_groups_targets(askers, frame):
    targets, asker = {"poor": TARGETS, "rich": {"bus": 0.3}}, askers["logit"]
    found = asker.summary(calibrate={"by": "who", "targets": targets})["calibration"]
    for who, rows in frame.groupby("who"):
        value = utility(rows, tastes(asker)) + list(found["moves"][who].values())
        shares = by_mode(np.average(softmax(value, axis=1), axis=0, weights=rows["size"]))
        assert shares == approx(shares | targets[who]) and shares == approx(
            found["shares_after"][who]
        )
    assert [mode for mode, move in found["moves"]["rich"].items() if move] == ["bus"]
    assert list(found["moves"]["poor"].values()).count(0) == 1
    assert warns(
        asker.summary(calibrate={"by": "zone", "targets": {1: TARGETS}}), "6 groups with no"
    )


@pytest.mark.parametrize(
    ("calibrate", "message"),
    [
        ({"targets": TARGETS | {"car": 0.3}}, "sum to 0.9, and not to one"),
        ({"targets": {"car": 0.7, "bus": 0.3}}, "leave no trips for"),
        ({"targets": {"car": 40}}, "calibrate.targets"),
        ({"targets": {"tram": 0.1}}, "no alternative is 'tram'"),
        ({"targets": {"bus": 0.99}}, "no constants give the targets"),
        ({"targets": TARGETS, "by": "who"}, "with `by` as"),
        ({"targets": {"pour": TARGETS}, "by": "who"}, "no trips are in 'pour'.*poor"),
    ],
)
def test_mistaken_targets(askers, calibrate, message):
    with pytest.raises(InputError, match=message):
        askers["logit"](calibrate=calibrate)


def test_models_stand_side_by_side(askers, frame):
    given = askers["glam"].given | {
        "policy": {"cost_parameter": "cost", "scenarios": {"it": DEARER}}
    }
    result = ask(given, [askers[name].model for name in ("glam", "logit", "classes")], frame)
    found, table = result.summary()["policy"], result.models
    table = table[table.answer.map("/".join) == "scenarios/it/surplus_change"].set_index("model")
    for name, key in (("logit", "logit"), ("classes", "latent_class")):
        alone = askers[name].scenario(DEARER)
        same_summaries(found["beside"][key]["scenarios"]["it"], alone)
        assert table.value[key] == approx(alone["surplus_change"])
    assert found["scenarios"]["it"] == askers["glam"].scenario(DEARER)
    beside = askers["mnl"].summary(beside=["nested"], scenarios={"it": DEARER})["beside"]
    assert beside["nested"]["scenarios"]["it"] == askers["nested"].scenario(DEARER)
    with pytest.raises(InputError, match=r"policy\.beside has logit"):
        askers["glam"](beside="logit", scenarios={"it": DEARER})


def test_a_cluster_can_be_left_out_of_every_models_answers(askers, frame):
    glam, logit = askers["glam"], askers["logit"]
    kept = (
        in_order(pd.concat([glam.model.tastes, glam.model.assignments]), frame).cluster == 0
    ).to_numpy()
    policy = {"cost_parameter": "cost", "scenarios": {"it": DEARER}, "without_clusters": 1}
    found = ask(glam.given | {"policy": policy}, [glam.model, logit.model], frame).summary()[
        "policy"
    ]
    assert (found["excluded_markets"], found["markets"]) == ((~kept).sum(), kept.sum())
    for asker, answers in ((glam, found), (logit, found["beside"]["logit"])):
        expected = asker.summary(frame[kept], scenarios={"it": DEARER})
        same_summaries(answers["scenarios"], expected["scenarios"])
    with pytest.raises(InputError, match="the fit has 2 clusters"):
        glam(scenarios={"it": DEARER}, without_clusters=[2])
    with pytest.raises(InputError, match="only GLAM has clusters"):
        logit(scenarios={"it": DEARER}, without_clusters=[0])


@pytest.mark.parametrize("way", ["add", "set"])
def test_the_best_toll_is_that_of_a_solver(askers, way):
    curve = {"alternative": "car", "column": "car_time", "saturation": 1.5}
    lever, asker = {"alternative": "car", "column": "car_cost"}, askers["logit"]
    sweep = lever | {
        way: [0, 12],
        "congestion": curve,
        "maximise": ["revenue", "surplus_plus_revenue"],
    }
    result = asker(sweeps={"toll": sweep})
    found = result.summary()["policy"]

    def loss(level, objective):
        it = asker.scenario({"changes": lever | {way: level}, "congestion": curve})
        taken = it["charges" if way == "add" else "revenue_after"]["car"]
        if objective == "revenue":
            return -taken
        return -(
            it["surplus_change"] + taken - (0 if way == "add" else it["revenue_before"]["car"])
        )

    for objective, best in found["optima"]["toll"].items():
        solved = minimize_scalar(loss, bounds=(0, 12), args=(objective,), options={"xatol": 1e-3})
        assert best["level"] == approx(solved.x, abs=0.004) and best["value"] == approx(
            -solved.fun, 1e-5
        )
    assert list(result.optima.objective) == sweep["maximise"] and not found["warnings"]
    narrow = asker.summary(sweeps={"toll": lever | {way: [0, 0.1], "maximise": "revenue"}})
    assert warns(narrow, "greatest at 0.1, an end of the sweep")


def test_the_command_gives_the_answers_in_memory(engine, frame, tmp_path):
    policy = {"cost_parameter": "cost", "pivot": True, "beside": "logit", "without_clusters": 1}
    policy |= {"calibrate": {"targets": {"bus": 0.2}}, "scenarios": {"it": DEARER}}
    policy["sweeps"] = {"fare": FARE | {"add": [0, 9], "maximise": "revenue"}}
    given = study({"path": "markets.parquet"}, estimate={"clusters": 2}, logit={}, policy=policy)
    given |= {"groups": GROUPS, "instruments": INSTRUMENTS, "warehouse": "warehouse"}
    frame.to_parquet(tmp_path / "markets.parquet")
    (path := tmp_path / "study.yaml").write_text(json.dumps(given))
    found = command("run", path, "--json")["policy"]
    expected = ask(given, [Glam(given).fit(frame), Logit(given).fit(frame)], frame).summary()
    same_summaries(found, expected["policy"])
    if engine.name == "embedded":
        assert "pivoted on the observed shares, calibrated" in command("policy", path)
        printed = command("policy", path, "--verbose")
        assert "constants moved for" in printed and "fare: revenue" in printed
        assert "None" not in printed and "{" not in printed
        for table in ("policy_optima", "policy_models"):
            command("export", path, table, tmp_path / f"{table}.csv")
            assert len(pd.read_csv(tmp_path / f"{table}.csv"))
