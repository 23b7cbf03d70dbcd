"""Measure the accuracy and cost of posterior tastes, and how spatial transfer's time grows."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import MARKETS, Figure, measured_run, seconds, wide_markets
from glam_spark import Glam
from glam_spark.data.simulation import MODES, Region

SMALL, FEW_TRIPS = 20_000, 25  # markets, and the mean of their trips
METHODS = ("projection", "posterior")
PLACES = {"locations": [["origin_lon", "origin_lat"], ["dest_lon", "dest_lat"]]}


def figures() -> Iterator[Figure]:
    for seed in range(3):
        yield from _recovery(seed)
    yield from _accuracy()
    frame, study = wide_markets()
    fast, slow = (seconds(lambda m=m: Glam(_with_method(study, m)).fit(frame), 2) for m in METHODS)
    detail = f"{slow:.1f} s against {fast:.1f} s, in memory"
    yield Figure("posterior: multiple of the projection's time", slow / fast, detail, at_most=20)
    with tempfile.TemporaryDirectory() as folder:
        frame, study = wide_markets(markets=MARKETS)
        frame.to_parquet(f"{folder}/markets.parquet", row_group_size=len(frame) // 4)
        study = _with_method(study, "posterior", "spatial") | {"warehouse": "warehouse"}
        study["data"]["path"] = "markets.parquet"
        (path := Path(folder, "study.yaml")).write_text(json.dumps(study))
        memory, summaries = measured_run("posterior and spatial", path)
        yield memory
        fit = summaries["estimate"]
        assert fit["converged"]
        detail = f"after {fit['sample_passes']} over a sample"
        yield Figure(
            "posterior on Spark: passes over all markets", fit["passes"], detail, at_most=60
        )
    small, large = (_transfer_seconds(markets) for markets in (100_000, 1_000_000))
    detail = f"{large:.0f} s against {small:.1f} s, a fifth of the markets being new"
    yield Figure("spatial: 1,000,000 markets against 100,000", large / small, detail, at_most=12)


def _with_method(study: dict, method: str, transfer: str = "") -> dict:
    """Return the study with a method of estimation, and a holdout if there is a `transfer`."""
    study = study | {"estimate": study["estimate"] | {"method": method}}
    if transfer:
        study["data"] = study["data"] | {"holdout": 0.2, "segment": "segment"}
        study["assign"] = PLACES | {"method": transfer}
    return study


def _recovery(seed: int) -> Iterator[Figure]:
    """Compare both methods' tastes, and the posterior's intervals, with the simulated truth."""
    frame, study = wide_markets(markets=SMALL, seed=seed, trips=FEW_TRIPS)
    region = Region(SMALL, seed).describe(np.arange(SMALL))
    truth = frame[list(region.keys)].astype(str).assign(**region.tastes)
    zeros = (frame[list(MODES)] == 0).mean(axis=None)
    assert zeros >= 0.25
    for method in METHODS:
        found = (
            Glam(_with_method(study, method)).fit(frame).tastes.merge(truth, on=list(region.keys))
        )
        mean = found.mean(numeric_only=True)
        ours, true = (mean[f"{p}time_auto"] / mean[f"{p}cost"] for p in ("taste_", ""))
        detail = f"{ours:.2f} against {true:.2f}; {zeros:.0%} of the counts are zero"
        yield Figure(
            f"{method}, seed {seed}: % error of time over cost",
            100 * abs(ours / true - 1),
            detail,
            at_most=12 if method == "posterior" else None,
        )
    covered = [
        100 * (abs(found[f"taste_{name}"] - found[name]) <= 1.645 * found[f"error_{name}"]).mean()
        for name in region.tastes
    ]
    detail = f"from {min(covered):.0f} to {max(covered):.0f} by parameter"
    yield Figure(f"posterior, seed {seed}: % in 90% intervals", np.mean(covered), detail, 85, 95)
    yield Figure(f"posterior, seed {seed}: the least for a parameter", min(covered), "", 75)


def _accuracy() -> Iterator[Figure]:
    """Score each method with each kind of transfer on markets that were held out."""
    frame, study = wide_markets(markets=SMALL, trips=FEW_TRIPS)
    for method in METHODS:
        for transfer in ("neighbours", "spatial"):
            summary = Glam(_with_method(study, method, transfer)).fit(frame).summary()["assign"]
            accuracy = 100 * summary["out_of_sample"]["accuracy"]
            yield Figure(f"{method} and {transfer}: % accuracy out of sample", accuracy, "")


def _transfer_seconds(markets: int) -> float:
    """Time spatial transfer to a fifth of the markets from the rest."""
    frame, study = wide_markets.__wrapped__(markets=markets)
    study, new = _with_method(study, "projection", "spatial"), frame.index % 5 == 0
    fitted = Glam(study | {"data": study["data"] | {"holdout": None}}).fit(frame[~new])
    return seconds(lambda: fitted.predict(frame[new]))
