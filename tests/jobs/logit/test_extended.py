"""Nested, scaled and mixed logits, against textbook formulas, quadrature and simulated truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import yaml
from extended_data import (
    COUNTS,
    CROSSED,
    MODELS,
    MODES,
    NESTS,
    PANEL,
    PREDICTED,
    STATED,
    TASTES,
    UTILITIES,
    Truth,
    fit,
    one_row_a_trip,
    reported,
    study,
    summary,
)
from latent_data import central
from pytest import approx
from scipy import stats

from glam_spark import Logit, LogitResult, ask, hausman_test, likelihood_ratio_test

RATIO = {"value_of_time": {"v": {"time": "time", "cost": "cost", "scale": 60}}}
ERRORS = ("standard_errors", "robust_errors", "clustered_errors")
TOLL = {
    "scenarios": {"toll": {"changes": {"alternative": "car", "column": "car_cost", "add": 0.7}}}
}


@cache
def world(name):
    section, parameters = MODELS[name]
    truth = Truth(**section)
    frame = truth.simulate(TASTES | parameters)
    return truth, frame, fit(frame, PANEL, **section, **RATIO)


@pytest.fixture(scope="module")
def plain_frame():
    return Truth().simulate(TASTES, seed=1)


def free(value):
    return {k: v for k, v in value.items() if v is not None} if isinstance(value, dict) else value


def at_estimates(name):
    truth, frame, result = world(name)
    return truth, frame, result, reported(result), result.summary()["logit"]


@pytest.mark.parametrize("name", MODELS)
def test_simulated_parameters_are_recovered(name):
    _, _, result, p, found = at_estimates(name)
    errors = reported(result, "standard_error")
    assert found["converged"] and not found["warnings"]
    for parameter, value in (TASTES | MODELS[name][1]).items():
        assert abs(p[parameter] - value) < 3.3 * errors[parameter] < 1.2, parameter


@pytest.mark.parametrize("name", MODELS)
def test_the_maximum_and_its_errors_are_the_textbooks(name):
    truth, frame, _, p, found = at_estimates(name)
    names, is_mixed = list(TASTES | MODELS[name][1]), bool(truth.random)
    x, owner = np.array([p[n] for n in names]), "person" if is_mixed else "case"

    def each(x):
        return truth.log_likelihoods(frame, dict(zip(names, x, strict=True)), owner)

    noise = found["simulation"]["log_likelihood_error"] if is_mixed else 1e-8
    assert found["log_likelihood"] == approx(each(x).sum(), abs=4 * noise)
    assert found["free_parameters"] == len(names)
    scores = central(each, x, 1e-5)
    if len(truth.random) > 1:  # too slow for a Hessian, but the sandwich's middle can be checked
        bread = np.linalg.inv(scores.T @ scores)
    else:
        bread = np.linalg.inv(-central(lambda x: central(each, x, 1e-4).sum(axis=0), x, 1e-4))
    step = bread @ scores.sum(axis=0) / np.sqrt(np.diag(bread))
    assert np.abs(step).max() < (0.15 if is_mixed else 1e-4)
    by_person = scores if is_mixed else scores.reshape(400, 5, -1).sum(axis=1)
    sandwiches = [bread @ s.T @ s @ bread for s in (scores, by_person)]
    tolerance = (1e-4, 0.02, 0.2)[len(truth.random)]
    for key, covariance in zip(ERRORS, [bread, *sandwiches], strict=True):
        assert [found[key][n] for n in names] == approx(np.sqrt(np.diag(covariance)), rel=tolerance)


@pytest.mark.parametrize("name", MODELS)
def test_predictions_are_the_textbooks_and_survive_saving(name, tmp_path):
    truth, frame, result, p, _ = at_estimates(name)
    result.save(tmp_path / "model")
    loaded, new = LogitResult.load(tmp_path / "model"), frame.drop(columns=["mode", "person"])
    found = loaded.predict(new)[PREDICTED].fillna(0).to_numpy()
    assert found == approx(truth.shares(frame, p), abs=1e-3 if truth.random else 1e-12)
    assert found == approx(result.predictions[PREDICTED].fillna(0).to_numpy(), abs=1e-14)
    assert list(loaded.plots()) == list(result.plots())
    assert ("value_distribution" in loaded.plots()) == bool(truth.random)


@pytest.mark.parametrize("name", MODELS)
def test_a_toll_has_the_textbooks_shares_surplus_and_elasticities(name):
    truth, frame, result, p, _ = at_estimates(name)
    frame, (nodes, weights) = frame.head(60), truth.quadrature()
    policy = TOLL | {"cost_parameter": "cost", "responses": {"fare": {"column": "bus_cost"}}}
    asked = study(PANEL, {"policy": policy}, **MODELS[name][0])
    found, tastes = ask(asked, result, frame).summary()["policy"], truth.tastes(p, nodes)
    tolled, dearer = (
        frame.assign(car_cost=frame.car_cost + 0.7),
        frame.assign(bus_cost=frame.bus_cost * 1.01),
    )
    gain = truth.choose(tolled, p, tastes)[1] - truth.choose(frame, p, tastes)[1]
    before, after, raised = (truth.shares(f, p).sum(axis=0) for f in (frame, tolled, dearer))
    close = {"rel": 3e-3 if truth.random else 1e-9}
    assert list(found["scenarios"]["toll"]["trips_after"].values()) == approx(after, **close)
    assert found["scenarios"]["toll"]["surplus_change"] == approx(
        (gain / -tastes["cost"] @ weights).sum(), **close
    )
    elasticities = list(found["weighted_elasticities"]["fare"].values())
    assert elasticities == approx((raised / before - 1) / 0.01, **close)


@pytest.mark.parametrize("name", ["nested", "crossed", "scaled", "normal", "everything"])
def test_a_pivot_gives_the_observed_shares(name):
    truth, _, result, p, _ = at_estimates(name)
    markets = truth.simulate(p, people=12, cases=1, trips=25, seed=3)
    section = MODELS[name][0] | {"fixed": {k: p[k] for k in TASTES}, "draws": 64}
    asked = study(COUNTS, {"policy": TOLL | {"pivot": True, "cost_parameter": "cost"}}, **section)
    result = Logit(asked).fit(markets)
    toll = ask(asked, result, markets).summary()["policy"]["scenarios"]["toll"]
    assert toll["trips_before"] == approx(markets[MODES].sum().to_dict(), rel=1e-8)
    lost = toll["trips_before"]["car"], toll["trips_after"]["car"]
    assert -0.7 * lost[0] < toll["surplus_change"] < -0.7 * lost[1]


def test_a_normal_cost_taste_values_time_at_its_mean_and_says_so():
    section = {"random": {"cost": "normal"}}
    frame = Truth(**section).simulate(TASTES | {"spread_cost": 0.6})
    asked = study(
        PANEL, {"policy": {"cost_parameter": "cost", "value_of_time": ["time"]}}, **section, **RATIO
    )
    result = Logit(asked).fit(frame)
    found, p = ask(asked, result, frame.head(20)).summary()["policy"], reported(result)
    assert found["value_of_time"]["time"]["median"] == approx(p["time"] / p["cost"], rel=2e-3)
    assert "use its mean" in found["warnings"][0]
    own = result.summary()["logit"]
    assert (
        own["value_of_time_distribution"]["v"]["mean"] is None and "no mean" in own["warnings"][0]
    )


@pytest.mark.parametrize(
    "section",
    [
        {
            "nests": CROSSED
            | {"road": {"alternatives": CROSSED["road"], "allocations": {"bus": 0.3}}},
            "fixed": {"road": 1, "public": 1},
        },
        {"scales": STATED, "fixed": {"stated": 1}},
        {"random": {"time": "triangular"}, "fixed": {"spread_time": 0}, "draws": 3},
    ],
)
def test_each_model_has_the_plain_logit_as_a_limit(plain_frame, section):
    plain, found = summary(plain_frame), summary(plain_frame, **section)
    for key in ("log_likelihood", "free_parameters", "parameters", "constants_rho2"):
        assert found[key] == approx(plain[key], rel=1e-8)
    for key in ERRORS[:2]:
        assert {name: found[key][name] for name in TASTES} == approx(plain[key], rel=1e-7)


@pytest.mark.parametrize("section", [{"nests": NESTS}, {"random": {"time": "normal"}, "draws": 2}])
@pytest.mark.parametrize("sample", ["choice-based", "aggregated"])
def test_the_limit_holds_for_every_kind_of_sample(plain_frame, section, sample):
    data, top, more = {"weight": "w"}, {}, {"population_shares": dict.fromkeys(MODES, 0.25)}
    if sample == "aggregated":
        top, more = {"aggregate": {"by": ["person", "has_rail"]}}, {}
    held = dict.fromkeys(section.get("nests", ()), 1) or {"spread_time": 0}
    plain = summary(plain_frame, data, top, **more)
    found = summary(plain_frame, data, top, **more, **section, fixed=held)
    assert found["log_likelihood"] == approx(plain["log_likelihood"], rel=1e-10)
    for key in filter(plain.get, ERRORS):
        assert free(found[key]) == approx(plain[key], rel=1e-7)


def test_willingness_to_pay_is_the_ratio_of_the_plain_tastes(plain_frame):
    plain = summary(plain_frame, **RATIO)
    found = summary(
        plain_frame, None, {"bounds": {"time": {"max": 0}}}, willingness_to_pay="cost", **RATIO
    )
    assert found["value_of_time"]["v"] == approx(plain["value_of_time"]["v"], rel=1e-7)
    assert 60 * found["parameters"]["time"] == approx(plain["value_of_time"]["v"]["estimate"])
    assert 60 * found["robust_errors"]["time"] == approx(
        plain["value_of_time"]["v"]["robust_error"]
    )
    assert found["willingness_to_pay"] == ["time", "asc_taxi", "asc_bus", "asc_rail"]


def test_a_nest_within_a_nest_and_a_shared_coefficient():
    _, frame, _ = world("crossed")
    one = summary(frame, nests={"road": CROSSED["road"]})
    inner = {"alternatives": ["car", "taxi"], "coefficient": "road"}
    two = summary(frame, nests={"road": ["private", "bus"], "private": inner})
    assert two["log_likelihood"] == approx(one["log_likelihood"], abs=1e-8)
    assert two["nests"] == approx(dict.fromkeys(["road", "private"], one["nests"]["road"]))
    free = summary(frame, nests={"road": ["private", "bus"], "private": ["car", "taxi"]})
    assert free["log_likelihood"] > one["log_likelihood"] and free["free_parameters"] == 7
    assert free["nests"]["private"] < free["nests"]["road"]


def test_an_error_component_is_a_normal_taste_with_no_mean():
    section = {"random": {"asc_bus": "normal"}}
    frame = Truth(**section).simulate(TASTES | {"asc_bus": 0.0, "spread_asc_bus": 1.5})
    found = summary(frame, PANEL, random={"asc_bus": "error_component"})
    assert found["spreads"] == summary(frame, PANEL, **section, fixed={"asc_bus": 0})["spreads"]
    assert (found["parameters"]["asc_bus"], found["spreads"]["asc_bus"]) == (
        0,
        approx(1.5, abs=0.3),
    )


@pytest.mark.parametrize("name", ["crossed", "normal"])
def test_counts_are_separate_travellers(name):
    section, parameters = MODELS[name]
    markets = Truth(**section).simulate(TASTES | parameters, people=60, cases=1, trips=30)
    if name == "normal":  # the simulation gave each market one taste, so none is left to estimate
        section = section | {"fixed": parameters, "draws": 4096}
    found, singly = summary(markets, COUNTS, **section), summary(one_row_a_trip(markets), **section)
    for key in ("log_likelihood", "parameters", *ERRORS[:2]):
        assert free(found[key]) == approx(free(singly[key]), rel=2e-3 if name == "normal" else 1e-6)
    if name == "crossed":
        clustered = summary(one_row_a_trip(markets), {"panel": "market"}, **section)
        assert found["clustered_errors"] == approx(clustered["clustered_errors"], rel=1e-6)


@pytest.mark.parametrize("name", ["scaled", "normal"])
def test_weights_are_repeats_and_robust_errors_ignore_their_size(name):
    truth, frame, _ = world(name)
    section = MODELS[name][0]
    result = fit(frame, PANEL | {"weight": "w"}, **section, frequency_weights=True)
    found, owner = result.summary()["logit"], "person" if truth.random else "case"
    expected = (
        truth.log_likelihoods(frame, reported(result), owner) @ frame.groupby(owner).w.first()
    )
    assert found["log_likelihood"] == approx(expected, abs=0.2 if truth.random else 1e-7)
    copies = [
        frame[frame.w > n].eval(f"case = case + {n}e4\nperson = person + {n}e4") for n in range(3)
    ]
    repeated = summary(pd.concat(copies), PANEL, **section)
    for key in ("parameters", *ERRORS[:2]):
        assert found[key] == approx(repeated[key], rel=5e-3 if truth.random else 1e-6)
    small, large = (summary(frame, PANEL | {"weight": w}, **section) for w in ("w", "1000 * w"))
    assert large["robust_errors"] == approx(small["robust_errors"], rel=1e-5)


def test_a_holdout_is_scored_by_whole_panels():
    truth, frame, _ = world("normal")
    result = fit(frame, PANEL | {"holdout": "person >= 300"}, **MODELS["normal"][0])
    expected = truth.log_likelihoods(frame[frame.person >= 300], reported(result), "person").sum()
    assert result.summary()["logit"]["holdout_log_likelihood"] == approx(expected, abs=0.05)


def test_conditional_tastes_are_bayes_rule():
    truth, frame, _, p, _ = at_estimates("normal")
    frame = frame.head(500)
    result = fit(frame, PANEL, **MODELS["normal"][0], fixed=p, draws=2**16)
    found = result.conditional_tastes.astype({"decision_maker": int}).sort_values("decision_maker")
    posterior = truth.by_node(frame, p, "person").to_numpy()
    posterior, time = (
        posterior / posterior.sum(axis=1, keepdims=True),
        truth.tastes(p, truth.quadrature()[0])["time"],
    )
    assert found.mean_time.to_numpy() == approx(posterior @ time, abs=0.003)
    variance = posterior @ time**2 - (posterior @ time) ** 2
    assert found.deviation_time.to_numpy() == approx(np.sqrt(variance), abs=0.005)


def test_the_distributions_of_tastes_and_of_the_value_of_time():
    *_, p, found = at_estimates("mixed paying")
    value, own = (
        stats.lognorm(p["spread_time"], scale=60 * np.exp(p["time"])),
        found["value_of_time_distribution"]["v"],
    )
    assert (own["mean"], own["negative_share"]) == (approx(value.mean()), 0)
    assert own["quantiles"] == approx({q: value.ppf(float(q)) for q in own["quantiles"]}, rel=1e-3)
    assert found["value_of_time"]["v"]["estimate"] == approx(value.median())
    assert 60 * found["random_tastes"]["time"]["standard_deviation"] == approx(value.std())

    truth, *_, p, found = at_estimates("correlated")
    nodes, weights = truth.quadrature()
    tastes, own = truth.tastes(p, nodes), found["value_of_time_distribution"]["v"]
    assert own["mean"] == approx(60 * tastes["time"] / tastes["cost"] @ weights)
    assert own["negative_share"] == approx(stats.norm.cdf(p["time"] / p["spread_time"]), abs=1e-3)

    *_, p, found = at_estimates("bounded")
    for name, shape in (("time", stats.uniform), ("asc_bus", stats.triang)):
        spread = p[f"spread_{name}"]
        taste = shape(*([0.5] if name == "asc_bus" else []), p[name] - spread, 2 * spread)
        own = found["random_tastes"][name]
        assert (own["standard_deviation"], own["positive_share"]) == approx(
            (taste.std(), taste.sf(0))
        )


def test_the_simulations_error_is_how_much_other_draws_differ():
    _, frame, _ = world("bounded")
    fits = [
        summary(frame, PANEL, {"seed": seed}, **MODELS["bounded"][0], draws=32)
        for seed in range(24)
    ]
    for value, error in [
        (lambda s: s["log_likelihood"], lambda s: s["log_likelihood_error"]),
        (lambda s: s["spreads"]["time"], lambda s: s["errors"]["spread_time"]),
    ]:
        said = np.sqrt(np.mean([error(found["simulation"]) ** 2 for found in fits]))
        assert 0.65 < np.std([value(found) for found in fits], ddof=1) / said < 1.45


def test_draws_are_added_until_the_simulation_is_steady():
    section = {"random": dict.fromkeys(TASTES, "normal")}
    spreads = {f"spread_{name}": 1.5 for name in TASTES}
    frame = Truth(**section).simulate(TASTES | spreads, people=40, cases=15)
    assert summary(frame, PANEL, **section)["simulation"]["draws"] > 1024
    few = summary(frame, PANEL, **section, draws=16)
    assert few["simulation"]["draws"] == 16 and "raise logit.draws" in " ".join(few["warnings"])


def test_many_people_are_searched_on_a_sample(monkeypatch):
    _, frame, _, _, whole = at_estimates("normal")
    monkeypatch.setattr("glam_spark.models.extended_logit.estimator._ROUGH_PEOPLE", 80)
    assert summary(frame, PANEL, **MODELS["normal"][0])["parameters"] == approx(whole["parameters"])


def test_the_order_of_rows_and_the_units_change_nothing():
    _, frame, _, _, expected = at_estimates("correlated")
    scaled = frame.assign(**{f"{mode}_time": frame[f"{mode}_time"] * 3600 for mode in MODES})
    found = summary(scaled.sample(frac=1, random_state=0), PANEL, **MODELS["correlated"][0])
    assert found["log_likelihood"] == approx(expected["log_likelihood"], abs=1e-7)
    assert 3600 * found["spreads"]["time"] == approx(expected["spreads"]["time"], rel=1e-6)


def test_bounds_hold_for_every_kind_of_parameter():
    _, frame, _ = world("everything")
    bounds = {
        "road": {"min": 0.8},
        "stated": {"max": 1.1},
        "spread_time": {"max": 0.3},
        "cost": {"min": -0.4},
    }
    section = MODELS["everything"][0] | {"random": {"time": "normal", "cost": "negative_lognormal"}}
    result = fit(frame, PANEL, {"bounds": bounds}, **section, draws=128)
    p, status = reported(result), reported(result, "status")
    assert [p[name] for name in bounds] == approx([0.8, 1.1, 0.3, np.log(0.4)])
    assert {status[name] for name in bounds} == {"on_bound"}


def test_tests_between_models():
    _, frame, result, _, found = at_estimates("nested")
    plain, held = fit(frame, PANEL), fit(frame, PANEL, nests=NESTS, fixed={"road": 0.6})
    (own,), test = found["tests"], likelihood_ratio_test(plain, result)
    assert (own["against"], own["degrees_of_freedom"]) == ("plain logit", 2)
    assert own["statistic"] == approx(test.statistic) and "only a guide" in test.note
    ratio = summary(frame, nests=NESTS, tests={"held": {"fixed": {"road": 0.6}}})["tests"][1]
    assert ratio["statistic"] == approx(likelihood_ratio_test(held, result).statistic, abs=1e-6)
    assert ratio["note"] is None


def test_hausmans_test_does_not_compare_a_taste_with_a_willingness_to_pay():
    _, frame, paying = world("paying")
    assert hausman_test(fit(frame.head(1000), PANEL), paying).degrees_of_freedom == len(TASTES) - 1


def test_each_segment_has_a_model_of_its_own():
    _, frame, _ = world("everything")
    section = MODELS["everything"][0] | {"draws": 64}
    result = fit(frame, PANEL, **section, by="town")
    found = result.summary()["logit"]
    for town, rows in frame.groupby("town"):
        own = summary(rows, PANEL, **section)
        assert found["segments"][str(town)]["spreads"] == approx(own["spreads"], rel=1e-6)
    gain = found["log_likelihood"] - summary(frame, PANEL, **section)["log_likelihood"]
    assert found["tests"][0]["statistic"] == approx(2 * gain)
    assert len(result.conditional_tastes) == 400
    held = summary(frame, scales=STATED, by="sp")
    assert [s["scales"] for s in held["segments"].values()] == [{"stated": 1}] * 2
    assert "'stated' is held" in held["warnings"][0]


def test_terms_that_only_seem_collinear_work_in_a_nested_logit():
    _, frame, _ = world("nested")
    frame = frame.assign(year=2000 + frame.person % 20)

    def with_year(year):
        own = UTILITIES["bus"] | {"year": year, "square": f"({year}) ** 2"}
        return summary(frame, None, {"utilities": UTILITIES | {"bus": own}}, nests=NESTS)

    raw, centred = with_year("year"), with_year("year - 2010")
    assert raw["nests"] == approx(centred["nests"], rel=1e-5)
    assert raw["totals"]["bus"] == approx(centred["totals"]["bus"], rel=1e-5)


# Real data, against figures that other packages give


def published(shared, name, file, data=None, **logit):
    given = yaml.safe_load((shared / "studies" / f"{name}.yaml").read_text())
    given |= {"data": given["data"] | (data or {}), "logit": given.get("logit", {}) | logit}
    frame = pd.read_csv(shared / "data" / file, sep="\t" if file.endswith(".dat") else ",")
    return Logit(given).fit(frame).summary()["logit"]


def test_published_nests_and_scales(shared):
    found = published(shared, "swissmetro", "swissmetro.csv", nests={"existing": ["train", "car"]})
    assert (found["log_likelihood"], found["nests"]["existing"]) == approx(
        (-5236.900, 0.4869), abs=5e-4
    )
    found = published(shared, "swissmetro_cross_nested", "as_published/swissmetro.dat")
    assert (found["log_likelihood"], found["nests"]["existing"]) == approx(
        (-4997.865, 0.5646), abs=1e-3
    )
    found = published(shared, "apollo_pooled", "as_published/apollo_modeChoiceData.csv")
    assert (found["log_likelihood"], found["scales"]["stated"]) == approx(
        (-6808.536, 1.9772), abs=1e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_swissmetro_panel_reaches_its_best_optimum(shared, seed):
    given = yaml.safe_load((shared / "studies" / "swissmetro.yaml").read_text())
    given |= {"seed": seed, "data": given["data"] | PANEL, "logit": {"random": {"time": "normal"}}}
    found = Logit(given).fit(pd.read_csv(shared / "data" / "swissmetro.csv")).summary()["logit"]
    assert found["log_likelihood"] == approx(-4359.5, abs=2.5)
    assert (found["parameters"]["time"], found["spreads"]["time"]) == approx(
        (-3.22, 3.65), abs=0.15
    )


@pytest.mark.parametrize("seed", range(2))
def test_correlated_electricity_tastes_escape_a_lower_maximum(shared, seed):
    """With 16,384 draws, one maximum is near −3,667 and another near −3,695."""
    given = yaml.safe_load((shared / "studies" / "electricity.yaml").read_text())
    random = dict.fromkeys(given["utilities"]["*"], "normal")
    given |= {"seed": seed, "logit": {"random": random, "correlated": True, "draws": 1024}}
    found = Logit(given).fit(pd.read_csv(shared / "data" / "electricity.csv")).summary()["logit"]
    assert found["log_likelihood"] > -3685 and found["correlations"]["price"]["local"] < 0.8
