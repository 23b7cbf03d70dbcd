"""A quick guess at many small markets' solutions at once, which the kernel checks.

One market's QP is a chain of dependent steps that leaves the processor mostly waiting. Here the
innermost loops run across markets instead, without branches, so they compile to vector
instructions. The solution is prior − Σ λ[j]·X[j], clipped to the bounds, with Σ λ = 0; an
alternative has λ > 0 only at the top of the band of r, and λ < 0 only at its bottom. Each round
supposes which alternatives lie on which edge, solves for λ, and revises the supposition. Nothing
here need be right: a guess that fails the KKT conditions sends its market to the dual method.
"""

from typing import NamedTuple

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.jit import inline, kernel
from glam_spark.models.glam.kernel import Problem

_MOST_ALTERNATIVES = 12  # the work grows with their cube
_LANES = 128  # markets at a time
_ROUNDS = 4  # enough for about 19 in 20 simulated markets; more would cost more than they save


class _Lanes(NamedTuple):
    """The working arrays for a batch of markets. Each has the market as a further, last axis."""

    values: Array  # [term]
    prior: Array  # [parameter]
    taste: Array  # [parameter]
    free: Array  # [parameter]: 0 if supposed on a bound, else 1
    log_shares: Array  # [alternative]
    offered: Array  # [alternative]: 1 or 0
    start: Array  # [alternative]: r at the prior, with held tastes on their bounds
    gram: Array  # [alternative, alternative]: X·Xᵀ over free tastes, plus 1 (harmless: Σ λ = 0)
    tight: Array  # [alternative]: 1 if supposed on an edge, else 0
    edge: Array  # [alternative]: 1 for the top, −1 for the bottom
    factor: Array  # [alternative, alternative]: L·D above the diagonal, 1 / D on it, L below
    multiplier: Array  # [alternative]: λ
    shift: Array  # [alternative]: how λ moves with the middle of the band
    sums: Array  # [2]

    @classmethod
    def empty(cls, terms: int, alternatives: int, parameters: int) -> "_Lanes":
        one, square = (alternatives,), (alternatives, alternatives)
        shapes = (
            (terms,),
            *[(parameters,)] * 3,
            one,
            one,
            one,
            square,
            one,
            one,
            square,
            one,
            one,
            (2,),
        )
        return cls(*(np.zeros((*shape, _LANES)) for shape in shapes))


@inline
def _load(p: Problem, priors: Array, cluster: Array, first: int, w: _Lanes) -> None:
    """Bring in the markets from `first` on, supposing every alternative at the band's middle."""
    for t in range(min(_LANES, len(cluster) - first)):
        for term in range(len(w.values)):
            w.values[term, t] = p.values[first + t, term]
        for k in range(len(w.prior)):
            w.prior[k, t] = w.taste[k, t] = priors[cluster[first + t], k]
        for j in range(len(w.start)):
            w.log_shares[j, t] = p.log_shares[first + t, j]
    for j in range(len(w.start)):
        for t in range(_LANES):
            absent = np.isnan(w.log_shares[j, t])
            w.log_shares[j, t] = 0.0 if absent else w.log_shares[j, t]
            w.offered[j, t] = w.tight[j, t] = 0.0 if absent else 1.0
            w.edge[j, t] = 0.0


@inline
def _hold_bounds(p: Problem, w: _Lanes) -> None:
    """Hold the tastes that reached a bound, and set up the equations for the rest."""
    for k in range(len(w.prior)):
        lower, upper = p.lower[k], p.upper[k]
        for t in range(_LANES):
            taste, prior = w.taste[k, t], w.prior[k, t]
            free = (lower < taste) & (taste < upper)
            w.free[k, t] = 1.0 if free else 0.0
            w.taste[k, t] = prior if free else min(max(taste, lower), upper)
    for j in range(len(w.start)):
        for t in range(_LANES):
            w.start[j, t] = -w.log_shares[j, t]
        for a in range(p.start[j], p.start[j + 1]):
            k = p.parameter[a]
            for t in range(_LANES):
                w.start[j, t] += w.values[a, t] * w.taste[k, t]
        for i in range(j + 1):
            for t in range(_LANES):
                w.gram[j, i, t] = 1.0
            for a in range(p.start[j], p.start[j + 1]):
                k = p.parameter[a]
                for b in range(p.start[i], p.start[i + 1]):
                    if p.parameter[b] == k:
                        for t in range(_LANES):
                            w.gram[j, i, t] += w.values[a, t] * w.values[b, t] * w.free[k, t]


