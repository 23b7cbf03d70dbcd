"""Simulated markets with known tastes, for the posterior and for spatial transfer."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import softmax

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


def transferring(method, transfer, **assign):
    data = STUDY["data"] | {"holdout": 0.2, "segment": "group"}
    given = {"data": data, "estimate": {"method": method}}
    return STUDY | given | {"assign": {"method": transfer} | (assign or PLACES)}


def accuracy(result):
    return result.summary()["assign"]["out_of_sample"]["accuracy"]
