"""Tuning, against separate fits that hold out the validation markets."""

import numpy as np
import pandas as pd
import pytest
from endogenous_data import COUNTS, FUEL, TRUTH, fit, simulate, study, warned
from pandas.testing import assert_frame_equal
from pytest import approx

from glam_spark import Glam, GlamResult, InputError
from glam_spark.engine import batches
from glam_spark.engine.blocks import MemoryBlocks
from glam_spark.models import transfer

HELD = {"holdout": "held"}
GRID = {"clusters": [1, 2], "tolerance": [0.05, 0.4], "neighbours": [1, 4]}
METRICS = ["mae", "accuracy", "adjusted_r2"]


@pytest.fixture
def searches(monkeypatch):
    """For each search that scores a grid: the markets scored, and the number of neighbours."""
    seen, find = [], transfer.find_neighbours

    def watched(donors, count, queries, k):
        seen.append((queries.total(lambda cases: cases.labels["market"].to_pylist()), k))
        return find(donors, count, queries, k)

    monkeypatch.setattr(transfer, "find_neighbours", watched)
    return seen


def regional(size, clusters=2, **settings):
    """Markets whose neighbours are of their own cluster."""
    frame = simulate(size, clusters=clusters, **settings)
    return frame.assign(x=frame.x + 10 * frame.truth)


def near(neighbours):
    return {"features": ["x", "y"], "neighbours": neighbours}


@pytest.mark.parametrize(
    ("update", "block_rows"), [("converged", 10**6), ("converged", 80), ("msa", 10**6)]
)
def test_each_score_is_that_of_a_separate_fit(update, block_rows, searches, monkeypatch):
    frame, data = regional(150, offered=0.85), {"segment": "noise > 0"}
    with monkeypatch.context() as patch:
        patch.setattr(batches, "BLOCK_ROWS", block_rows)
        settings = {"update": update, "tune": GRID}
        result, summary = fit(frame, data | HELD, settings, instruments=FUEL)
    ((validation, most),) = searches
    assert (most, len(result.tuning)) == (4, 8)
    assert summary["tuning"]["validation_markets"] == len(validation)
    inner = frame[~frame.held].assign(held=frame.id.isin(validation))
    for row in result.tuning.itertuples():
        settings = {"update": update, "clusters": row.clusters, "tolerance": row.tolerance}
        plain, _ = fit(inner, data | HELD, settings, instruments=FUEL, assign=near(row.neighbours))
        scores = {name: getattr(row, name) for name in METRICS}
        expected = plain.summary()["assign"]["out_of_sample"]
        assert scores == approx(expected, abs=1e-9 if update == "msa" else 5e-4)


def test_the_holdout_and_the_order_of_rows_play_no_part():
    frame = regional(100)
    changed = frame.sample(frac=1, random_state=0)
    changed.loc[frame.held, ["n_car", "cost_taxi", "fuel", "x"]] *= 5
    first, second = (fit(f, HELD, {"tune": GRID}, instruments=FUEL)[0] for f in (frame, changed))
    assert_frame_equal(first.tuning, second.tuning, check_exact=True)
    assert first.summary()["assign"] != second.summary()["assign"]


def test_the_validation_fraction_is_drawn_apart_from_a_holdout_fraction(searches):
    for seed in (0, 1):
        tune = {"neighbours": [1, 2], "validation": 0.3}
        result, summary = fit(simulate(1000), {"holdout": 0.3}, {"tune": tune}, seed=seed)
        validation = set(searches[-1][0])
        assert len(validation) / summary["markets"] == approx(0.3, abs=0.05)
        assert not validation & set(result.assignments.market)
    assert len(validation & set(searches[0][0])) < len(validation) / 2


def test_a_panel_stays_together(searches):
    frame = simulate(200).assign(zone=np.arange(200) % 50)
    fit(frame, {"panel": "zone"}, {"tune": {"neighbours": [1, 2]}})
    validating = frame.id.isin(searches[0][0]).groupby(frame.zone).mean()
    assert set(validating) == {0, 1}


def test_the_fits_share_their_rounds(monkeypatch):
    rounds, total = [], MemoryBlocks.sum

    def counted(blocks, function):
        rounds[-1] += 1
        return total(blocks, function)

    monkeypatch.setattr(MemoryBlocks, "sum", counted)
    for tolerance in ([0.1], np.linspace(0.1, 0.2, 12).tolist()):
        rounds.append(0)
        fit(simulate(80), estimate={"tune": {"tolerance": tolerance}})
    assert rounds[1] < 1.5 * rounds[0]


