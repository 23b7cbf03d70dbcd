"""The bootstrap, against refits of repeated markets, a closed form and fresh samples."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from endogenous_data import FUEL, TRUTH, fit, simulate, warned, with_terms
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pytest import approx
from scipy import stats

from glam_spark import Glam, GlamResult, InputError
from glam_spark.engine import batches
from glam_spark.engine.blocks import MemoryBlocks
from glam_spark.engine.hashing import hash_text, uniform
from glam_spark.jobs.glam import bootstrap as job
from glam_spark.models.glam.bootstrap import weights


@pytest.fixture
def replicates(monkeypatch):
    """Each fit's draws[replicate, statistic, parameter], which no table shows."""
    seen, bootstrap = [], job.bootstrap

    def watched(*arguments):
        found = bootstrap(*arguments)
        seen.append(found.draws)
        return found

    monkeypatch.setattr(job, "bootstrap", watched)
    return seen


def resampled(frame, seed, replicate):
    times = weights(uniform(hash_text(pa.array(frame.id)), seed, 1), seed, replicate)
    repeated = frame.loc[frame.index.repeat(times.astype(int))]
    return repeated.assign(id=np.arange(len(repeated)))


def statistics(summary):
    """[statistic, parameter], of a fit's summary or of a part of its bootstrap's."""
    rows = [*summary["priors"], summary["mean_tastes"], summary["taste_spreads"]]
    return pd.DataFrame(rows).to_numpy(float)


def errors(summary):
    return statistics(summary["bootstrap"]["errors"])


def test_weights_are_independent_poisson_draws():
    draw = np.random.default_rng(0).random(50_000)
    drawn = np.array([weights(draw, *key) for key in [(0, 0), (0, 1), (1, 0)]])
    found = np.bincount(drawn.astype(int).ravel())[:6] / drawn.size
    assert_allclose(found, stats.poisson.pmf(range(6), 1), atol=0.005)
    assert_allclose(np.corrcoef([*drawn, draw]), np.eye(4), atol=0.02)


@pytest.mark.parametrize("update", ["converged", "msa"])
@pytest.mark.parametrize("block_rows", [10**6, 24])
def test_a_replicate_is_both_stages_on_repeated_markets(
    update, block_rows, replicates, monkeypatch
):
    frame, settings = simulate(60, offered=0.8, spread=0.3), {"update": update}
    sections = {"instruments": FUEL, "bounds": {"time": {"max": -0.8}}, "seed": 7}
    samples = (resampled(frame[~frame.held], 7, n) for n in range(3))
    expected = [statistics(fit(sample, None, settings, **sections)[1]) for sample in samples]
    monkeypatch.setattr(batches, "BLOCK_ROWS", block_rows)
    _, summary = fit(frame, {"holdout": "held"}, settings | {"bootstrap": 3}, **sections)
    assert_allclose(replicates[0], expected, atol=1e-4)
    assert_allclose(errors(summary), np.std(expected, axis=0, ddof=1), atol=1e-4)


@pytest.mark.parametrize("update", ["converged", "msa"])
def test_clusters_are_aligned(update, replicates):
    frame = simulate(240, clusters=3, appeal=0)
    _, summary = fit(frame, estimate={"clusters": 3, "update": update, "bootstrap": 10})
    assert np.abs(replicates[0] - statistics(summary))[:, :3].max() < 0.5  # they are 3 apart


def test_the_error_of_a_mean_log_ratio():
    ratio = np.random.default_rng(0).normal(0.4, 0.7, 400)
    study = {
        "data": {"layout": "wide", "id": "id", "counts": {"a": "a", "b": "b"}},
        "utilities": {"a": {"asc": 1}, "b": {}},
        "estimate": {"tolerance": 0, "bootstrap": {"replicates": 400, "level": 0.8}},
    }
    frame = pd.DataFrame({"id": range(400), "a": np.exp(ratio), "b": 1.0})
    rows = Glam(study).fit(frame).bootstrap
    assert rows.statistic.tolist() == ["prior", "mean", "spread"]
    assert_allclose(rows.estimate, [ratio.mean(), ratio.mean(), ratio.std()], atol=1e-6)
    of_spread = ((ratio - ratio.mean()) ** 2).std() / (2 * ratio.std())  # by the delta method
    assert_allclose(rows.error, np.array([ratio.std(), ratio.std(), of_spread]) / 20, rtol=0.1)
    interval = stats.t.interval(0.8, 399, rows.estimate, rows.error)
    assert_allclose([rows.low, rows.high], interval)


def test_errors_match_the_spread_over_fresh_samples():
    def summary(seed, **settings):
        return fit(simulate(300, seed, spread=0.3), None, settings, instruments=FUEL)[1]

    spread = np.std([statistics(summary(seed)) for seed in range(60)], axis=0, ddof=1)
    found = np.mean([errors(summary(seed, bootstrap=40)) for seed in range(3)], axis=0)
    assert_allclose(found, spread, rtol=0.3)


