"""Each market's Gaussian variational posterior, under multinomial counts and a Gaussian prior.

Counts speak only of differences of utility. Those are orthogonalised under the prior, which leaves
as many coordinates as there are differences or parameters, whichever is fewer. In them the prior is
standard normal, and the posterior has the precision I + E[−∇²f] and the mean E[∇f], where f is the
log-likelihood and expectations are under that same posterior (Opper and Archambeau, 2009).
"""

import math
from typing import NamedTuple

from glam_spark.engine.cases import Array
from glam_spark.engine.jit import inline, kernel, reordered
from glam_spark.models.posterior.counts import Counts
from glam_spark.models.vectorised import dot, vector_exp, vector_log

_STEPS, _SWEEPS = 100, 200
_SETTLED = 1e-6  # the squared length of an update, in standard deviations of the posterior
_DEPENDENT = 1e-11  # a direction with less of its variance left lies in the span of the others
_SLACK = 0.1  # by how much the points' error may lower the bound in a sound step


class Basis(NamedTuple):
    """Directions of taste that are orthonormal under a covariance. The last row is for scratch."""

    weights: Array  # [direction, parameter]: a coordinate is weights · (tastes − mean)
    moves: Array  # `weights` times the covariance: how tastes move with a coordinate
    loadings: Array  # [offer, direction]: how an offer's utility moves with a coordinate


class Scratch(NamedTuple):
    """The working arrays for one market. An offer is an alternative that is available in it."""

    counts: Array  # [offer]
    base: Array  # [offer]: the utility at the prior's mean, less that of the first
    shares: Array  # [offer]: their mean over the points
    odds: Array  # [offer, point]
    centres: Array  # [direction, point]: the loadings, averaged with the shares at a point
    lines: Array  # [2, point]
    mean: Array  # [direction]
    gradient: Array  # [direction]
    information: Array  # [direction, direction]: the precision less I, in the lower triangle
    target: Array  # [direction, direction]: the information that the current posterior expects
    root: Array  # [direction, direction]: the Cholesky factor of the posterior's covariance
    work: Array  # [direction, parameter]
    last: Array  # [5, direction]: the last mean, update and diagonal of `root`, and room for work
    last_information: Array


class Evidence(NamedTuple):
    """What each market's counts add to a prior, from which its posterior follows.

    With Σ the prior's covariance, the posterior has the mean (prior mean + Σ·pull) and the
    covariance Σ − Σ·explained·Σ.
    """

    bound: Array  # [market]: on the log marginal likelihood, less that of a perfect fit
    pull: Array  # [market, parameter]: also the bound's gradient in the prior's mean
    explained: Array  # [market, parameter, parameter]


@reordered
def _add(out: Array, multiple: float, values: Array, n: int) -> None:
    for i in range(n):
        out[i] += multiple * values[i]


@inline
def _fill(out: Array, value: float, n: int) -> None:
    for i in range(n):
        out[i] = value


@inline
def _extend(b: Basis, rank: int, loadings: Array) -> int:
    """Orthogonalise row `rank` against those before it, by Gram-Schmidt; return the new rank."""
    weights, moves, count = b.weights[rank], b.moves[rank], b.weights.shape[1]
    whole = dot(weights, moves, count)
    for e in range(rank):
        along = loadings[e] = dot(weights, b.moves[e], count)
        _add(weights, -along, b.weights[e], count)
        _add(moves, -along, b.moves[e], count)
    rest = dot(weights, moves, count)
    if rank == count or not rest > _DEPENDENT * abs(whole):
        return rank
    length = loadings[rank] = math.sqrt(rest)
    for k in range(count):
        weights[k] *= 1 / length
        moves[k] *= 1 / length
    return rank + 1


