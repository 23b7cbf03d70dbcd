"""Travellers who choose among three modes, and a logit's answers written out by hand."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from glam_spark import Logit, ask

MODES, PEOPLE = ["car", "bus", "rail"], 1200
LONG = {"layout": "long", "id": "id", "alternative": "mode", "choice": "chosen"}
TOLL = {"alternative": "car", "column": "cost", "add": 2}


def travellers(seed=0):
    """A row for each traveller and mode. Nobody takes a bus of over 40 minutes."""
    rng = np.random.default_rng(seed)
    time, cost = rng.uniform(10, 60, (PEOPLE, 3)), rng.uniform(1, 8, (PEOPLE, 3))
    income = rng.uniform(20, 120, PEOPLE)
    utility = -0.05 * time - (0.2 + 0.3 * (income < 50))[:, None] * cost
    utility[time[:, 1] > 40, 1] = -np.inf
    chosen = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    rows = {"id": np.arange(PEOPLE).repeat(3), "mode": np.tile(MODES, PEOPLE)}
    rows |= {"time": time.ravel(), "cost": cost.ravel(), "income": income.repeat(3)}
    frame = pd.DataFrame(rows | {"chosen": (chosen[:, None] == np.arange(3)).ravel() * 1})
    return frame.assign(low=(frame.income < 50) * 1, km=frame.time / 2 + frame.cost)


def widened(frame):
    wide = frame.pivot(index=["id", "income", "low"], columns="mode", values=["time", "cost"])
    wide.columns = [f"{mode}_{name}" for name, mode in wide.columns]
    return wide.reset_index().assign(choice=frame.query("chosen == 1")["mode"].to_numpy())


def changed(frame, mode, **edits):
    """The frame with some columns replaced, by functions of it, in one mode's rows."""
    return frame.assign(
        **{n: frame[n].where(frame["mode"] != mode, f(frame)) for n, f in edits.items()}
    )


def by_mode(values):
    return np.asarray(values, float).reshape(-1, 3)


class Fitted:
    """A logit with generic `terms`, which pandas can also evaluate."""

    def __init__(self, frame, terms, data=(), **sections):
        self.frame, self.terms = frame, terms
        self.study = {"data": LONG | dict(data), "utilities": {"*": terms}, "logit": {}} | sections
        self.model = Logit(self.study).fit(frame)
        self.tastes = self.model.summary()["logit"]["parameters"]

    def ask(self, frame=None, **policy):
        study = self.study | {"policy": {"cost_parameter": "cost"} | policy}
        return ask(study, self.model, self.frame if frame is None else frame).summary()["policy"]

    def scenario(self, changes, **policy):
        found = self.ask(scenarios={"it": {"changes": changes}}, **policy)
        return found["scenarios"]["it"] | {"warnings": found["warnings"]}

    def utilities(self, frame):
        for name, recipe in self.study["data"].get("derive", {}).items():
            frame = frame.assign(**{name: frame.eval(recipe)})
        return by_mode(sum(self.tastes[k] * frame.eval(term) for k, term in self.terms.items()))

    def shares(self, frame):
        return softmax(self.utilities(frame), axis=1)

    def log_sums(self, frame):
        return logsumexp(self.utilities(frame), axis=1)