def test_errors_include_the_first_stage():
    frame = simulate(300, appeal=1.2)
    regressors = np.c_[np.ones(300), frame.time_taxi, frame.fuel]
    frame["known"] = frame.cost_taxi - regressors @ np.linalg.lstsq(regressors, frame.cost_taxi)[0]
    both, known = (
        fit(frame, None, {"bootstrap": 40}, **sections)[1]["bootstrap"]["errors"]["mean_tastes"]
        for sections in ({"instruments": FUEL}, {"utilities": with_terms(taxi={"r": "known"})})
    )
    assert both["asc_taxi"] > 2 * known["asc_taxi"]
    assert both["cost"] > 1.5 * known["cost"]


def test_the_seed_decides_and_the_order_of_rows_does_not():
    frame = simulate(60, clusters=2)
    first, shuffled, other = (
        fit(rows, None, {"clusters": 2, "bootstrap": 5}, instruments=FUEL, seed=seed)[0].bootstrap
        for rows, seed in [(frame, 1), (frame.sample(frac=1, random_state=0), 1), (frame, 2)]
    )
    assert_frame_equal(first, shuffled, check_exact=True)
    assert not np.allclose(first.error[-8:], other.error[-8:], rtol=0.01)


@pytest.mark.parametrize("update", ["converged", "msa"])
def test_it_leaves_the_estimate_alone(update):
    frame, settings = simulate(60, clusters=2), {"clusters": 2, "update": update}
    plain, both = (
        fit(frame, {"holdout": "held"}, settings | more, instruments=FUEL)[0]
        for more in ({}, {"bootstrap": 3})
    )
    assert_frame_equal(both.tastes, plain.tastes, check_exact=True)
    assert_frame_equal(both.assignments, plain.assignments, check_exact=True)
    with pytest.raises(InputError, match=r"estimate\.bootstrap"):
        _ = plain.bootstrap


@pytest.mark.parametrize("update", ["converged", "msa"])
def test_replicates_share_their_rounds(update, monkeypatch):
    rounds, totals = [], MemoryBlocks.totals

    def counted(blocks, functions):
        rounds[-1] += 1
        return totals(blocks, functions)

    monkeypatch.setattr(MemoryBlocks, "totals", counted)
    for count in (False, 2, 20):
        rounds.append(0)
        fit(simulate(80), None, {"update": update, "bootstrap": count}, instruments=FUEL)
    plain, few, many = rounds
    assert 0 < many - plain <= 2 * (few - plain)


def test_the_table_is_the_summary_and_is_saved(tmp_path):
    result, summary = fit(simulate(80, clusters=2), estimate={"clusters": 2, "bootstrap": 4})
    rows, found = result.bootstrap, summary["bootstrap"]
    parts = {"estimate": summary, "error": found["errors"]} | {k: found[k] for k in ("low", "high")}
    names = {"mean": "mean_tastes", "spread": "taste_spreads"}
    assert len(rows) == 4 * len(TRUTH)
    for row in rows.itertuples():
        for column, part in parts.items():
            prior = row.statistic == "prior"
            values = part["priors"][int(row.cluster)] if prior else part[names[row.statistic]]
            assert getattr(row, column) == approx(values[row.parameter])
    spreads = {name: result.tastes[f"taste_{name}"].std(ddof=0) for name in TRUTH}
    assert summary["taste_spreads"] == approx(spreads)
    result.save(tmp_path / "model")
    assert_frame_equal(GlamResult.load(tmp_path / "model").bootstrap, rows)


def test_fixed_parameters_have_no_error_and_unidentified_ones_an_unknown_error():
    utilities, bounds = with_terms(taxi={"twin": 1}), {"time": {"min": -0.9, "max": -0.9}}
    result, summary = fit(simulate(60), None, {"bootstrap": 5}, utilities=utilities, bounds=bounds)
    rows = result.bootstrap.set_index("parameter")
    assert_allclose(
        rows.loc["time", ["error", "low", "high"]], [[0, -0.9, -0.9]] * 2 + [[0] * 3], atol=1e-9
    )
    assert rows.loc[["asc_taxi", "twin"], ["error", "low", "high"]].isna().all(axis=None)
    assert (rows.loc["cost", "error"] > 1e-4).all()
    json.dumps(summary, allow_nan=False)


def test_osqp_gives_the_same_errors():
    kernel, osqp = (
        fit(simulate(14), None, {"solver": solver, "bootstrap": 2})[1]
        for solver in ("kernel", "osqp")
    )
    assert_allclose(errors(osqp), errors(kernel), atol=1e-4)


def test_replicates_that_stop_early_are_counted():
    _, summary = fit(simulate(40), estimate={"bootstrap": 3, "max_passes": 2})
    assert summary["bootstrap"]["unconverged_replicates"] == 3
    assert warned(summary, "3 bootstrap replicates did not converge")


@pytest.mark.parametrize(
    ("size", "bootstrap", "message"),
    [
        (9, 5, "too few to resample: 9 markets"),
        (20, 1, "replicates"),
        (20, {"level": 95}, "level"),
        (20, {"replicate": 5}, "replicate"),
    ],
)
def test_bad_settings_are_refused(size, bootstrap, message):
    with pytest.raises(InputError, match=rf"estimate\.bootstrap.*{message}"):
        fit(simulate(size), estimate={"bootstrap": bootstrap})