@inline
def _span(d: Counts, t: int, covariance: Array, b: Basis) -> int:
    """Span a market's differences of utility from its first offer; return their rank."""
    count, rank, first, offer = len(covariance), 0, -1, 0
    for j in range(d.counts.shape[1]):
        if not d.counts[t, j] >= 0:
            continue
        _fill(b.loadings[offer], 0.0, b.loadings.shape[1])
        if first < 0:
            first = j
        else:
            weights, moves = b.weights[rank], b.moves[rank]
            _fill(weights, 0.0, count)
            _fill(moves, 0.0, count)
            for term in range(d.start[j], d.start[j + 1]):
                weights[d.parameter[term]] = d.values[t, term]
            for term in range(d.start[first], d.start[first + 1]):
                weights[d.parameter[term]] -= d.values[t, term]
            for k in range(count):
                if weights[k]:
                    _add(moves, weights[k], covariance[k], count)
            rank = _extend(b, rank, b.loadings[offer])
        offer += 1
    return rank


@inline
def _gather(d: Counts, t: int, mean: Array, s: Scratch) -> int:
    """Copy out the offers' counts and utilities; return how many there are."""
    offers, first = 0, 0.0
    for j in range(d.counts.shape[1]):
        if d.counts[t, j] >= 0:
            utility = 0.0
            for term in range(d.start[j], d.start[j + 1]):
                utility += d.values[t, term] * mean[d.parameter[term]]
            if not offers:
                first = utility
            s.counts[offers], s.base[offers] = d.counts[t, j], utility - first
            offers += 1
    return offers


@inline
def _factor(s: Scratch, rank: int) -> None:
    """Find `root` from I + information = LᵀL, with L lower triangular, as the inverse of L."""
    lower, root = s.work, s.root
    for j in range(rank - 1, -1, -1):
        for i in range(j, -1, -1):
            rest = s.information[j, i]
            for k in range(j + 1, rank):
                rest -= lower[k, j] * lower[k, i]
            if i == j:  # no pivot is under 1 but by rounding
                root[j, j] = 1 / math.sqrt(1 + max(rest, 0.0))
            else:
                lower[j, i] = rest * root[j, j]
    for i in range(rank):
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total -= lower[i, k] * root[k, j]
            root[i, j] = total * root[i, i]


@inline
def _solve(s: Scratch, rank: int, whitened: Array, step: Array) -> None:
    """Put Newton's step for `s.gradient` in `step`, and in posterior deviations in `whitened`."""
    for e in range(rank):
        total = 0.0
        for f in range(e, rank):
            total += s.root[f, e] * s.gradient[f]
        whitened[e] = total
    for e in range(rank):
        total = 0.0
        for f in range(e + 1):
            total += s.root[e, f] * whitened[f]
        step[e] = total


@inline
def _curvature(b: Basis, s: Scratch, offers: int, rank: int, trips: float, points: int) -> None:
    """Set `target` to the expected information, from `shares` and `centres`."""
    for e in range(rank):
        for f in range(e + 1):
            total = -dot(s.centres[e], s.centres[f], points) / points
            for j in range(e + 1, offers):
                total += s.shares[j] * b.loadings[j, e] * b.loadings[j, f]
            s.target[e, f] = trips * total


@inline
def _start(b: Basis, s: Scratch, offers: int, rank: int, trips: float) -> None:
    """Start from weighted least squares on the log shares, smoothed by one trip of the prior's."""
    top, total, level = -math.inf, 0.0, 0.0
    for j in range(offers):
        top = max(top, s.base[j])
    for j in range(offers):
        s.shares[j] = math.exp(s.base[j] - top)
        total += s.shares[j]
    for e in range(rank):
        s.centres[e, 0] = s.gradient[e] = 0.0
    for j in range(offers):
        share = s.shares[j] = (s.counts[j] + s.shares[j] / total) / (trips + 1)
        pull = trips * share * (math.log(share) - s.base[j]) if share > 0 else 0.0
        level += pull
        for e in range(rank):
            s.centres[e, 0] += share * b.loadings[j, e]
            s.gradient[e] += pull * b.loadings[j, e]
    _curvature(b, s, offers, rank, trips, 1)
    for e in range(rank):
        s.gradient[e] -= level * s.centres[e, 0]
        for f in range(e + 1):
            s.information[e, f] = s.target[e, f]
    _factor(s, rank)
    _solve(s, rank, s.last[4], s.mean)


