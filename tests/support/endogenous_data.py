"""Markets whose taxi fare rises with the taxi's unobserved appeal, and a study of them."""

import numpy as np
import pandas as pd
from scipy.special import softmax

from glam_spark import Glam

MODES = ["car", "bus", "taxi", "walk"]
TRUTH = {"time": -1.0, "cost": -0.6, "asc_taxi": 0.5}
OFFSETS = np.array([[0.0, 0.0, 0.0], [2.0, -1.0, -3.0], [-2.0, 1.0, 3.0]])  # of each cluster
UTILITIES = {mode: {"time": f"time_{mode}", "cost": f"cost_{mode}"} for mode in MODES}
UTILITIES["taxi"]["asc_taxi"] = 1
COUNTS = {mode: f"n_{mode}" for mode in MODES}
AVAILABLE = {mode: f"has_{mode}" for mode in MODES}
FUEL = {"endogenous": "cost_taxi", "columns": "fuel"}


def simulate(size, seed=0, clusters=1, appeal=0.6, fuel=0.6, spread=0.1, offered=1.0):
    """Shares are exactly logit. `fuel` and `toll` move the fare, and `truth` is the cluster.

    The car is always available, and each other mode with the chance `offered`.
    """
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        rng.normal(size=(size, 6)), columns=["fuel", "toll", "noise", "appeal", "x", "y"]
    )
    frame = frame.assign(id=[f"m{i:05}" for i in range(size)], held=np.arange(size) % 5 == 0)
    frame["truth"] = rng.integers(clusters, size=size)
    tastes = [*TRUTH.values()] + OFFSETS[frame.truth] + rng.normal(0, spread, (size, 3))
    time, cost = rng.uniform(0, 1.5, (size, 4)), rng.uniform(0, 2, (size, 4))
    cost[:, 2] = 1 + 0.4 * time[:, 2] + fuel * frame.fuel + 0.2 * frame.toll + 0.6 * frame.appeal
    utility = tastes[:, :1] * time + tastes[:, 1:2] * cost
    utility[:, 2] += tastes[:, 2] + appeal * frame.appeal
    has = rng.random((size, 4)) < [1, offered, offered, offered]
    counts = 100 * softmax(np.where(has, utility, -np.inf), axis=1)
    columns = {"time": time, "cost": cost, "has": has.astype(int), "n": counts}
    return frame.assign(
        **{f"{k}_{mode}": v[:, j] for k, v in columns.items() for j, mode in enumerate(MODES)}
    )


def study(data=None, estimate=None, **sections):
    wide = {"layout": "wide", "id": "id", "counts": COUNTS, "available": AVAILABLE}
    return {
        "data": wide | (data or {}),
        "utilities": UTILITIES,
        "estimate": {"tolerance": 0.1} | (estimate or {}),
        "assign": {"features": ["x", "y"]},
    } | sections


def fit(frame, data=None, estimate=None, **sections):
    """The result, and the summary of its `estimate`."""
    result = Glam(study(data, estimate, **sections)).fit(frame)
    return result, result.summary()["estimate"]


def with_terms(**terms):
    """The utilities, with more terms for some alternatives."""
    return {mode: own | terms.get(mode, {}) for mode, own in UTILITIES.items()}


def warned(summary, text):
    return any(text in warning for warning in summary["warnings"])
