"""Markets for the tests of `policy`, and its answers written out without the package."""

import json

import compare_data
import numpy as np
import pandas as pd
from compare_data import ASSIGN, MODES, TASTES, UTILITIES, columns, utility
from scipy.special import logsumexp, softmax

from glam_spark import ask

FARE = {"alternative": "bus", "column": "bus_cost"}
DEARER = {"changes": FARE | {"add": 0.5}}
DISCOUNT = FARE | {"rate": 0.4, "zones": "zone", "budget": 100}
BOUNDS = {"time": {"max": 0}, "cost": {"max": -0.05}}


def simulate(markets=120, seed=0, **settings):
    frame = compare_data.simulate(markets, seed, **settings)
    who = np.where(frame.x < 0.4, "poor", "rich")
    return frame.assign(who=who, zone=frame.id % 7, bus_cost=frame.bus_cost.abs() + 0.1)


def study(data=(), **sections):
    """A section given as None is left out."""
    given = {
        "data": compare_data.study(data=data)["data"],
        "utilities": UTILITIES,
        "bounds": BOUNDS,
        "estimate": {"tolerance": 0.1},
        "assign": ASSIGN,
    } | sections
    given["data"] = {key: value for key, value in given["data"].items() if value is not None}
    return {key: value for key, value in given.items() if value is not None}


class Asker:
    """A fitted model with its study and data. Calling it asks the questions."""

    def __init__(self, kind, given, frame, **policy):
        self.given, self.frame, self.policy = given, frame, {"cost_parameter": "cost"} | policy
        self.model = kind(given).fit(frame) if isinstance(kind, type) else kind(given, frame)

    def __call__(self, frame=None, new=None, **questions):
        given = self.given | {"policy": self.policy | questions}
        result = ask(given, self.model, self.frame if frame is None else frame, new=new)
        json.dumps(result.summary(), allow_nan=False)
        return result

    def summary(self, *frames, **questions):
        return self(*frames, **questions).summary()["policy"]

    def scenario(self, scenario, **questions):
        return self.summary(scenarios={"it": scenario}, **questions)["scenarios"]["it"]

    @property
    def tastes(self):
        """GLAM's, by parameter: [market, 1] in the frame's order."""
        held = [self.model.assignments] if "assign" in self.model.summary() else []
        return tastes_of(pd.concat([self.model.tastes, *held]), self.frame)


def in_order(table, frame):
    return table.set_index("market").reindex(frame.id.astype(str))


def tastes_of(table, frame):
    return {name: in_order(table, frame)[[f"taste_{name}"]].to_numpy() for name in TASTES}


def shares(frame, tastes):
    return softmax(utility(frame, tastes), axis=1)


def trips(frame, tastes):
    return shares(frame, tastes) * frame[["size"]].to_numpy()


def surplus(frame, tastes):
    """For each trip."""
    return logsumexp(utility(frame, tastes), axis=1) / -np.ravel(tastes["cost"])


def by_mode(values):
    return dict(zip(MODES, values, strict=True))


def outlook(frame, edited, tastes):
    """A scenario's answers, where it turns `frame` into `edited`."""
    before, after, size = trips(frame, tastes), trips(edited, tastes), frame["size"].to_numpy()
    paid, asked = columns(frame, "cost"), columns(edited, "cost")
    gain = surplus(edited, tastes) - surplus(frame, tastes)
    return {
        "trips_before": by_mode(before.sum(axis=0)),
        "trips_after": by_mode(after.sum(axis=0)),
        "shares_before": by_mode(before.sum(axis=0) / size.sum()),
        "shares_after": by_mode(after.sum(axis=0) / size.sum()),
        "revenue_before": by_mode((before * paid).sum(axis=0)),
        "revenue_after": by_mode((after * asked).sum(axis=0)),
        "charges": by_mode((after * (asked - paid)).sum(axis=0)),
        "surplus_change": gain @ size,
        "surplus_change_per_trip": gain @ size / size.sum(),
        "gaining_trips": (gain > 1e-9) @ size,
        "losing_trips": (gain < -1e-9) @ size,
    }


def warns(summary, text):
    return any(text in warning for warning in summary["warnings"])