@inline
def _solve(w: _Lanes, half: float) -> None:
    """Solve for λ on the supposed edges, by L·D·Lᵀ, leaving the band's middle in sums[0]."""
    size, f = len(w.start), w.factor
    for j in range(size):
        for t in range(_LANES):
            f[j, j, t] = w.gram[j, j, t]
            w.multiplier[j, t] = w.tight[j, t] * (w.start[j, t] - half * w.edge[j, t])
            w.shift[j, t] = w.tight[j, t]
        for i in range(j):
            for t in range(_LANES):
                f[i, j, t] = w.gram[j, i, t] * w.tight[j, t] * w.tight[i, t]
            for h in range(i):
                for t in range(_LANES):
                    f[i, j, t] -= f[h, j, t] * f[i, h, t]
            for t in range(_LANES):
                f[j, i, t] = lower = f[i, j, t] * f[i, i, t]
                f[j, j, t] -= lower * f[i, j, t]
            for t in range(_LANES):
                w.multiplier[j, t] -= f[j, i, t] * w.multiplier[i, t]
                w.shift[j, t] -= f[j, i, t] * w.shift[i, t]
        for t in range(_LANES):
            f[j, j, t] = 1.0 / f[j, j, t]
    for t in range(_LANES):
        w.sums[0, t] = w.sums[1, t] = 0.0
    for j in range(size):
        for t in range(_LANES):
            w.sums[0, t] += w.shift[j, t] * f[j, j, t] * w.multiplier[j, t]
            w.sums[1, t] += w.shift[j, t] * f[j, j, t] * w.shift[j, t]
    for t in range(_LANES):
        w.sums[0, t] /= w.sums[1, t]
    for j in range(size - 1, -1, -1):
        for t in range(_LANES):
            w.multiplier[j, t] = (w.multiplier[j, t] - w.sums[0, t] * w.shift[j, t]) * f[j, j, t]
        for i in range(j + 1, size):
            for t in range(_LANES):
                w.multiplier[j, t] -= f[i, j, t] * w.multiplier[i, t]


@inline
def _revise(p: Problem, w: _Lanes, half: float) -> None:
    """Free the alternatives whose λ has the wrong sign, and hold those that left the band."""
    for k in range(len(w.prior)):
        for t in range(_LANES):
            w.taste[k, t] = w.prior[k, t]
    for j in range(len(w.start)):
        for a in range(p.start[j], p.start[j + 1]):
            k = p.parameter[a]
            for t in range(_LANES):
                w.taste[k, t] -= w.multiplier[j, t] * w.values[a, t]
    for j in range(len(w.start)):
        for t in range(_LANES):
            w.sums[1, t] = w.start[j, t] - w.sums[0, t]
        for i in range(len(w.start)):
            row, column = max(i, j), min(i, j)
            for t in range(_LANES):
                w.sums[1, t] -= w.gram[row, column, t] * w.multiplier[i, t]
        for t in range(_LANES):
            tight, offset, multiplier = w.tight[j, t] > 0.0, w.sums[1, t], w.multiplier[j, t]
            excess = multiplier * w.edge[j, t] if tight else abs(offset) - half
            w.edge[j, t] = 1.0 if (multiplier if tight else offset) > 0.0 else -1.0
            w.tight[j, t] = w.offered[j, t] if excess >= 0.0 else 0.0


@kernel
def _guess(p: Problem, priors: Array, cluster: Array, w: _Lanes, out: Array) -> None:
    """Fill `out[market, alternative]` with λ for the prior of each market's cluster."""
    for first in range(0, len(cluster), _LANES):
        _load(p, priors, cluster, first, w)
        for done in range(_ROUNDS):
            if done:
                _revise(p, w, p.tolerance / 2)
            if done % 2 == 0:
                _hold_bounds(p, w)
            _solve(w, p.tolerance / 2)
        for t in range(min(_LANES, len(cluster) - first)):
            for j in range(len(w.start)):
                out[first + t, j] = w.multiplier[j, t]


def guess(p: Problem, priors: Array, cluster: Array) -> Array:
    """Guess the multipliers λ[prior tried, market, alternative] of the QPs that `project` solves.

    The result is empty where guessing would not pay: with many alternatives, or too few parameters
    to place them.
    """
    (markets, alternatives), parameters = p.log_shares.shape, priors.shape[1]
    tries = len(priors) if (cluster < 0).any() else 1
    if alternatives > min(_MOST_ALTERNATIVES, parameters + 1):
        tries = 0
    guesses = np.empty((tries, markets, alternatives))
    for m, out in enumerate(guesses):
        lanes = _Lanes.empty(p.values.shape[1], alternatives, parameters)
        _guess(p, priors, np.where(cluster < 0, m, cluster), lanes, out)
    return guesses
