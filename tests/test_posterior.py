"""Posterior tastes, spatial transfer and policy intervals, against solvers and simulated truth."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from commands import command, settings
from scipy.optimize import approx_fprime, minimize
from scipy.special import log_softmax, logsumexp, softmax, xlogy

from glam_spark import Glam, GlamResult, InputError, ask, compare
from glam_spark.engine.cases import Design
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior.kernel import Counts
from glam_spark.models.posterior.markets import laplace

MODES, NAMES = ("car", "bus", "taxi"), ["time", "cost", "asc_bus", "asc_taxi"]
MEAN, SPREAD = np.array([-2.0, -0.5, -1.0, -2.5]), np.array([0.4, 0.1, 0.5, 0.5])
STUDY = {
    "data": {"layout": "wide", "id": "id", "counts": {mode: mode for mode in MODES}},
    "utilities": {
        mode: {"time": f"time_{mode}", "cost": f"cost_{mode}"} | ({f"asc_{mode}": 1} if j else {})
        for j, mode in enumerate(MODES)
    },
    "estimate": {"method": "posterior"},
}
POLICY = {
    "cost_parameter": "cost",
    "value_of_time": ["time"],
    "scenarios": {"toll": {"changes": {"column": "cost_car", "add": 2}}},
}
PLACES = {"locations": [["x0", "y0"], ["x1", "y1"]]}


@cache
def markets(count, trips, seed=0, apart=0.0, zonal=0.0):
    """`apart` separates two clusters' bus constants; `zonal` adds effects of the two ends."""
    rng = np.random.default_rng(seed)
    tastes, zones = (
        rng.normal(MEAN, SPREAD / (1 + 3 * zonal), (count, 4)),
        rng.integers(30, size=(2, count)),
    )
    tastes[:, 2] += apart * (np.arange(count) % 3 == 0) + zonal * rng.normal(size=30)[zones].sum(
        axis=0
    )
    time, cost = rng.uniform(0, 1.5, (count, 3)), rng.uniform(0, 4, (count, 3))
    utility = tastes[:, :1] * time + tastes[:, 1:2] * cost + np.c_[0 * time[:, 0], tastes[:, 2:]]
    counts = rng.multinomial(np.resize(trips, count), softmax(utility, axis=1))
    columns = {"": counts, "time_": time, "cost_": cost, "utility_": utility}
    frame = {prefix + m: v[:, j] for prefix, v in columns.items() for j, m in enumerate(MODES)}
    frame |= {
        f"{a}{n}": at / 100
        for n in (0, 1)
        for a, at in zip("xy", np.divmod(zones[n], 6), strict=True)
    }
    ids = [f"{n:05}" for n in range(count)]
    return pd.DataFrame(frame | dict(zip(NAMES, tastes.T, strict=True))).assign(
        id=ids, group=zones[0] % 2
    )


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


def transferring(method, transfer, **assign):
    data = STUDY["data"] | {"holdout": 0.2, "segment": "group"}
    given = {"data": data, "estimate": {"method": method}}
    return STUDY | given | {"assign": {"method": transfer} | (assign or PLACES)}


def accuracy(result):
    return result.summary()["assign"]["out_of_sample"]["accuracy"]


@pytest.mark.parametrize("method", ["projection", "posterior"])
def test_spatial_transfer_beats_neighbours_without_seeing_the_holdout(method, tmp_path):
    frame, study = markets(700, 80, zonal=0.8), transferring(method, "spatial")
    result = Glam(study).fit(frame)
    assert accuracy(result) > 0.02 + accuracy(Glam(transferring(method, "neighbours")).fit(frame))
    predicted, held = (
        result.assignments.filter(like="predicted_"),
        frame["id"].isin(result.assignments["id"]),
    )
    changed = Glam(study).fit(frame.assign(car=frame["car"].mask(held, 999))).assignments
    pd.testing.assert_frame_equal(changed.filter(like="predicted_"), predicted)
    result.save(tmp_path / "model")
    new = GlamResult.load(tmp_path / "model").predict(frame[held].drop(columns=list(MODES)))
    pd.testing.assert_frame_equal(new.filter(like="predicted_"), predicted, atol=1e-5)


@pytest.mark.parametrize("assign", [{"locations": [["x0", "y0"]]}, {"features": ["x0", "y0"]}])
def test_spatial_transfer_on_one_place_or_on_features(assign):
    frame = markets(400, 80, zonal=0.8)
    spatial, plain = (
        Glam(transferring("posterior", t, **assign)).fit(frame) for t in ("spatial", "neighbours")
    )
    assert accuracy(spatial) > accuracy(plain)
    with pytest.raises(InputError, match="at least 10 markets"):
        Glam(transferring("posterior", "spatial", **assign)).fit(frame.head(9))


@pytest.mark.parametrize(
    ("method", "transfer"),
    [("posterior", "neighbours"), ("posterior", "spatial"), ("projection", "spatial")],
)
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


def test_spark_equals_memory_beside_a_projection(spark, tmp_path):
    frame = markets(300, 80, zonal=0.8)
    frame.to_parquet(tmp_path / "m.parquet")
    given = transferring("posterior", "spatial") | {"policy": POLICY, "warehouse": "w"}
    given["data"]["path"] = "m.parquet"
    (study := tmp_path / "study.yaml").write_text(json.dumps(given))
    plain = settings(estimate={}, assign=PLACES)
    first = command("estimate", study, "--json", *plain)["estimate"]["run_id"]
    assert "prior spread: time" in command("estimate", study)
    command("assign", study)
    assert "90% interval" in command("policy", study)

    def exported(table, *options):
        command("export", study, table, tmp_path / "out.parquet", *options)
        return pd.read_parquet(tmp_path / "out.parquet")

    result = Glam(given).fit(frame)
    for table, expected in {
        "tastes": result.tastes,
        "assignments": result.assignments,
        "policy_intervals": ask(given, result, frame).intervals,
    }.items():
        pd.testing.assert_frame_equal(
            exported(table), expected, check_dtype=False, atol=1e-3, rtol=1e-3
        )
    assert "error_time" not in exported("tastes", "--run", first)
