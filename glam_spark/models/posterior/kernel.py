"""Each market's posterior mode under its multinomial counts, and the Laplace approximation there.

It works in standard scores, z = (taste − prior mean) / prior spread, so that the Hessian is the
identity plus what the counts add, and a spread of zero fixes a taste.
"""

import math
from typing import NamedTuple

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.jit import inline, kernel

_STEPS, _HALVINGS = 200, 40
_SETTLED = 1e-5  # the Newton decrement, after which one more step is taken


class Counts(NamedTuple):
    """A block of markets."""

    start: Array  # [alternative + 1], as in Design
    parameter: Array  # [term]
    values: Array  # [market, term]
    counts: Array  # [market, alternative], NaN where unavailable
    draw: Array  # [market]


class Prior(NamedTuple):
    mean: Array  # [parameter]
    spread: Array
    lower: Array  # bounds on z
    upper: Array


class Laplace(NamedTuple):
    evidence: Array  # [market]: the log marginal likelihood, less that of a perfect fit
    mode: Array  # [market, parameter], as z; it starts at zero
    covariance: Array  # [market, parameter, parameter], of z
    skew: Array  # [market, parameter]: the posterior mean less the mode, to first order


class Scratch(NamedTuple):
    shares: Array  # [alternative]
    vectors: Array  # [4, parameter]
    factor: Array  # [parameter, parameter]


@inline
def _value(d: Counts, prior: Prior, t: int, z: Array, shares: Array) -> float:
    """The log posterior, leaving the shares in `shares`."""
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
    """The gradient, the mean term, and the lower triangle of minus the Hessian."""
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
    """In place, with reciprocals on the diagonal. No pivot of I + A is under 1 but by rounding."""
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
    """In place, from the factor."""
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
def _invert(a: Array, out: Array) -> None:
    """From the factor, whose own inverse goes in its upper triangle."""
    size = np.uint64(len(a))  # unsigned, so that no index is checked for being negative
    for i in range(size):
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total -= a[i, k] * a[j, k]
            a[j, i] = total * a[i, i]
    for i in range(size):
        for j in range(i + np.uint64(1)):
            total = 0.0
            for k in range(i, size):
                total += a[i, k] * a[j, k]
            out[i, j] = out[j, i] = total


@inline
def _outward(prior: Prior, z: Array, k: int, slope: float) -> bool:
    if slope < 0:
        return bool(z[k] <= prior.lower[k] + 1e-9)
    return bool(slope > 0 and z[k] >= prior.upper[k] - 1e-9)


@inline
def _direction(d: Counts, prior: Prior, t: int, z: Array, trips: float, s: Scratch) -> float:
    """The Newton step, holding tastes that it or the slope takes out of bounds; its decrement."""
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
    """From zero to weighted least squares on the observed log shares, if better; the value there.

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
    """Projected Newton steps. Returns the value at the mode, or NaN if they did not settle."""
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


@inline
def _skew(
    d: Counts, prior: Prior, t: int, trips: float, s: Scratch, covariance: Array, out: Array
) -> None:
    """−Σ · ∇ ln det H / 2; that slope is trips · Σ_j p_j d_j (d_jᵀ Σ d_j), d = x − mean."""
    mean, pulled, slope, spread = s.vectors[1], s.vectors[2], s.vectors[3], 0.0
    for k in range(len(out)):
        pulled[k] = slope[k] = 0.0
        for other in range(len(out)):
            pulled[k] += covariance[k, other] * mean[other]
        spread += pulled[k] * mean[k]
    total = 0.0
    for j in range(len(s.shares)):
        weight = spread
        for term in range(d.start[j], d.start[j + 1]):
            k = d.parameter[term]
            along = -2 * pulled[k]
            for second in range(d.start[j], d.start[j + 1]):
                other = d.parameter[second]
                along += covariance[k, other] * d.values[t, second] * prior.spread[other]
            weight += along * d.values[t, term] * prior.spread[k]
        weight *= trips * s.shares[j]
        total += weight
        for term in range(d.start[j], d.start[j + 1]):
            slope[d.parameter[term]] += weight * d.values[t, term] * prior.spread[d.parameter[term]]
    for k in range(len(out)):
        out[k] = 0.0
        for other in range(len(out)):
            out[k] -= covariance[k, other] * (slope[other] - total * mean[other]) / 2


@kernel
def approximate(d: Counts, priors: Prior, s: Scratch, out: Laplace) -> None:
    """But for the spread, `priors` has a row for each market, or one for all."""
    for t in range(len(d.counts)):
        n = t % len(priors.mean)
        prior = Prior(priors.mean[n], priors.spread, priors.lower[n], priors.upper[n])
        trips, perfect, z, covariance = 0.0, 0.0, out.mode[t], out.covariance[t]
        for count in d.counts[t]:
            if count > 0:
                trips, perfect = trips + count, perfect + count * math.log(count)
        evidence = (
            _climb(d, prior, t, z, trips, s) - perfect + (trips * math.log(trips) if trips else 0)
        )
        _derivatives(d, prior, t, z, trips, s)
        _cholesky(s.factor)
        for k in range(len(z)):
            evidence += math.log(s.factor[k, k])
        _invert(s.factor, covariance)
        _skew(d, prior, t, trips, s, covariance, out.skew[t])
        out.evidence[t] = evidence
