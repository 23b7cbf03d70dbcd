"""Estimation through the pandas API, against a plain Algorithm 1 and simulated truth."""

import subprocess
import sys

import daqp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.special import softmax
from sklearn.cluster import KMeans

from glam_spark import Glam, GlamResult, InputError
from glam_spark.models.glam.priors import SAMPLE

MODES = list("abcde")
TASTES = ["taste_time", "taste_cost", "taste_asc"]
MEANS = np.array([[-1.0, -0.3, 0.5], [0.6, -1.2, -0.8], [0.8, 0.9, 1.0]])


def simulate(size, clusters=1, seed=0):
    """A frame with shares that are exactly logit, and X[market, mode, parameter]."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (size, 5, 3))
    x[..., 2] = [1, 0, 0, 0, 0]
    cluster = rng.integers(clusters, size=size)
    tastes = MEANS[cluster] + rng.normal(0, 0.2, (size, 3))
    shares = softmax(np.einsum("tjk,tk->tj", x, tastes), axis=1)
    columns = {"id": [f"m{i:06}" for i in range(size)], "truth": cluster}
    for j, mode in enumerate(MODES):
        columns |= {f"time_{mode}": x[:, j, 0], f"cost_{mode}": x[:, j, 1]}
        columns[f"n_{mode}"] = 100 * shares[:, j]
    return pd.DataFrame(columns), x


def study(bounds=None, data=None, **estimate):
    utilities = {mode: {"time": f"time_{mode}", "cost": f"cost_{mode}"} for mode in MODES}
    utilities["a"]["asc"] = 1
    counts = {mode: f"n_{mode}" for mode in MODES}
    return {
        "data": {"layout": "wide", "id": ["id"], "counts": counts, **(data or {})},
        "utilities": utilities,
        "bounds": bounds or {},
        "estimate": {"tolerance": 0.2, **estimate},
    }


def fit(frame, **settings):
    result = Glam(study(**settings)).fit(frame)
    return result, result.summary()["estimate"]


def priors_of(summary):
    return pd.DataFrame(summary["priors"]).to_numpy()


def warned(summary, text):
    return any(text in warning for warning in summary["warnings"])


def projector(frame, x):
    """Step 2 by DAQP on every pair: a function from each market's prior to its tastes."""
    i, j = np.triu_indices(5, 1)
    log = np.log(frame[[f"n_{mode}" for mode in MODES]].to_numpy())
    rows, ratios = x[:, i] - x[:, j], log[:, i] - log[:, j]
    return lambda priors: np.array(
        [
            daqp.solve(np.eye(3), -prior, a.copy(), b + 0.2, b - 0.2, primal_tol=1e-11)[0]
            for prior, a, b in zip(priors, rows, ratios, strict=True)
        ]
    )


@pytest.mark.parametrize("clusters", [1, 2, 3])
def test_msa_is_algorithm_1(clusters):
    frame, x = simulate(90, clusters)
    project, priors, labels = projector(frame, x), np.zeros((clusters, 3)), np.zeros(90, int)
    means = MEANS[:clusters]
    for i in range(200):
        tastes = project(priors[labels])
        labels = KMeans(clusters, init=means, n_init=1).fit_predict(tastes)
        means = np.array([tastes[labels == m].mean(axis=0) for m in range(clusters)])
        change = (means - priors) / (i + 1)
        if np.mean(np.abs(change) / (np.abs(priors) + 1e-6)) < 0.005:
            break
        priors = priors + change
    result, summary = fit(frame, update="msa", clusters=clusters)
    assert (summary["passes"], summary["converged"]) == (i + 1, True)
    assert_allclose(result.tastes[TASTES], tastes, atol=1e-8)
    assert_allclose(priors_of(summary)[result.tastes.cluster], priors[labels], atol=1e-8)
    assert warned(summary, "stopped short of the fixed point")


@pytest.mark.parametrize("clusters", [1, 2, 3])
def test_converged_reaches_the_fixed_point_of_plain_averaging(clusters):
    frame, x = simulate(90, clusters)
    project, priors, labels = projector(frame, x), MEANS[:clusters], frame.truth.to_numpy()
    for _ in range(2000):
        tastes, old = project(priors[labels]), priors
        priors = np.array([tastes[labels == m].mean(axis=0) for m in range(clusters)])
        if np.abs(priors - old).max() < 1e-10:
            break
    result, summary = fit(frame, clusters=clusters)
    assert summary["converged"]
    assert [text[:17] for text in summary["warnings"]] == ["markets are small"]
    assert summary["passes"] < 20
    assert summary["fixed_point_gap"] < 1e-6
    assert_allclose(result.tastes[TASTES], tastes, atol=1e-5)
    assert_allclose(priors_of(summary)[result.tastes.cluster], priors[labels], atol=1e-5)
    objective = ((tastes - priors[labels]) ** 2).sum(axis=1).mean()
    assert summary["objective"] == pytest.approx(objective)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("clusters", [1, 2, 6])
