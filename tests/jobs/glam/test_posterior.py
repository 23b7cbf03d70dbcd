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
from scipy.special import logsumexp, softmax

from glam_spark import Glam, GlamResult, InputError, ask, compare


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
    assert 0.85 < np.mean(covered) < 0.95 and np.mean(covered, axis=1).min() > 0.75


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
    assert result.tastes["taste_time"].max() <= -1.9
    assert result.summary()["estimate"]["on_bound"]["time"] > 0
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
    pd.testing.assert_frame_equal(found, expected, atol=1e-6)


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
        has_room = (rows["estimate"] < rows["high"]) | (
            rows["high"] == 400 * trips
        )  # all there are
        assert ((rows["low"] < rows["estimate"]) & has_room).all()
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


@pytest.mark.parametrize("clusters", [1, 2])
def test_at_the_optimum_free_constants_give_the_observed_totals(clusters):
    frame = markets(1500, (3, 10, 60), apart=4)
    study = STUDY | {"estimate": {"method": "posterior", "clusters": clusters}, "policy": POLICY}
    result = Glam(study).fit(frame)
    found, asked = result.summary()["estimate"], ask(study, result, frame).summary()["policy"]
    assert found["converged"] and not found["warnings"]
    for mode in MODES:
        trips = found["totals"][mode]
        assert trips["observed"] == frame[mode].sum()
        assert trips["predicted"] == pytest.approx(frame[mode].sum(), rel=2e-3)
        assert asked["scenarios"]["toll"]["trips_before"][mode] == pytest.approx(trips["predicted"])


def test_a_fit_that_is_cut_short_is_not_converged():
    study = STUDY | {"estimate": {"method": "posterior", "max_passes": 6}}
    found = Glam(study).fit(markets(1000, (3, 10, 60), apart=4)).summary()["estimate"]
    assert not found["converged"] and "estimate.max_passes" in found["warnings"][0]


def correlated_markets(count, trips, seed=0):
    """The two constants move together, with a correlation of 0.8."""
    frame, rng = markets(count, trips, seed).copy(), np.random.default_rng(seed + 1)
    constants = rng.multivariate_normal(MEAN[2:], [[1, 0.8], [0.8, 1]], count)
    utility = frame.filter(like="utility_").to_numpy(copy=True)
    utility[:, 1:] += constants - frame[NAMES[2:]].to_numpy()
    frame[list(MODES)] = rng.multinomial(trips, softmax(utility, axis=1))
    return frame, utility


def test_correlated_constants_are_found_and_a_toll_is_forecast_rightly():
    frame, utility = correlated_markets(5000, 100)
    study = STUDY | {"policy": POLICY | {"draws": 0}}
    result = Glam(study).fit(frame)
    (found,) = result.summary()["estimate"]["prior_correlations"]
    assert (
        found["asc_bus"]["asc_taxi"] == found["asc_taxi"]["asc_bus"] == pytest.approx(0.8, abs=0.05)
    )
    toll = ask(study, result, frame).summary()["policy"]["scenarios"]["toll"]
    after = utility + np.outer(frame["cost"], [2, 0, 0])
    lost = 100 * (softmax(utility, axis=1) - softmax(after, axis=1))[:, 0].sum()
    gain = 100 * ((logsumexp(after, axis=1) - logsumexp(utility, axis=1)) / -frame["cost"]).sum()
    assert toll["trips_before"]["car"] - toll["trips_after"]["car"] == pytest.approx(lost, rel=0.04)
    assert toll["surplus_change"] == pytest.approx(gain, rel=0.01)


@pytest.mark.parametrize("transfer", ["neighbours", "spatial"])
def test_held_out_totals_average_over_what_is_unknown(transfer):
    frame = correlated_markets(2500, 100)[0]
    study = transferring("posterior", transfer) | {"policy": POLICY | {"draws": 0}}
    study["data"] = study["data"] | {"holdout": 0.6}
    result = Glam(study).fit(frame)
    summary = result.summary()
    for mode in MODES:
        assert summary["assign"]["totals"][mode]["ratio"] == pytest.approx(1, abs=0.08)
    before = ask(study, result, frame).summary()["policy"]["scenarios"]["toll"]["trips_before"]
    both = (summary[job]["totals"]["taxi"]["predicted"] for job in ("estimate", "assign"))
    assert before["taxi"] == pytest.approx(sum(both))


