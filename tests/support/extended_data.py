"""Simulated choices among four modes, and textbook nested and mixed logits written in NumPy."""

import numpy as np
import pandas as pd
from scipy import stats

from glam_spark import Logit

MODES = ["car", "taxi", "bus", "rail"]
TASTES = {"time": -1.0, "cost": -0.8, "asc_taxi": -0.5, "asc_bus": 0.3, "asc_rail": 0.4}
UTILITIES = {
    mode: {"time": f"{mode}_time", "cost": f"{mode}_cost"} | ({f"asc_{mode}": 1} if j else {})
    for j, mode in enumerate(MODES)
}
DATA = {"layout": "wide", "id": "case", "choice": "mode", "available": {"rail": "has_rail"}}
COUNTS = {"choice": None, "counts": {mode: mode for mode in MODES}}
PANEL = {"panel": "person"}
PREDICTED = [f"predicted_{mode}" for mode in MODES]
NESTS = {"road": ["car", "taxi"], "public": ["bus", "rail"]}
CROSSED = {"road": ["car", "taxi", "bus"], "public": ["bus", "rail"]}
STATED = {"stated": "sp == 1"}


class Truth:
    """A model by its section, as functions of the parameters under the product's names.

    Random tastes are integrated by Gaussian quadrature, and nests go one level deep.
    """

    def __init__(
        self, nests=None, scales=None, random=None, correlated=False, willingness_to_pay=None
    ):
        self.nests, self.scales, self.random = nests or {}, scales, random or {}
        self.correlated, self.paying = correlated, willingness_to_pay

    def quadrature(self):
        """Return standard nodes [dimension, node] and their weights."""
        nodes, weights = np.zeros((0, 1)), np.ones(1)
        for kind in self.random.values():
            count = 60 if len(self.random) == 1 else 24
            z, w = np.polynomial.hermite_e.hermegauss(count)
            if kind in ("uniform", "triangular"):
                z, w = np.polynomial.legendre.leggauss(count // 2)
                z, w = np.r_[z - 1, z + 1] / 2, np.r_[w, w]
                w = w * (1 - np.abs(z)) if kind == "triangular" else w
            nodes = np.vstack([nodes.repeat(count, axis=1), np.tile(z, len(weights))])
            weights = np.outer(weights, w / w.sum()).ravel()
        return nodes, weights

    def tastes(self, p, z):
        """Return each taste under the standard draws `z[dimension, ...]`."""
        found, z = {name: p[name] + 0 * z.sum(axis=0) for name in TASTES}, list(z)
        if self.correlated:
            rho = p["correlation_time_cost"]
            z[1] = rho * z[0] + np.sqrt(1 - rho**2) * z[1]
        for (name, kind), draw in zip(self.random.items(), z, strict=True):
            found[name] = found[name] + p[f"spread_{name}"] * draw
            if kind.endswith("lognormal"):
                found[name] = np.exp(found[name]) * (1 if kind == "lognormal" else -1)
        if self.paying:
            found["time"] = found["time"] * found["cost"]
        return found

    def choose(self, frame, p, tastes):
        """Return the shares [mode, case, node] and the log-sums, for tastes [case or 1, node]."""
        scale = np.where(frame.sp == 1, p["stated"] if self.scales else 1, 1)[:, None]
        y = {}
        for mode in MODES:
            utility = sum(tastes[k] * frame[[f"{mode}_{k}"]].to_numpy() for k in ("time", "cost"))
            y[mode] = np.exp(np.maximum(scale * (utility + tastes.get(f"asc_{mode}", 0)), -200))
        y["rail"] = y["rail"] * frame[["has_rail"]].to_numpy()
        odds = {m: y[m] * all(m not in some for some in self.nests.values()) for m in MODES}
        first = p.get("allocation_bus_road")
        for nest, members in self.nests.items():
            part = {} if first is None else {"bus": first if nest == "road" else 1 - first}
            powers = {m: (part.get(m, 1) * y[m]) ** (1 / p[nest]) for m in members}
            total = sum(powers.values())
            for m in members:
                odds[m] = odds[m] + powers[m] * total ** (p[nest] - 1)
        total = sum(odds.values())
        return np.array([odds[m] / total for m in MODES]), np.log(total) / scale

    def shares(self, frame, p):
        """Return them as [case, mode]."""
        nodes, weights = self.quadrature()
        return (self.choose(frame, p, self.tastes(p, nodes))[0] @ weights).T

    def by_node(self, frame, p, owner):
        """Return the likelihood of each owner's choices at each node, times the node's weight."""
        nodes, weights = self.quadrature()
        shares = self.choose(frame, p, self.tastes(p, nodes))[0]
        chosen = shares[frame["mode"].map(MODES.index), np.arange(len(frame))]
        return np.exp(pd.DataFrame(np.log(chosen)).groupby(frame[owner].to_numpy()).sum()) * weights

    def log_likelihoods(self, frame, p, owner="case"):
        return np.log(self.by_node(frame, p, owner).sum(axis=1)).to_numpy()

    def simulate(self, p, people=400, cases=5, trips=1, seed=0):
        rng, size = np.random.default_rng(seed), people * cases
        frame = pd.DataFrame({"case": np.arange(size), "person": np.arange(size) // cases})
        for mode in MODES:
            frame[[f"{mode}_time", f"{mode}_cost"]] = rng.uniform(0, 3, (size, 2))
        frame["has_rail"], frame["sp"] = 1 * (rng.uniform(size=(2, size)) < [[0.8], [0.5]])
        frame["w"], frame["town"] = 1 + frame.person % 3, frame.person % 2
        shapes = {"uniform": stats.uniform(-1, 2), "triangular": stats.triang(0.5, -1, 2)}
        z = [
            shapes.get(k, stats.norm).rvs(size=people, random_state=rng)
            for k in self.random.values()
        ]
        z = np.reshape(z, (len(z), people, 1)).repeat(cases, axis=1)
        shares = self.choose(frame, p, self.tastes(p, z))[0][:, :, 0].T
        frame[MODES] = counts = rng.multinomial(trips, shares)
        return frame.assign(mode=np.array(MODES)[counts.argmax(axis=1)])


def study(data=None, top=None, **logit):
    return {"data": DATA | (data or {}), "utilities": UTILITIES, "logit": logit} | (top or {})


def fit(frame, *arguments, **keywords):
    return Logit(study(*arguments, **keywords)).fit(frame)


def summary(frame, *arguments, **keywords):
    return fit(frame, *arguments, **keywords).summary()["logit"]


def reported(result, column="estimate"):
    rows = result.parameters
    return rows[rows.kind != "value_of_time"].set_index("name")[column].to_dict()


def one_row_a_trip(frame):
    """Spell a frame's counts out as single choices."""
    parts = [frame.loc[frame.index.repeat(frame[mode])].assign(mode=mode) for mode in MODES]
    rows = pd.concat(parts, ignore_index=True)
    return rows.assign(market=rows.case, case=rows.index)


# Each model's section, and the parameters that it has beyond or in place of the tastes.
SPREADS = {"spread_time": 0.8, "spread_cost": 0.5}
MODELS = {
    "nested": ({"nests": NESTS}, {"road": 0.5, "public": 0.7}),
    "crossed": ({"nests": CROSSED}, {"road": 0.4, "public": 0.3, "allocation_bus_road": 0.4}),
    "scaled": ({"scales": STATED, "nests": NESTS}, {"stated": 1.8, "road": 0.5, "public": 0.7}),
    "paying": ({"willingness_to_pay": {"cost": "cost", "parameters": "time"}}, {"time": 1.3}),
    "normal": ({"random": {"time": "normal"}}, {"spread_time": 0.8}),
    "bounded": (
        {"random": {"time": "uniform", "asc_bus": "triangular"}},
        {"spread_time": 1.2, "spread_asc_bus": 3},
    ),
    "correlated": (
        {"random": {"time": "normal", "cost": "negative_lognormal"}, "correlated": True},
        SPREADS | {"cost": -0.2, "correlation_time_cost": -0.5},
    ),
    "mixed paying": (
        {
            "random": {"time": "lognormal", "cost": "negative_lognormal"},
            "willingness_to_pay": {"cost": "cost", "parameters": "time"},
        },
        {"time": 0.2, "cost": -0.2, "spread_time": 0.5, "spread_cost": 0.4},
    ),
    "everything": (
        {"nests": NESTS, "scales": STATED, "random": {"time": "normal"}},
        {"road": 0.5, "public": 0.7, "stated": 1.5, "spread_time": 0.6},
    ),
}