def test_the_objective_never_rises_when_there_are_no_true_clusters(clusters, seed):
    frame, _ = simulate(600, seed=seed)
    result, summary = fit(frame, clusters=clusters, bounds={"cost": {"max": -0.2}})
    objective = result.priors.query("cluster == 0 and step != 'msa'").objective
    assert len(objective) > 1
    assert (np.diff(objective) <= 1e-12).all()
    assert summary["converged"]
    means = result.tastes.groupby("cluster")[TASTES].mean()
    assert_allclose(means, priors_of(summary), atol=1e-6)


@pytest.mark.parametrize("update", ["converged", "msa"])
@pytest.mark.parametrize("size", [900, 2 * SAMPLE + 500])
def test_simulated_clusters_are_recovered(size, update):
    frame, _ = simulate(size, 3)
    result, summary = fit(frame, clusters=3, update=update)
    assert bool(summary["sample_passes"]) == (size > 900 and update == "converged")
    priors = priors_of(summary)
    match = np.linalg.norm(priors[:, None] - MEANS, axis=2).argmin(axis=1)
    assert (match[result.tastes.cluster] == frame.truth).mean() > 0.99
    assert_allclose(priors, MEANS[match], atol=0.05 if update == "converged" else 0.15)


@pytest.mark.parametrize("update", ["converged", "msa"])
@pytest.mark.parametrize("sample", [100, 10_000])
def test_row_order_changes_nothing(monkeypatch, sample, update):
    monkeypatch.setattr("glam_spark.models.glam.priors.SAMPLE", sample)
    frame, _ = simulate(500, 2)
    first, second = (
        fit(rows, clusters=3, update=update, data={"holdout": 0.2})[0].tastes
        for rows in (frame, frame.sample(frac=1, random_state=0))
    )
    assert 350 < len(first) < 450
    assert_frame_equal(first, second, atol=1e-9, rtol=0)


def test_collinear_parameters_are_named_as_unidentified():
    specification = study()
    specification["utilities"]["a"]["twin"] = 2
    summary = Glam(specification).fit(simulate(100)[0]).summary()["estimate"]
    assert summary["unidentified"] == ["asc", "twin"]
    assert warned(summary, "unidentified: asc, twin")


def test_tastes_on_a_bound_are_counted_unless_fixed():
    bounds = {"cost": {"max": -0.3}, "asc": {"min": 0.5, "max": 0.5}}
    result, summary = fit(simulate(100)[0], bounds=bounds)
    assert result.tastes.taste_cost.max() == -0.3
    assert_array_equal(result.tastes.taste_asc, 0.5)
    assert summary["on_bound"] == {"cost": (result.tastes.taste_cost > -0.3 - 1e-9).sum()}
    assert warned(summary, "sit on a bound: cost")


@pytest.mark.parametrize("update", ["converged", "msa"])
@pytest.mark.parametrize("passes", [1, 2])
def test_running_out_of_passes_is_reported(update, passes):
    _, summary = fit(simulate(100, 2)[0], clusters=2, update=update, max_passes=passes)
    assert (summary["converged"], summary["passes"]) == (False, passes)
    assert warned(summary, "not converged")


def test_an_infeasible_market_is_widened_and_flagged():
    frame, _ = simulate(50)
    frame.loc[7, frame.columns.str.match("time|cost")] = 0
    frame.loc[7, frame.columns.str.match("n_")] = [10, 40, 25, 25, 0]
    result, summary = fit(frame)
    assert_array_equal(result.tastes.status, np.where(frame.index == 7, "widened", "ok"))
    assert result.tastes.tolerance[7] == pytest.approx(np.log(0.4 / 0.001))
    assert (summary["infeasible_markets"], summary["floored_shares"]) == (1, 1)
    assert warned(summary, "1 market infeasible")
    assert warned(summary, "m000007")


