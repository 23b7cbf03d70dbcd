"""Simulated travellers in latent classes, and their likelihood as the papers write it."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from scipy.special import softmax

from glam_spark import LatentClass

MODES = ["car", "bus", "rail"]
NAMES = ["time", "cost", "asc_bus", "asc_rail"]
TASTES = np.array([[-2.0, -0.5, -1.0, 0.5], [-0.5, -2.0, 1.0, -0.5], [-1.0, -1.0, -2.5, 3.0]])
INCOME, AGE = np.array([60, 45, 50]), np.array([45, 40, 30])
FEMALE, OWNER = np.array([0.35, 0.6, 0.5]), np.array([0.75, 0.4, 0.3])

SHARES = {"model": "shares"}
LOGIT = {"model": "logit", "variables": ["income", "female"]}
MIXTURE = {"model": "mixture", "continuous": ["income", "age"], "binary": ["female"]}
MAIN = {"shares": SHARES, "logit": LOGIT, "mixture": MIXTURE}
EVERY = {
    "shares": SHARES,
    "logit": LOGIT,
    **{c: MIXTURE | {"covariance": c} for c in ("full", "tied", "diagonal", "spherical")},
    "continuous": {"model": "mixture", "continuous": ["income"]},
    "binary": {"model": "mixture", "binary": ["female", "owner"]},
}


def simulate(people=200, cases=(2, 8), shares=(0.65, 0.35), trips=1, seed=0, tastes=TASTES):
    """A row for each case. `cases` is the range of the panels' lengths, or a list of them."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(*cases, people, endpoint=True) if isinstance(cases, tuple) else cases
    people = len(lengths)
    member, common = rng.choice(len(shares), people, p=shares), rng.normal(size=people)
    persons = {
        "person": np.arange(people),
        "member": member,
        "income": INCOME[member] + 10 * common,
        "age": AGE[member] + 4 * common + 8 * rng.normal(size=people),
        "female": (rng.random(people) < FEMALE[member]).astype(int),
        "owner": (rng.random(people) < OWNER[member]).astype(int),
        "w": rng.integers(1, 4, people),
    }
    frame = pd.DataFrame({key: np.repeat(values, lengths) for key, values in persons.items()})
    frame["case"], frame["has_rail"] = frame.index, (rng.random(len(frame)) < 0.8).astype(int)
    for mode in MODES:
        frame[f"time_{mode}"], frame[f"cost_{mode}"] = rng.uniform(0, 3, (2, len(frame)))
    x, closed = design(frame)
    chances = softmax(np.einsum("cjk,ck->cj", x, tastes[frame.member]) + closed, axis=1)
    frame[MODES] = rng.multinomial(rng.integers(1, trips + 1, len(frame)), chances)
    return frame


def design(frame):
    """Terms [case, mode, taste], and minus infinity where a mode is unavailable."""
    x = np.zeros((len(frame), 3, 4))
    for k, name in enumerate(NAMES[:2]):
        x[:, :, k] = frame[[f"{name}_{mode}" for mode in MODES]]
    x[:, 1, 2] = x[:, 2, 3] = 1
    return x, np.where(np.outer(frame.has_rail == 0, [0, 0, 1]), -np.inf, 0)


def study(membership=SHARES, data=None, top=None, **settings):
    """`data` adds to that section, and `top` to the study itself."""
    utilities = {mode: {"time": f"time_{mode}", "cost": f"cost_{mode}"} for mode in MODES}
    for mode in MODES[1:]:
        utilities[mode][f"asc_{mode}"] = 1
    columns = {"counts": {mode: mode for mode in MODES}, "available": {"rail": "has_rail == 1"}}
    return {
        "data": {"layout": "wide", "id": ["case"], "panel": "person"} | columns | (data or {}),
        "utilities": utilities,
        "latent_class": {"classes": 2, "starts": 4, "membership": membership} | settings,
    } | (top or {})


def fit(frame, *args, **settings):
    return LatentClass(study(*args, **settings)).fit(frame)


def summary(result):
    return result.summary()["latent_class"]


def reported(result, column="estimate"):
    """(class, kind, name): value."""
    return result.parameters.set_index(["class", "kind", "name"])[column].to_dict()


