"""Posterior tastes and policy intervals, against solvers and simulated truth."""

from functools import reduce
from operator import getitem

import endogenous_data
import numpy as np
import pandas as pd
import policy_data
import pytest
from posterior_data import (
    MEAN,
    MODES,
    NAMES,
    POLICY,
    SPREAD,
    STUDY,
    accuracy,
    markets,
    transferring,
)
from scipy.optimize import approx_fprime, minimize
from scipy.special import log_softmax, logsumexp, softmax, xlogy

from glam_spark import Glam, GlamResult, InputError, ask, compare
from glam_spark.engine.cases import Design
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior.kernel import Counts
from glam_spark.models.posterior.markets import laplace


def one_market(seed, parameters):
    rng = np.random.default_rng(seed)
    design = Design.of({name: [str(k) for k in range(parameters)] for name in "abcd"})
    x, counts = rng.normal(size=(4, parameters)), rng.multinomial(40, [0.7, 0.3, 0, 0]) * 1.0
    counts[3] = np.nan
    data = Counts(design.start, design.parameter, x.reshape(1, -1), counts[None], np.zeros(1))
    return data, lambda taste: counts[:3] @ log_softmax(x[:3] @ taste, axis=0)


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_the_mode_and_its_covariance(seed, bounded):
    (data, likelihood), mean, spread = (
        one_market(seed, 4),
        np.full(4, -0.1),
        np.array([1, 2, 0.5, 0]),
    )
    box = Box(np.full(4, -0.4), np.full(4, 0.1)) if bounded else None
    found = laplace(data, mean, spread, box)

    def loss(z):
        return z @ z / 2 - likelihood(mean + spread * z)

    limits = [(-0.3 / s, 0.2 / s) if s and bounded else (None, None) for s in spread]
    expected = minimize(loss, np.zeros(4), bounds=limits, method="L-BFGS-B", tol=1e-14).x
    assert found.mode[0] == pytest.approx(expected, abs=1e-5)
    hessian = approx_fprime(expected, lambda z: approx_fprime(z, loss, 1e-5), 1e-5)
    assert found.covariance[0] == pytest.approx(np.linalg.inv(hessian), abs=2e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_evidence_and_the_mean_are_near_those_of_quadrature(seed):
    (data, likelihood), z = one_market(seed, 1), np.linspace(-8, 8, 8001)
    found, counts = laplace(data, np.zeros(1), np.ones(1)), data.counts[0, :3]
    density = likelihood(z[None]) - z**2 / 2 + np.log(0.002 / np.sqrt(2 * np.pi))
    assert found.evidence[0] == pytest.approx(
        logsumexp(density) - xlogy(counts, counts / 40).sum(), abs=0.03
    )
    assert found.mode[0, 0] + found.skew[0, 0] == pytest.approx(softmax(density) @ z, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_evidence_in_two_dimensions(seed):
    (data, likelihood), axis = one_market(seed, 2), np.linspace(-7, 7, 351)
    mean, spread = np.array([0.3, -0.2]), np.array([0.5, 0.8])
    z, counts = np.stack(np.meshgrid(axis, axis)).reshape(2, -1), data.counts[0, :3]
    density = likelihood(mean[:, None] + spread[:, None] * z) - (z**2).sum(axis=0) / 2
    expected = logsumexp(density) + np.log(0.04**2 / (2 * np.pi)) - xlogy(counts, counts / 40).sum()
    assert laplace(data, mean, spread).evidence[0] == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("trips", [0, 1, 100, 100_000, 10_000_000])
def test_every_bounded_mode_meets_the_conditions_for_a_maximum(trips):
    rng, count = np.random.default_rng(trips), 20_000
    design = Design.of({name: list("uvwxyz") for name in "abcd"})
    x = rng.normal(size=(count, 4, 6))
    counts = rng.multinomial(trips, rng.dirichlet(np.full(4, 0.5), count)) * 1.0
    data = Counts(design.start, design.parameter, x.reshape(count, -1), counts, np.zeros(count))
    box = Box(np.r_[-0.5, -0.5, -0.5, [-np.inf] * 3], np.r_[0.5, 0.5, 0, 0.2, np.inf, np.inf])
    found = laplace(data, np.zeros(6), np.ones(6), box)
    assert np.isfinite(found.evidence).all()
    z = found.mode
    residuals = counts - trips * softmax(np.einsum("tjk,tk->tj", x, z), axis=1)
    slope = np.einsum("tj,tjk->tk", residuals, x) - z
    slope /= np.sqrt(1 + trips)  # in standard errors, roughly
    assert abs(box.clip(z + slope) - z).max() < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_sparse_counts_give_the_true_ratio_and_honest_intervals(seed):
    frame = markets(6000, (3, 10, 60), seed)
    assert (frame[list(MODES)] == 0).mean(axis=None) > 0.25
    result = Glam(STUDY).fit(frame)
    summary, tastes = result.summary()["estimate"], result.tastes
    assert summary["converged"]
    assert summary["mean_tastes"]["time"] / summary["mean_tastes"]["cost"] == pytest.approx(
        4, rel=0.06
    )
    assert list(summary["prior_spreads"][0].values()) == pytest.approx(SPREAD, rel=0.3)
    for name, true in zip(NAMES, MEAN, strict=True):
        assert abs(summary["priors"][0][name] - true) < 4 * summary["prior_errors"][0][name] < 0.2
    covered = [abs(tastes[f"taste_{n}"] - frame[n]) < 1.645 * tastes[f"error_{n}"] for n in NAMES]
    assert 0.85 < np.mean(covered) < 0.95


def test_a_small_market_leans_on_the_prior_and_a_large_one_on_itself():
    tastes = Glam(STUDY).fit(markets(1000, (5, 5000))).tastes
    tastes["miss"] = abs(tastes["fitted_bus"] - tastes["observed_bus"])
    small, large = (rows for _, rows in tastes.groupby("trips"))
    assert large["miss"].mean() < 0.001 < 0.03 < small["miss"].mean()
    assert small["taste_asc_bus"].std() < 0.6 * large["taste_asc_bus"].std()


def test_clusters_bounds_and_the_order_of_rows():
    frame = markets(1500, 200, apart=4)
    bounds = {"time": {"max": -1.9}, "cost": {"min": -0.5, "max": -0.5}}
    study = STUDY | {"estimate": {"method": "posterior", "clusters": 2}, "bounds": bounds}
    result = Glam(study).fit(frame)
    assert (result.tastes["cluster"] == (frame.index % 3 == 0)).mean() > 0.98
    assert [p["asc_bus"] for p in result.summary()["estimate"]["priors"]] == pytest.approx(
        [-1, 3], abs=0.15
    )
    assert result.tastes["taste_time"].max() == -1.9
    assert (result.tastes[["taste_cost", "error_cost"]] == [-0.5, 0]).all(axis=None)
    pd.testing.assert_frame_equal(Glam(study).fit(frame[::-1]).tastes, result.tastes)


def test_shares_without_sizes_are_refused():
    data = {"layout": "wide", "id": "id", "shares": STUDY["data"]["counts"]}
    with pytest.raises(InputError, match=r"data\.size"):
        Glam(STUDY | {"data": data})


def test_the_control_function_removes_the_bias_of_an_endogenous_fare():
    frame, method = endogenous_data.simulate(1200, offered=0.8), {"method": "posterior"}
    _, plain = endogenous_data.fit(frame, None, method)
    _, controlled = endogenous_data.fit(frame, None, method, instruments=endogenous_data.FUEL)
    assert plain["mean_tastes"]["cost"] > -0.55
    for name, true in endogenous_data.TRUTH.items():
        assert controlled["mean_tastes"][name] == pytest.approx(true, abs=0.06)


def test_parameters_that_the_counts_cannot_tell_apart_are_named():
    utilities = STUDY["utilities"] | {"car": STUDY["utilities"]["car"] | {"asc_car": 1}}
    found = Glam(STUDY | {"utilities": utilities}).fit(markets(300, 80)).summary()["estimate"]
    assert set(found["unidentified"]) == {"asc_car", "asc_bus", "asc_taxi"}
    assert found["prior_errors"][0]["asc_car"] is None
    assert found["mean_tastes"]["time"] == pytest.approx(-2, abs=0.15)


def test_the_units_of_an_attribute_change_only_its_taste():
    frame = markets(300, 80)
    cents = frame.assign(**{f"cost_{mode}": 100 * frame[f"cost_{mode}"] for mode in MODES})
    expected, found = (Glam(STUDY).fit(each).tastes for each in (frame, cents))
    found[["taste_cost", "error_cost"]] *= 100
    pd.testing.assert_frame_equal(found, expected, atol=5e-3)


@pytest.mark.parametrize(("count", "clusters"), [(1, 1), (3, 3), (40, 4)])
def test_very_few_markets_still_fit_their_counts(count, clusters):
    study = STUDY | {"estimate": {"method": "posterior", "clusters": clusters}}
    result = Glam(study).fit(markets(count, 5000))
    assert result.summary()["estimate"]["in_sample"]["accuracy"] > 0.98
    assert (result.tastes.filter(like="error_") > 0).all(axis=None)


@pytest.mark.parametrize("method", ["projection", "posterior"])
@pytest.mark.parametrize("transfer", ["neighbours", "spatial"])
def test_tuning_compare_and_policy_work_with_each(method, transfer, tmp_path):
    frame = markets(300, 200, apart=4)
    study = transferring(method, transfer) | {"policy": POLICY, "compare": {"models": ["logit"]}}
    study["estimate"]["tune"] = {"clusters": [1, 2]}
    result = Glam(study).fit(frame)
    assert result.tuning.query("chosen")["accuracy"].item() == result.tuning["accuracy"].max()
    scores = compare(study, frame).summary()["compare"]["glam"]["out_of_sample"]
    assert scores["accuracy"] == pytest.approx(accuracy(result))
    result.save(tmp_path / "model")
    answers = ask(study, GlamResult.load(tmp_path / "model"), frame).summary()["policy"]
    assert answers["markets"] == 300
    assert answers["scenarios"] == ask(study, result, frame).summary()["policy"]["scenarios"]
    assert ("intervals" in answers) == (method == "posterior")


def test_policy_intervals_cover_the_truth_and_narrow_with_more_trips():
    def interval(seed, trips):
        frame, study = markets(400, trips, seed), STUDY | {"policy": POLICY}
        rows = ask(study, Glam(study).fit(frame), frame).intervals
        assert ((rows["low"] < rows["estimate"]) & (rows["estimate"] < rows["high"])).all()
        rows = rows.set_index(rows["answer"].map(".".join))
        utility = frame.filter(like="utility_").to_numpy() + np.outer(frame["cost"], [2, 0, 0])
        truths = {
            "value_of_time.time.ratio_of_means": frame["time"].mean() / frame["cost"].mean(),
            "scenarios.toll.shares_after.car": softmax(utility, axis=1)[:, 0].mean(),
        }
        return rows.loc[list(truths)].assign(truth=truths.values())

    few, many = pd.concat(interval(seed, 20) for seed in range(20)), interval(0, 2000)
    assert 0.8 <= few["truth"].between(few["low"], few["high"]).mean() < 1
    assert ((many["high"] - many["low"]) < (few["high"] - few["low"]).head(2)).all()


@pytest.fixture(scope="module")
def asker():
    """A quarter of its markets are held out, some lack modes, and one has no choice."""
    frame = policy_data.simulate(160)
    alone = {f"{mode}{end}": 0 for mode in policy_data.MODES[1:] for end in ("", "_ok")}
    for name, value in (alone | {"car": 1, "car_ok": 1}).items():
        frame.loc[[0, 3], name] = value
    return policy_data.Asker(Glam, policy_data.study(estimate={"method": "posterior"}), frame)


def test_every_kind_of_question_gets_intervals(asker):
    found = asker.summary(
        responses={"fare": policy_data.FARE},
        value_of_time=["time"],
        compensating_variation=["car"],
        scenarios={"dearer": policy_data.DEARER, "no_bus": {"remove": "bus"}},
        sweeps={"fares": policy_data.FARE | {"multiply": [0.5, 1, 2]}},
        discount=policy_data.DISCOUNT | {"budget": [100, 300]},
    )
    assert found["markets"] == 160

    def contains(*path):
        (low, high), value = (reduce(getitem, path, part) for part in (found["intervals"], found))
        return low < value < high and high - low < abs(value)

    assert contains("elasticities", "fare", "bus")
    assert contains("value_of_time", "time", "median")
    assert contains("compensating_variation", "car", "median")
    assert contains("scenarios", "dearer", "surplus_change")
    assert contains("scenarios", "no_bus", "trips_after", "car")
    assert contains("discount", "revenue_loss")
    for points, key, ends in (
        (found["sweeps"]["fares"], "level", found["intervals"]["sweeps"]["fares"]),
        (found["discount"]["frontier"], "budget", found["intervals"]["discount"]["frontier"]),
    ):
        for point in points:
            low, high = ends[f"{point[key]:g}"]["trips"]
            assert low < point["trips"] < high
    assert "bus" not in found["intervals"]["scenarios"]["no_bus"]["trips_after"]
    assert "surplus_change" not in found["intervals"]["sweeps"]["fares"]["1"]


def test_the_level_sets_the_width_and_no_draws_give_no_intervals(asker):
    asked = {"scenarios": {"dearer": policy_data.DEARER}}
    narrow, wide = (asker(level=level, **asked).intervals for level in (0.5, 0.99))
    assert ((wide["low"] < narrow["low"]) & (narrow["high"] < wide["high"])).all()
    pd.testing.assert_frame_equal(asker(asker.frame[::-1], level=0.5, **asked).intervals, narrow)
    without = asker(draws=0, **asked)
    assert "intervals" not in without.summary()["policy"]
    assert without.summary()["policy"]["scenarios"] == asker.summary(**asked)["scenarios"]
    with pytest.raises(InputError, match=r"policy\.draws"):
        _ = without.intervals
    with pytest.raises(InputError, match=r"policy\.draws"):
        asker(draws=1, **asked)


def test_policy_intervals_cover_the_truth_with_held_out_markets():
    study, covered = transferring("posterior", "neighbours") | {"policy": POLICY}, []
    for seed in range(10):
        frame = markets(400, 20, seed)
        found = ask(study, Glam(study).fit(frame), frame).summary()["policy"]["intervals"]
        before = frame.filter(like="utility_").to_numpy()
        after = before + np.outer(frame["cost"], [2, 0, 0])
        gain = (logsumexp(after, axis=1) - logsumexp(before, axis=1)) / -frame["cost"]
        toll = found["scenarios"]["toll"]
        for (low, high), true in (
            (toll["surplus_change_per_trip"], gain.mean()),
            (toll["shares_after"]["car"], softmax(after, axis=1)[:, 0].mean()),
        ):
            covered.append(low < true < high)
    assert np.mean(covered) >= 0.8