def test_uninformative_markets_change_no_estimate():
    frame = simulate(50)[0].assign(open=1)
    frame.loc[0, frame.columns.str.match("n_")] = 0
    frame.loc[1, frame.columns.str.match("n_[b-e]|open")] = 0
    result, summary = fit(frame, data={"available": dict.fromkeys("bcde", "open")})
    _, without = fit(frame[2:])
    assert result.tastes.status[:3].tolist() == ["uninformative", "uninformative", "ok"]
    assert (summary["markets"], summary["uninformative_markets"]) == (48, 2)
    assert_allclose(priors_of(summary), priors_of(without))
    assert summary["in_sample"] == pytest.approx(without["in_sample"])
    assert warned(summary, "2 markets with one alternative or no trips")


def test_more_clusters_than_markets_is_refused():
    with pytest.raises(InputError, match="4 clusters are more than the 3 markets"):
        fit(simulate(3)[0], clusters=4)


def test_metrics_follow_their_formulas_on_ragged_choice_sets():
    frame, x = simulate(80)
    frame["open"] = frame.index % 2
    frame.loc[(frame.open == 0) | (frame.index == 1), "n_e"] = 0
    result, summary = fit(frame, data={"available": {"e": "open"}})
    offered = np.c_[np.ones((80, 4)), frame.open]
    weight = offered * np.exp(np.einsum("tjk,tk->tj", x, result.tastes[TASTES]))
    fitted, observed, null = (
        a / a.sum(axis=1, keepdims=True)
        for a in (weight, frame.filter(regex="^n_").to_numpy(), offered)
    )
    assert_allclose(result.tastes.filter(like="fitted_"), np.where(offered, fitted, np.nan))
    unexplained = ((fitted - observed) ** 2).sum() / ((null - observed) ** 2).sum()
    assert summary["in_sample"] == pytest.approx(
        {
            "mae": np.abs(fitted - observed).sum() / offered.sum(),
            "accuracy": np.minimum(fitted, observed).sum() / 80,
            "adjusted_r2": 1 - unexplained * (80 - 1) / (80 - 3),
        }
    )


@pytest.mark.parametrize("update", ["converged", "msa"])
def test_the_papers_eight_markets_meet_their_constraints(update):
    table_2 = pd.DataFrame(
        {
            "id": range(1, 9),
            "taxi_time": [10, 20, 40, 10, 20, 40, 10, 60],
            "taxi_cost": [10, 15, 25, 10, 15, 25, 3, 25],
            "transit_time": [30, 40, 60, 30, 40, 60, 30, 10],
            "transit_cost": [3, 3, 3, 3, 3, 3, 10, 3],
            "taxi": [0.8, 0.7, 0.6, 0.2, 0.3, 0.4, 0.1, 0.9],
        }
    ).eval("transit = 1 - taxi")
    specification = {
        "data": {"layout": "wide", "id": ["id"], "shares": {"taxi": "taxi", "transit": "transit"}},
        "utilities": {
            "taxi": {"time": "taxi_time", "cost": "taxi_cost"},
            "transit": {"time": "transit_time", "cost": "transit_cost", "asc": 1},
        },
        "estimate": {"clusters": 3, "tolerance": 0.1, "update": update},
    }
    tastes = Glam(specification).fit(table_2).tastes
    odds = table_2.join(tastes[TASTES]).eval(
        "taste_time * (taxi_time - transit_time) + taste_cost * (taxi_cost - transit_cost)"
        " - taste_asc"
    )
    assert np.abs(odds - np.log(table_2.taxi / table_2.transit)).max() <= 0.1 + 1e-9
    assert_allclose(tastes.fitted_taxi, 1 / (1 + np.exp(-odds)))
    assert (set(tastes.status), set(tastes.cluster)) == ({"ok"}, {0, 1, 2})


def test_a_saved_result_loads_and_predicts_the_same(tmp_path):
    frame, new = simulate(60, 2)[0], simulate(9, 2, seed=1)[0]
    specification = study(clusters=2, data={"holdout": 0.2}) | {"assign": {"features": ["time_a"]}}
    result = Glam(specification).fit(frame)
    result.save(tmp_path / "model")
    loaded = GlamResult.load(tmp_path / "model")
    assert loaded.summary() == result.summary()
    for table in ("tastes", "priors", "assignments"):
        assert_frame_equal(getattr(loaded, table), getattr(result, table))
    assert_frame_equal(loaded.predict(new), result.predict(new))


def test_pandas_use_does_not_import_pyspark(tmp_path):
    simulate(20)[0].to_csv(tmp_path / "markets.csv")
    specification = study(data={"holdout": 0.3}) | {"assign": {"features": ["time_a"]}}
    script = (
        "import sys, pandas, glam_spark\n"
        f"glam_spark.Glam({specification}).fit(pandas.read_csv(sys.argv[1])).assignments\n"
        "print('pyspark' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "markets.csv"])
    assert printed.strip() == b"False"
