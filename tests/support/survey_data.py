"""A small survey of three modes, in the long layout and the wide."""

import warnings

import numpy as np
import pandas as pd

from glam_spark import Logit

N, MODES = 900, ["car", "bus", "rail"]
_rng = np.random.default_rng(0)
TIME, COST = _rng.uniform(10, 60, (N, 3)).round(1), _rng.uniform(1, 8, (N, 3)).round(2)
NOISE = _rng.gumbel(size=(N, 3))
LONG = {"layout": "long", "id": "id", "alternative": "mode", "choice": "chosen"}
WIDE = {"layout": "wide", "choice": "mode"}
GENERIC = {"*": {"time": "time", "cost": "cost"}}
BY_MODE = {mode: {"time": f"time_{mode}", "cost": f"cost_{mode}"} for mode in MODES}


def choices(extra=0):
    return (-0.05 * TIME - 0.3 * COST + extra + NOISE).argmax(axis=1)


def long(extra=0, **by_case):
    frame = pd.DataFrame(
        {
            "id": np.arange(N).repeat(3),
            "mode": np.tile(MODES, N),
            "time": TIME.ravel(),
            "cost": COST.ravel(),
            "chosen": (choices(extra)[:, None] == np.arange(3)).ravel().astype(int),
        }
    )
    return frame.join(pd.DataFrame(by_case, index=range(N)), on="id")


def wide(extra=0, **by_case):
    columns = {
        f"{name}_{mode}": values[:, j]
        for j, mode in enumerate(MODES)
        for name, values in (("time", TIME), ("cost", COST))
    }
    return pd.DataFrame(columns | {"mode": np.take(MODES, choices(extra)), **by_case})


def fit(frame, data=LONG, utilities=GENERIC, joins=None, **sections):
    return Logit({"data": data, "utilities": utilities, **sections}).fit(frame, joins=joins)


def facts(result):
    return result.summary()["logit"]


def tastes(*arguments, **sections):
    return facts(fit(*arguments, **sections))["parameters"]


def quietly(function, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return function(*arguments)