@reordered
def _expect(b: Basis, s: Scratch, offers: int, rank: int, trips: float, points: Array) -> float:
    """Return the bound at the current posterior, and set `s.gradient` and `s.target` there."""
    n, top, total, value = points.shape[1], s.lines[0], s.lines[1], 0.0
    for i in range(n):
        top[i], total[i] = -1e300, 0.0
    for j in range(offers):
        odds, loadings, width = s.odds[j], b.loadings[j], min(j, rank)
        utility = s.base[j]
        for e in range(width):
            utility += loadings[e] * s.mean[e]
        value += s.counts[j] * utility
        _fill(odds, utility, n)
        for e in range(width):
            spread = 0.0
            for f in range(e, width):
                spread += loadings[f] * s.root[f, e]
            _add(odds, spread, points[e], n)
        for i in range(n):
            top[i] = max(top[i], odds[i])
    for j in range(offers):
        odds = s.odds[j]
        for i in range(n):
            odds[i] = vector_exp(odds[i] - top[i])
            total[i] += odds[i]
    log_sums = 0.0
    for i in range(n):
        log_sums += top[i] + vector_log(total[i])
        total[i] = 1 / total[i]
    value -= trips * log_sums / n
    for e in range(rank):
        _fill(s.centres[e], 0.0, n)
        s.gradient[e], squares = -s.mean[e], s.mean[e] ** 2
        for f in range(e + 1):
            squares += s.root[e, f] ** 2
        value += vector_log(s.root[e, e]) + (1 - squares) / 2
    for j in range(offers):
        odds, share = s.odds[j], 0.0
        for i in range(n):
            odds[i] *= total[i]
            share += odds[i]
        s.shares[j] = share / n
        for e in range(min(j, rank)):
            _add(s.centres[e], b.loadings[j, e], odds, n)
            s.gradient[e] += (s.counts[j] - trips * s.shares[j]) * b.loadings[j, e]
    _curvature(b, s, offers, rank, trips, n)
    return value


@inline
def _settle(
    b: Basis, s: Scratch, offers: int, rank: int, trips: float, points: Array, least: float
) -> float:
    """Take natural-gradient steps, shortened where they swing back; return the bound.

    It stops early once the bound clearly cannot reach `least`.
    """
    last_mean, last_update, last_diagonal = s.last[0], s.last[1], s.last[2]
    update, step = s.last[3], s.last[4]
    best, length, last_size = -math.inf, 1.0, 0.0
    for _ in range(_STEPS):
        value = _expect(b, s, offers, rank, trips, points)
        if value < best - _SLACK:  # it overshot, so go half of the way back
            length, last_size = length / 2, 0.0
            for e in range(rank):
                s.mean[e] = (s.mean[e] + last_mean[e]) / 2
                for f in range(e + 1):
                    s.information[e, f] = (s.information[e, f] + s.last_information[e, f]) / 2
            _factor(s, rank)
            continue
        best = value
        for e in range(rank):
            last_mean[e], last_diagonal[e] = s.mean[e], s.root[e, e]
            for f in range(e + 1):
                s.last_information[e, f] = s.information[e, f]
                s.information[e, f] += length * (s.target[e, f] - s.information[e, f])
        _factor(s, rank)
        _solve(s, rank, update, step)
        size, along, widening = 0.0, 0.0, 0.0
        for e in range(rank):
            s.mean[e] += length * step[e]
            size += update[e] ** 2
            along += update[e] * last_update[e]
            last_update[e] = update[e]
            widening += ((s.root[e, e] / last_diagonal[e] - 1) / length) ** 2
        change = size + 2 * widening
        if not change > _SETTLED or value + 10 * change < least:
            break
        if last_size > 0:  # Aitken's estimate of the length that would not swing back
            length = min(length / (1 - min(max(along / last_size, -1.0), 0.5)), 1.0)
        last_size = size
    return best


