"""The likeliest tastes for a market's counts, within bounds, under an independent Gaussian prior.

It works in standard scores, z = (taste − prior mean) / prior spread, so that the Hessian is the
identity plus what the counts add, and a spread of zero fixes a taste.
"""

import math
from typing import NamedTuple

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.jit import inline, kernel
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior.counts import Counts

_STEPS, _HALVINGS = 200, 40
_SETTLED = 1e-5  # the Newton decrement, after which one more step is taken


class Prior(NamedTuple):
    mean: Array  # [parameter]
    spread: Array
    lower: Array  # bounds on z
    upper: Array


class Scratch(NamedTuple):
    shares: Array  # [alternative]
    vectors: Array  # [4, parameter]
    factor: Array  # [parameter, parameter]


@inline
def _value(d: Counts, prior: Prior, t: int, z: Array, shares: Array) -> float:
    """Return market t's log posterior at the standard scores z, and put its shares in `shares`."""
    top, value, trips, total = -math.inf, 0.0, 0.0, 0.0
    for j in range(len(shares)):
        utility = -math.inf
        if d.counts[t, j] >= 0:
            utility = 0.0
            for term in range(d.start[j], d.start[j + 1]):
                k = d.parameter[term]
                utility += d.values[t, term] * (prior.mean[k] + prior.spread[k] * z[k])
        shares[j], top = utility, max(top, utility)
    for j in range(len(shares)):
        if d.counts[t, j] > 0:
            value, trips = value + d.counts[t, j] * (shares[j] - top), trips + d.counts[t, j]
        shares[j] = math.exp(shares[j] - top)
        total += shares[j]
    for j in range(len(shares)):
        shares[j] /= total
    for k in range(len(z)):
        value -= z[k] * z[k] / 2
    return value - trips * math.log(total)


@inline
def _derivatives(d: Counts, prior: Prior, t: int, z: Array, trips: float, s: Scratch) -> None:
    """Put the gradient, the mean term and the lower triangle of minus the Hessian in `s`."""
    gradient, mean, hessian = s.vectors[0], s.vectors[1], s.factor
    for k in range(len(z)):
        gradient[k], mean[k] = -z[k], 0.0
    for j in range(len(s.shares)):
        if d.counts[t, j] >= 0:
            for term in range(d.start[j], d.start[j + 1]):
                k = d.parameter[term]
                x = d.values[t, term] * prior.spread[k]
                gradient[k] += (d.counts[t, j] - trips * s.shares[j]) * x
                mean[k] += s.shares[j] * x
    for k in range(len(z)):
        for other in range(k + 1):
            hessian[k, other] = -trips * mean[k] * mean[other]
        hessian[k, k] += 1
    for j in range(len(s.shares)):
        for term in range(d.start[j], d.start[j + 1]):
            k = d.parameter[term]
            x = trips * s.shares[j] * d.values[t, term] * prior.spread[k]
            for earlier in range(d.start[j], term + np.uint64(1)):
                other = d.parameter[earlier]
                hessian[max(k, other), min(k, other)] += (
                    x * d.values[t, earlier] * prior.spread[other]
                )


@inline
def _cholesky(a: Array) -> None:
    """Replace `a` by its Cholesky factor, with reciprocals on the diagonal.

    The matrix is I + A with A semidefinite, so only rounding can make a pivot less than 1.
    """
    for j in range(len(a)):  # by columns, whose entries do not wait for each other
        rest = a[j, j]
        for k in range(j):
            rest -= a[j, k] * a[j, k]
        pivot = a[j, j] = 1 / math.sqrt(max(rest, 1.0))
        for i in range(np.uint64(j + 1), np.uint64(len(a))):
            rest = a[i, j]
            for k in range(j):
                rest -= a[i, k] * a[j, k]
            a[i, j] = rest * pivot


@inline
def _solve(a: Array, b: Array) -> None:
    """Replace `b` by the solution of the system whose factor `_cholesky` left in `a`."""
    for i in range(len(b)):
        rest = b[i]
        for k in range(i):
            rest -= a[i, k] * b[k]
        b[i] = rest * a[i, i]
    for i in range(len(b) - 1, -1, -1):
        found = b[i] = b[i] * a[i, i]
        for k in range(i):
            b[k] -= a[i, k] * found


@inline
def _outward(prior: Prior, z: Array, k: int, slope: float) -> bool:
    if slope < 0:
        return bool(z[k] <= prior.lower[k] + 1e-9)
    return bool(slope > 0 and z[k] >= prior.upper[k] - 1e-9)


