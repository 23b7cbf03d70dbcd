"""Measure how often the bootstrap's 95% intervals cover what an endless sample would give.

GLAM's estimates of small markets are biased, which no bootstrap mends. So the target is the fit to
a very large sample of the same population, which has two clusters and an endogenous fare.
"""

import sys

import numpy as np
import pandas as pd
from scipy.special import softmax

from glam_spark import Glam

SAMPLES, MARKETS, POPULATION, TRIPS = 300, 2_000, 600_000, 500
MODES = ("car", "bus", "taxi")
PRIORS = np.array([[-2.0, -0.5, -1.0, -1.0], [-1.0, -1.0, 2.5, 0.5]])  # time, cost, bus, taxi
STUDY = {
    "data": {"layout": "wide", "id": "market", "counts": {mode: mode for mode in MODES}},
    "utilities": {
        mode: {"time": f"time_{mode}", "cost": f"cost_{mode}"} | ({f"asc_{mode}": 1} if j else {})
        for j, mode in enumerate(MODES)
    },
    "instruments": {"endogenous": "cost_taxi", "columns": "fuel"},
}


def markets(count: int, seed: int) -> pd.DataFrame:
    """Simulate markets with a row each, whose taxi fare rises with the taxi's unobserved appeal."""
    rng = np.random.default_rng(seed)
    tastes = PRIORS[rng.integers(2, size=count)] + rng.normal(scale=0.2, size=(count, 4))
    time, cost = rng.uniform(0, 1.5, (count, 3)), rng.uniform(0, 3, (count, 3))
    fuel, appeal = rng.normal(size=(2, count))
    cost[:, 2] = 2 + 0.6 * fuel + 0.5 * appeal
    utility = tastes[:, :1] * time + tastes[:, 1:2] * cost
    utility[:, 1:] += tastes[:, 2:] + np.outer(appeal, [0, 0.5])
    columns = {"": rng.multinomial(TRIPS, softmax(utility, axis=1)), "time_": time, "cost_": cost}
    frame = {prefix + m: v[:, j] for prefix, v in columns.items() for j, m in enumerate(MODES)}
    return pd.DataFrame(frame | {"market": np.arange(count), "fuel": fuel})


def intervals(count: int, seed: int, replicates: int) -> pd.DataFrame:
    """Fit a sample and return its bootstrap intervals, with clusters ranked by bus constant."""
    study = STUDY | {"seed": seed, "estimate": {"clusters": 2, "bootstrap": replicates}}
    rows = Glam(study).fit(markets(count, seed)).bootstrap
    bus = rows.query("statistic == 'prior' and parameter == 'asc_bus'").set_index("cluster")
    rows["cluster"] = rows["cluster"].map(bus["estimate"].rank()).fillna(0)
    return rows.set_index(["statistic", "cluster", "parameter"]).sort_index()


if __name__ == "__main__":
    target = intervals(POPULATION, SAMPLES, 2)["estimate"]
    samples = (intervals(MARKETS, seed, 30) for seed in range(SAMPLES))
    covered = sum(target.between(rows["low"], rows["high"]) for rows in samples) / SAMPLES
    print(covered.groupby("statistic").agg(["mean", "min", "max"]).round(3))
    sys.exit(not covered.groupby("statistic").mean().between(0.92, 0.98).all())
