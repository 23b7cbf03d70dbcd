"""Calling the kernel on a block."""

from dataclasses import dataclass

import numpy as np

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array
from glam_spark.models.logit.kernel import COMPLETE, TILE, Detail, People, Scratch, Totals, sweep

_NO_DETAIL = Detail(np.empty((0, 0)), np.empty((0, 0, 0)))


@dataclass(frozen=True)
class Fold:
    """One of `count` random folds of the decision-makers if `inside`, and else all the others."""

    number: int
    count: int
    inside: bool = False

    def of(self, people: People) -> People:
        within = (people.draw * self.count).astype(int) == self.number
        return people._replace(weight=people.weight * (within == self.inside))


@dataclass(frozen=True)
class Evaluation(Sums):
    """The kernel's `Totals`, and the sum of the decision-makers' weights."""

    value: Array
    gradient: Array
    curvature: Array
    missing: Array
    expected: Array
    spread: Array
    weight: float

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the choices, given the decision-makers' variables."""
        return float(self.value[0] - self.value[1])


def evaluate(
    entries: Array,
    level: int,
    conditional: bool,
    fold: Fold | None,
    people: People,
    detail: Detail = _NO_DETAIL,
) -> Evaluation:
    """Sum a block's log-likelihood, and its derivatives up to `level`, at `entries[class, :]`.

    A class's entries are its tastes and then its membership coefficients.
    """
    people = fold.of(people) if fold else people
    classes, width = entries.shape
    parameters, features = len(people.chosen), len(people.features)
    totals = Totals(
        np.zeros(2),
        np.zeros((classes, width)),
        np.zeros((classes, parameters, parameters)),
        np.zeros((classes * width,) * 2),
        np.zeros((classes, features)),
        np.zeros((classes * features,) * 2),
    )
    # Rows whose length is a power of two would compete for the same lines of the cache.
    tile = max(TILE, int((people.first[1:] - people.first[:-1]).max())) + 8
    scratch = Scratch(
        *(np.empty((classes, rows, tile)) for rows in (len(people.counts), parameters, width)),
        *(np.empty((rows, tile)) for rows in (classes, classes, 3)),
    )
    tastes, coefficients = entries[:, :parameters].copy(), entries[:, parameters:].copy()
    sweep(people, tastes, coefficients, level, conditional, totals, detail, scratch)
    return Evaluation(*totals, float(people.weight.sum()))


def by_person(entries: Array, people: People) -> Detail:
    """Each decision-maker's posterior membership, and scores in each class."""
    classes, count = len(entries), len(people.weight)
    detail = Detail(np.zeros((classes, count)), np.zeros((classes, len(people.chosen), count)))
    evaluate(entries, COMPLETE, False, None, people, detail)
    return detail


def one_class(tastes: Array, features: int = 1) -> Array:
    """Return a plain logit's tastes as the entries [1, entry] of a model with one class."""
    return np.concatenate([tastes, np.zeros(features)])[None]


def symmetric(upper: Array) -> Array:
    """Complete symmetric matrices from their upper triangles."""
    whole = upper + upper.swapaxes(-1, -2)
    np.einsum("...ii->...i", whole)[...] /= 2
    return whole