@inline
def _direction(d: Counts, prior: Prior, t: int, z: Array, trips: float, s: Scratch) -> float:
    """Put Newton's step in `s.vectors[2]`, and return its decrement.

    Tastes are held where the step or the gradient would take them out of bounds.
    """
    gradient, step, held = s.vectors[0], s.vectors[2], s.vectors[3]
    for k in range(len(z)):
        held[k] = 0.0
    largest, again = 0.0, True
    while again:
        _derivatives(d, prior, t, z, trips, s)
        for k in range(len(z)):
            if held[k] or _outward(prior, z, k, gradient[k]):
                gradient[k] = 0.0
                for other in range(len(z)):
                    s.factor[max(k, other), min(k, other)] = 0.0
            step[k] = gradient[k]
        _cholesky(s.factor)
        _solve(s.factor, step)
        decrement, again = 0.0, False
        for k in range(len(z)):
            decrement += step[k] * gradient[k]
            if not held[k] and _outward(prior, z, k, step[k]):
                held[k], again = 1.0, True
        largest = decrement if not decrement <= largest else largest  # NaN stays
    return largest


@inline
def _leap(d: Counts, prior: Prior, t: int, z: Array, trips: float, s: Scratch) -> float:
    """Move z from zero to a least-squares fit of the log shares, if better; return the value at z.

    With many trips that is close to the mode, which Newton's first steps would overshoot.
    """
    gradient, mean, trial = s.vectors[0], s.vectors[1], s.vectors[3]
    before, total = _value(d, prior, t, z, s.shares), 0.0
    for k in range(len(z)):
        trial[k] = 0.0
    for j in range(len(s.shares)):
        if s.shares[j] > 0:
            smoothed = (d.counts[t, j] + s.shares[j]) / (trips + 1)
            pull = trips * smoothed * math.log(smoothed / s.shares[j])
            s.shares[j] = smoothed
            total += pull
            for term in range(d.start[j], d.start[j + 1]):
                trial[d.parameter[term]] += pull * d.values[t, term]
    _derivatives(d, prior, t, z, trips, s)
    for k in range(len(z)):
        trial[k] = gradient[k] + trial[k] * prior.spread[k] - total * mean[k]
    _cholesky(s.factor)
    _solve(s.factor, trial)
    for k in range(len(z)):
        trial[k] = min(max(trial[k], prior.lower[k]), prior.upper[k])
    value = _value(d, prior, t, trial, s.shares)
    if not value > before:
        return _value(d, prior, t, z, s.shares)
    for k in range(len(z)):
        z[k] = trial[k]
    return value


@inline
def _climb(d: Counts, prior: Prior, t: int, z: Array, trips: float, s: Scratch) -> float:
    """Move z to the mode by projected Newton steps; return its value, or NaN if unsettled."""
    step, trial = s.vectors[2], s.vectors[3]
    value = _leap(d, prior, t, z, trips, s)
    for _ in range(_STEPS):
        decrement, noise = _direction(d, prior, t, z, trips, s), 1e-13 * abs(value)
        length = room = 1.0
        for k in range(len(z)):
            if step[k]:
                bound = prior.upper[k] if step[k] > 0 else prior.lower[k]
                room = min(room, (bound - z[k]) / step[k])
        settled = decrement <= _SETTLED + noise and room == 1
        for _ in range(_HALVINGS):
            for k in range(len(z)):
                trial[k] = min(max(z[k] + length * step[k], prior.lower[k]), prior.upper[k])
            found = _value(d, prior, t, trial, s.shares)
            if settled or found >= value - noise:
                break
            # Halving alone would near the first bound for ever without landing on it.
            length = max(length / 2, room) if length > room else length / 2
        value = found
        for k in range(len(z)):
            z[k] = trial[k]
        if settled:
            return value
    return math.nan


@kernel
def _modes(d: Counts, priors: Prior, s: Scratch, out: Array) -> None:
    """Put each market's mode, in standard scores, in `out`, which starts at zero.

    Every array of `priors` but the spread has a row for each market.
    """
    for t in range(len(d.counts)):
        prior = Prior(priors.mean[t], priors.spread, priors.lower[t], priors.upper[t])
        trips = 0.0
        for count in d.counts[t]:
            if count > 0:
                trips += count
        _climb(d, prior, t, out[t], trips, s)


def modes(data: Counts, means: Array, spread: Array, box: Box) -> Array:
    """Each market's mode [market, parameter], under priors whose `means` are within the bounds."""
    count, found = len(spread), np.zeros(means.shape)
    lower, upper = np.full(means.shape, -np.inf), np.full(means.shape, np.inf)
    np.divide(box.lower - means, spread, out=lower, where=spread > 0)
    np.divide(box.upper - means, spread, out=upper, where=spread > 0)
    scratch = Scratch(
        np.empty(data.counts.shape[1]), np.empty((4, count)), np.empty((count, count))
    )
    _modes(data, Prior(means.copy(), spread.copy(), lower, upper), scratch, found)
    return box.clip(means + spread * found)
