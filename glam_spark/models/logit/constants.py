"""The logit with a constant for each alternative and nothing else, as a yardstick of fit."""

from functools import partial

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.rounds import Steps, ask
from glam_spark.models.likelihood.newton import Box, Optimiser, Point, maximise
from glam_spark.models.logit.kernel import People

_PASSES = 100


def constants_likelihood() -> Steps[float]:
    """Find the greatest log-likelihood of the constants-only logit, on blocks of `People`.

    Where everyone has every alternative, that is the likelihood of the market shares. What nobody
    chose is taken as unavailable, which is the limit as its constant falls.
    """
    chosen, offered = yield from ask(_trips)
    used = chosen > 0
    start = np.log(chosen[used] / offered[used])
    if np.allclose(offered[used], chosen.sum(), rtol=1e-12, atol=0):
        return float(chosen[used] @ start)

    def objective(constants: Array) -> Steps[Point | None]:
        sums = yield from ask(partial(_sums, used, constants))
        information, expected = -sums[1:, 1:], sums[0, 1:]
        np.einsum("jj->j", information)[...] += expected
        value, gradient = chosen[used] @ constants - sums[0, 0], chosen[used] - expected
        return Point(constants, value, gradient, information, np.diag(chosen[used]))

    first = yield from objective(start)
    assert first
    optimiser, reach = Optimiser(first, _PASSES), np.full(len(start), 300.0)
    box = Box(-reach, reach).fixing(np.arange(len(start)) == chosen[used].argmax(), start)
    yield from maximise(objective, optimiser, box, np.sqrt(chosen.sum()))
    return float(optimiser.point.value)


def _weights(people: People) -> Array:
    return np.repeat(people.weight, np.diff(people.first))


def _trips(people: People) -> Array:
    """Count each alternative's trips, and those to which it was available."""
    weight = _weights(people)
    return np.array([people.counts @ weight, people.available @ (people.size * weight)])


def _sums(used: Array, constants: Array, people: People) -> Array:
    """Sum what the constants' likelihood needs, as one matrix.

    It has the log-sums at [0, 0], the shares in the rest of row 0, and their products from [1, 1]
    on.
    """
    odds, trips = (
        people.available[used] * np.exp(constants)[:, None],
        people.size * _weights(people),
    )
    total = odds.sum(axis=0)
    shares, sums = odds / total, np.zeros((len(odds) + 1,) * 2)
    sums[0, 0], sums[0, 1:], sums[1:, 1:] = (
        trips @ np.log(total),
        shares @ trips,
        shares * trips @ shares.T,
    )
    return sums