def central(function, x, steps):
    """Central differences, along a new last axis."""
    moves = np.diag(np.broadcast_to(steps, x.shape))
    return np.stack([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in moves], axis=-1)


class Truth:
    """The model of a frame, as functions of `theta`, which is keyed as `reported` is.

    Arrays run over classes first, and over people in the order of their numbers.
    """

    def __init__(self, frame, membership, classes=2, weighted=False, training=None):
        self.membership, self.classes = membership, range(classes)
        self.x, self.closed = design(frame)
        self.counts = frame[MODES].to_numpy(float)
        self.person = np.unique(frame.person, return_inverse=True)[1]
        self.people = frame.groupby("person").first()
        self.weight = self.people.w.to_numpy(float) if weighted else np.ones(len(self.people))
        self.continuous = membership.get("continuous", [])
        self.columns = {name: column.to_numpy() for name, column in self.people.items()}
        self.z = self.people[self.continuous].to_numpy(float)
        self.centre = np.average(self.z, axis=0, weights=self.weight)
        self.scale = np.sqrt(np.average((self.z - self.centre) ** 2, axis=0, weights=self.weight))
        standard = training or self
        self.z = (self.z - standard.centre) / standard.scale

    def log_shares(self, theta):
        """[class, case, mode]."""
        tastes = np.array([[theta[s, "taste", name] for name in NAMES] for s in self.classes])
        v = (self.x @ tastes.T).transpose(2, 0, 1) + self.closed
        v -= v.max(axis=2, keepdims=True)
        return v - np.log(np.exp(v).sum(axis=2, keepdims=True))

    def choices(self, theta):
        by_case = (np.where(self.counts > 0, self.log_shares(theta), 0) * self.counts).sum(axis=2)
        return np.array([np.bincount(self.person, row) for row in by_case])

    def covariance(self, theta, s):
        matrix = np.zeros((len(self.continuous),) * 2)
        for (i, a), (j, b) in combinations_with_replacement(enumerate(self.continuous), 2):
            key = (s, "variance", a) if i == j else (s, "covariance", f"{a}, {b}")
            matrix[i, j] = matrix[j, i] = theta.get(key, 0)
        return matrix

    def log_odds(self, theta):
        """Bhat's Eq. 2, or the logarithm of Sfeir's share times density (Eqs. 11-14)."""
        odds = np.zeros((len(self.classes), len(self.weight)))
        for s in self.classes:
            if self.membership["model"] == "logit":
                odds[s] += theta[s, "constant", "constant"]
                for name in self.membership["variables"]:
                    odds[s] += theta[s, "slope", name] * self.columns[name]
                continue
            odds[s] += np.log(theta[s, "share", "share"])
            for name in self.membership.get("binary", []):
                chance = theta[s, "probability", name]
                odds[s] += np.log(np.where(self.columns[name], chance, 1 - chance))
            if self.continuous:
                gap = self.z - [theta[s, "mean", name] for name in self.continuous]
                matrix = self.covariance(theta, s)
                odds[s] -= (gap @ np.linalg.inv(matrix) * gap).sum(axis=1) / 2
                odds[s] -= np.log(np.linalg.det(2 * np.pi * matrix)) / 2
        return odds

    def by_person(self, theta, joint=None):
        """Bhat's Eq. 8 and Sfeir's Eq. 28, or Sfeir's joint Eq. 16. By default, the maximised."""
        odds = self.log_odds(theta)
        joint = self.membership["model"] == "mixture" if joint is None else joint
        both = np.logaddexp.reduce(odds + self.choices(theta))
        return both if joint else both - np.logaddexp.reduce(odds)

    def total(self, theta, joint=None):
        return self.weight @ self.by_person(theta, joint)

    def prior(self, theta):
        return softmax(self.log_odds(theta), axis=0)

    def posterior(self, theta):
        return softmax(self.log_odds(theta) + self.choices(theta), axis=0)

    def demand(self, theta):
        """Each class's part of the predicted shares: [class, case, mode]."""
        return self.prior(theta)[:, self.person, None] * np.exp(self.log_shares(theta))