@inline
def _report(b: Basis, s: Scratch, rank: int, pull: Array, explained: Array) -> None:
    count = len(pull)
    for e in range(rank):
        _add(pull, s.mean[e], b.weights[e], count)
        row = s.work[0]
        for k in range(count):
            row[k] = b.weights[e, k]
        for f in range(rank):
            covariance = 0.0
            for g in range(min(e, f) + 1):
                covariance += s.root[e, g] * s.root[f, g]
            _add(row, -covariance, b.weights[f], count)
        for k in range(count):
            if b.weights[e, k]:
                _add(explained[k], b.weights[e, k], row, count)


@kernel
def approximate(
    d: Counts,
    mean: Array,
    covariance: Array,
    points: Array,
    least: Array,
    b: Basis,
    s: Scratch,
    out: Evidence,
) -> None:
    """Find each market's variational posterior under one prior, and add it to a zeroed `out`.

    A bound that is far under `least[market]` is found only roughly.
    """
    for t in range(len(d.counts)):
        offers, rank, trips, perfect = _gather(d, t, mean, s), _span(d, t, covariance, b), 0.0, 0.0
        for j in range(offers):
            if s.counts[j] > 0:
                trips, perfect = trips + s.counts[j], perfect + s.counts[j] * math.log(s.counts[j])
        if trips > 0:
            perfect -= trips * math.log(trips)
            _start(b, s, offers, rank, trips)
            out.bound[t] = _settle(b, s, offers, rank, trips, points, least[t] + perfect) - perfect
            _report(b, s, rank, out.pull[t], out.explained[t])


@kernel
def factorise(d: Counts, covariances: Array, b: Basis, out: Array) -> None:
    """Fill each market's `out[parameter, direction]`, at first zero, with a covariance's root.

    Its first directions span the utilities as `approximate` does, so that forecasts are averaged
    over the same points as the fit was.
    """
    count = covariances.shape[1]
    for t in range(len(d.counts)):
        rank = _span(d, t, covariances[t], b)
        for k in range(count):
            for other in range(count):
                b.weights[rank, other] = 1.0 if other == k else 0.0
                b.moves[rank, other] = covariances[t, k, other]
            rank = _extend(b, rank, b.loadings[0])
        for e in range(rank):
            for k in range(count):
                out[t, k, e] = b.moves[e, k]


@kernel
def confine(tastes: Array, covariances: Array, lower: Array, upper: Array, forces: Array) -> None:
    """Move `tastes[market, parameter, draw]` to their likeliest points within the bounds.

    Other tastes make up for the one that moves, so utilities that the counts have measured stay as
    they are. This is Hildreth's method; `forces[parameter]` is for its multipliers.
    """
    count = len(lower)
    for t in range(len(tastes)):
        for i in range(tastes.shape[2]):
            _fill(forces, 0.0, count)
            for _ in range(_SWEEPS):
                largest = 0.0
                for k in range(count):
                    variance, taste = covariances[t, k, k], tastes[t, k, i]
                    if variance > 0 and (forces[k] or taste < lower[k] or taste > upper[k]):
                        released = taste - variance * forces[k]
                        push = (min(max(released, lower[k]), upper[k]) - taste) / variance
                        forces[k] += push
                        for other in range(count):
                            tastes[t, other, i] += push * covariances[t, k, other]
                        largest = max(largest, push * push * variance)
                if largest < 1e-16:
                    break
            for k in range(count):
                tastes[t, k, i] = min(max(tastes[t, k, i], lower[k]), upper[k])