@pytest.mark.parametrize("update", ["converged", "msa"])
def test_the_winner_is_refitted_bootstrapped_and_used_to_assign(update, tmp_path):
    frame, new = regional(120), regional(10, seed=1).drop(columns=[*COUNTS.values()])
    grid = {"clusters": [2, 3], "tolerance": [0.05, 0.4], "neighbours": [2, 5]}  # no default
    settings = {"update": update, "bootstrap": 3}
    tuned, summary = fit(frame, HELD, settings | {"tune": grid}, instruments=FUEL)
    best = summary["tuning"]["best"]
    assert tuned.tuning.query("chosen")[[*best]].to_dict("records") == [best]
    k = best.pop("neighbours")
    plain, _ = fit(frame, HELD, settings | best, instruments=FUEL, assign=near(k))
    assert tuned.summary()["assign"] == plain.summary()["assign"]
    tuned.save(tmp_path / "model")
    loaded = GlamResult.load(tmp_path / "model")
    assert_frame_equal(loaded.tuning, tuned.tuning)
    for result in (tuned, loaded):
        for table in ("tastes", "priors", "assignments", "bootstrap"):
            assert_frame_equal(getattr(result, table), getattr(plain, table))
        assert_frame_equal(result.predict(new), plain.predict(new))


def test_what_the_grid_leaves_out_comes_from_the_study():
    frame, settings = regional(80), {"clusters": 2, "tolerance": 0.3}
    result, _ = fit(frame, HELD, settings | {"tune": {"tolerance": [0.1, 0.2]}}, assign=near(6))
    assert result.tuning[["clusters", "neighbours"]].to_numpy().tolist() == [[2, 6]] * 2
    assert result.summary()["assign"]["neighbours"] == 6
    result, _ = fit(frame, HELD, settings | {"tune": {"neighbours": [2, 1, 2]}})
    assert result.tuning[["tolerance", "neighbours"]].to_numpy().tolist() == [[0.3, 1], [0.3, 2]]


def test_it_finds_the_clusters_that_matter():
    frame = regional(600, clusters=3, appeal=0, spread=0.02)
    bounds = {name: {"min": -5, "max": 5} for name in TRUTH}  # or an outlier takes a cluster
    settings = {"tolerance": 0.3, "tune": {"clusters": [1, 2, 3]}}
    result, summary = fit(frame, None, settings, bounds=bounds)
    assert summary["tuning"]["best"] == {"clusters": 3}
    assert result.tuning.accuracy[2] > result.tuning.accuracy[:2].max() + 0.01
    assert (pd.crosstab(frame.truth, result.tastes.cluster).max(axis=1) > 170).all()
    assert warned(summary, "largest clusters tried, 3")


def test_each_metric_chooses_its_own_best():
    frame, winners = simulate(80, offered=0.7, spread=0.5), set()
    grid = {"neighbours": list(range(3, 20)), "tolerance": [0, 0.1, 0.3, 0.6]}
    for metric in METRICS:
        rows = fit(frame, estimate={"tune": grid | {"metric": metric}})[0].tuning
        best = rows[metric].idxmin() if metric == "mae" else rows[metric].idxmax()
        assert rows.index[rows.chosen].tolist() == [best]
        winners.add(best)
    assert len(winners) > 1


def test_a_tie_goes_to_the_fewest_clusters():
    # At no tolerance, three log ratios decide three tastes whatever the prior.
    frame = simulate(60, appeal=0)
    _, summary = fit(frame, estimate={"tolerance": 0, "tune": {"clusters": [3, 2, 1]}})
    assert summary["tuning"]["best"] == {"clusters": 1}
    assert not warned(summary, "largest")


def test_fits_that_stop_early_are_reported():
    result, summary = fit(regional(60), estimate={"max_passes": 2, "tune": GRID})
    assert not result.tuning.converged.any()
    assert warned(summary, "4 fits of the tuning grid did not converge")


@pytest.mark.parametrize(
    ("tune", "message"),
    [
        ({}, "list the `clusters`"),
        ({"clusters": [0, 1]}, "clusters"),
        ({"neighbours": [1.5]}, "neighbours"),
        ({"tolerance": [-0.1]}, "tolerance"),
        ({"neighbors": [1]}, "neighbours"),
        ({"clusters": [1], "validation": 20}, "validation"),
        ({"clusters": [1], "metric": "rmse"}, "metric.*accuracy"),
        ({"clusters": [1, 30]}, "too few for this grid"),
        ({"neighbours": [1, 30]}, "too few for this grid"),
        ({"clusters": [1], "validation": 1e-6}, "0 markets to validate on"),
        ({"clusters": [1], "validation": 0.08, "metric": "adjusted_r2"}, "too few for adjusted_r2"),
    ],
)
def test_bad_grids_are_refused(tune, message):
    with pytest.raises(InputError, match=rf"estimate\.tune.*{message}"):
        fit(simulate(30), estimate={"tune": tune})


def test_tuning_needs_neighbours():
    given = study(estimate={"tune": GRID})
    del given["assign"]
    with pytest.raises(InputError, match="add an `assign` section"):
        Glam(given)
