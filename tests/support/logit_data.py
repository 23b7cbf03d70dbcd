"""Simulated mode choices, and a plain NumPy logit that shares no code with the package."""

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from glam_spark import Logit

MODES = ["car", "bus", "walk"]
NAMES = ["time", "cost", "asc_bus", "asc_walk"]
TASTES = np.array([-1.0, -0.6, -0.4, 0.5])
UTILITIES = {
    "car": {"time": "car_time", "cost": "car_cost"},
    "bus": {"time": "bus_time", "cost": "bus_cost", "asc_bus": 1},
    "walk": {"time": "walk_time", "cost": "walk_cost", "asc_walk": 1},
}
DATA = {
    "layout": "wide",
    "id": "case",
    "choice": "mode",
    "available": {mode: f"{mode}_ok == 1" for mode in MODES},
}
COUNTS = {"choice": None, "counts": {mode: mode for mode in MODES}}
LONG = {"layout": "long", "alternative": "alt", "choice": "chosen", "available": {}}
LONG_UTILITIES = {
    "*": {"time": "time", "cost": "cost"},
    "bus": {"asc_bus": 1},
    "walk": {"asc_walk": 1},
}


def simulate(cases=600, seed=0, trips=1):
    """Each case lacks at most one mode. A column for each mode has its count."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"case": np.arange(cases), "person": rng.integers(cases // 4, size=cases)})
    lacking = rng.integers(6, size=cases)
    for j, mode in enumerate(MODES):
        frame[[f"{mode}_time", f"{mode}_cost"]] = rng.uniform(0, 3, (cases, 2))
        frame[f"{mode}_ok"] = (lacking != j).astype(int)
    frame[MODES] = counts = rng.multinomial(trips, shares(frame, TASTES))
    return frame.assign(
        mode=np.array(MODES)[counts.argmax(axis=1)],
        w=rng.integers(1, 5, cases),
        region=np.array(["east", "north", "west"])[frame.person % 3],
    )


def choosing(frame, modes):
    """The frame with other choices."""
    frame = frame.assign(mode=modes)
    return frame.assign(**{mode: (frame["mode"] == mode).astype(int) for mode in MODES})


def lengthen(frame):
    """A row for each available mode."""
    parts = [
        frame.assign(alt=m, time=frame[f"{m}_time"], cost=frame[f"{m}_cost"], chosen=frame[m])
        for m in MODES
    ]
    rows = pd.concat(part[part[f"{m}_ok"] == 1] for m, part in zip(MODES, parts, strict=True))
    return rows[["case", "person", "region", "w", "alt", "time", "cost", "chosen"]]


def study(data=None, utilities=UTILITIES, bounds=None, **logit):
    data = DATA | (data or {})
    return {"data": data, "utilities": utilities, "bounds": bounds or {}, "logit": logit}


def fit(frame, *arguments, **keywords):
    return Logit(study(*arguments, **keywords)).fit(frame)


def summary(frame, *arguments, **keywords):
    return fit(frame, *arguments, **keywords).summary()["logit"]


def terms(frame):
    """[case, mode, parameter]."""
    x = np.zeros((len(frame), 3, 4))
    for k, name in enumerate(NAMES[:2]):
        x[:, :, k] = frame[[f"{mode}_{name}" for mode in MODES]]
    x[:, 1, 2] = x[:, 2, 3] = 1
    return x


def offered(frame):
    return frame[[f"{mode}_ok" for mode in MODES]].to_numpy() == 1


def shares(frame, tastes):
    return np.exp(log_softmax(np.where(offered(frame), terms(frame) @ tastes, -np.inf), axis=1))


class Reference:
    """The textbook likelihood, and its maximum with the `fixed` parameters held."""

    def __init__(self, frame, weight=1, **fixed):
        self.x, self.offered = terms(frame), offered(frame)
        self.weight = np.broadcast_to(np.asarray(weight, float), len(frame))
        self.counts = frame[MODES].to_numpy() * self.weight[:, None]
        self.free = np.array([name not in fixed for name in NAMES])
        self.tastes = np.array([fixed.get(name, 0.0) for name in NAMES], float)
        for _ in range(12 * self.free.any()):
            self.tastes[self.free] += self.covariance() @ self.gradient(self.tastes)[self.free]
        assert np.allclose(self.gradient(self.tastes)[self.free], 0, atol=1e-7)
        self.maximum, self.null = self.value(self.tastes), self.value(np.zeros(4))

    def log_shares(self, tastes):
        return log_softmax(np.where(self.offered, self.x @ tastes, -np.inf), axis=1)

    def value(self, tastes):
        return self.counts[self.offered] @ self.log_shares(tastes)[self.offered]

    def scores(self, tastes):
        """[case, mode, parameter]: the gradient, were that mode chosen once."""
        return self.x - np.einsum("cj,cjk->ck", np.exp(self.log_shares(tastes)), self.x)[:, None]

    def gradient(self, tastes):
        return np.einsum("cj,cjk->k", self.counts, self.scores(tastes))

    def covariance(self, kind="standard", groups=None):
        """Of the free parameters. The Hessian is by finite differences."""
        steps = 1e-5 * np.eye(4)[self.free]
        slopes = [self.gradient(self.tastes - h) - self.gradient(self.tastes + h) for h in steps]
        bread = np.linalg.inv(np.array(slopes)[:, self.free] / 2e-5)
        if kind == "standard":
            return bread
        scores = self.scores(self.tastes)[:, :, self.free]
        if kind == "robust":
            meat = np.einsum("cj,cjk,cjl->kl", self.counts * self.weight[:, None], scores, scores)
        else:
            by_case = pd.DataFrame(np.einsum("cj,cjk->ck", self.counts, scores))
            sums = by_case.groupby(np.asarray(groups)).sum().to_numpy()
            meat = sums.T @ sums
        return bread @ meat @ bread

    def parameters(self):
        return dict(zip(NAMES, self.tastes, strict=True))

    def errors(self, *arguments):
        found = iter(np.sqrt(np.diag(self.covariance(*arguments))))
        return {n: next(found) if free else None for n, free in zip(NAMES, self.free, strict=True)}