def test_many_ragged_alternatives_and_a_code_for_no_service():
    rng, count, offers = np.random.default_rng(0), 600, 40
    tastes = rng.normal([-1, 0.5], [0.3, 0.2], (count, 2))
    x = rng.normal(size=(count, offers, 2))
    x[::10, 0, 0] = 9999
    offered = (rng.random((count, offers)) < 0.7) | (np.arange(offers) < 2)
    shares = softmax(np.where(offered, np.einsum("tjk,tk->tj", x, tastes), -np.inf), axis=1)
    rows = {"id": np.arange(count).repeat(offers), "name": np.tile(np.arange(offers), count)}
    rows |= {
        "a": x[..., 0].ravel(),
        "b": x[..., 1].ravel(),
        "n": rng.multinomial(30, shares).ravel(),
    }
    data = {"layout": "long", "id": "id", "alternative": "name", "count": "n"}
    study = STUDY | {"data": data, "utilities": {"*": {"a": "a", "b": "b"}}}
    found = Glam(study).fit(pd.DataFrame(rows)[offered.ravel()]).summary()["estimate"]
    assert found["converged"] and not found["failed_markets"]
    assert found["warnings"][0].startswith("in 60 markets") and "9999" in found["warnings"][0]
    assert list(found["priors"][0].values()) == pytest.approx([-1, 0.5], abs=0.05)
    assert list(found["prior_spreads"][0].values()) == pytest.approx([0.3, 0.2], abs=0.04)


def test_parameters_beyond_the_limit_are_independent_and_named(monkeypatch):
    monkeypatch.setattr("glam_spark.models.posterior.estimator.MOST_CORRELATED", 3)
    found = Glam(STUDY).fit(markets(600, 80)).summary()["estimate"]
    assert found["converged"] and found["warnings"][0].endswith(
        "independent: asc_taxi; if their correlations matter, merge other parameters or fix some "
        "with equal `bounds`"
    )
    assert list(found["prior_correlations"][0]["asc_taxi"].values()) == [0, 0, 0, 1]
    assert found["totals"]["taxi"]["ratio"] == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(
    ("change", "sign"),
    [
        (lambda counts: counts * 0.7, "are fractional"),
        (lambda counts: counts * 400, "a multiple of 400"),
        (lambda counts: (counts * 12.3).round(), "0 counts are 1"),
    ],
)
def test_counts_that_are_not_independent_trips_are_warned_of(change, sign):
    frame = markets(400, 8).copy()
    frame[list(MODES)] = change(frame[list(MODES)])
    assert any(sign in text for text in Glam(STUDY).fit(frame).summary()["estimate"]["warnings"])


def test_intervals_stay_within_what_is_possible():
    frame, changes = markets(6, 4), {"changes": {"column": "cost_car", "add": 8}}
    policy = POLICY | {"level": 0.999, "scenarios": {"toll": changes}}
    study = STUDY | {"policy": policy, "bounds": {"cost": {"max": -0.1}}}
    found = ask(study, Glam(study).fit(frame), frame).summary()["policy"]["intervals"]
    toll = found["scenarios"]["toll"]
    for key, most in (("trips_after", 24), ("shares_after", 1)):
        ends = np.array(list(toll[key].values()))
        assert ends.min() == 0 and ends.max() <= most


def test_fixed_tastes_and_an_alternative_that_nobody_takes():
    fixed = {name: {"min": mean, "max": mean} for name, mean in zip(NAMES, MEAN, strict=True)}
    found = Glam(STUDY | {"bounds": fixed}).fit(markets(50, 80)).summary()["estimate"]
    assert list(found["mean_tastes"].values()) == pytest.approx(MEAN) and found["converged"]
    found = Glam(STUDY).fit(markets(200, 80).assign(taxi=0)).summary()["estimate"]
    assert found["converged"] and found["totals"]["taxi"]["predicted"] < 0.01
