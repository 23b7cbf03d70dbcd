"""The compiled solver of each market's QP (Eqs. 23-27): a prior's projection onto a polyhedron.

With r = X·taste − ln(share), Eqs. 24-25 say max r − min r ≤ tolerance, so one scan finds the most
violated pair and the pairs are never listed. The method is Goldfarb and Idnani's dual active set
with an identity Hessian: start at the prior, and add violated constraints one at a time, dropping
any whose multiplier would turn negative. The active normals are held as a QR factorisation.

A constraint is two integers: alternatives (high, low) for r[high] − r[low] ≤ tolerance, or
(parameter, UPPER or LOWER) for a bound.

All its parts are in one file because Numba's cache watches only the file of the compiled function.
"""

from typing import NamedTuple

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.jit import inline, kernel

UPPER, LOWER = -1, -2
_FEASIBLE = 1e-10  # a spread of r this far over the tolerance counts as within it
_ROUNDING = 1e-13  # relative size below which a component of a normal is rounding error
_GUESSED = 1e-12  # the largest KKT residual that is accepted of a guess
_CERTIFIED = 1e-8  # the largest KKT residual that is accepted
_BINDING = 1e-6  # the least multiplier, relative to the others, of a constraint that pins a taste
_REFINEMENTS = 3  # attempts to repair a solution that rounding has kept from a certificate


class Problem(NamedTuple):
    """The QPs of a block of markets."""

    start: Array  # [alternative + 1], as in Design
    parameter: Array  # [term]
    values: Array  # [market, term]
    log_shares: Array  # [market, alternative], NaN where unavailable
    lower: Array  # [parameter]
    upper: Array  # [parameter]
    tolerance: float


class Solution(NamedTuple):
    """The results for a block of markets, which `project` fills in.

    It starts from any tolerances and pinned tastes that are already here.
    """

    tastes: Array  # [market, parameter]
    cluster: Array  # [market]
    distance: Array  # [market]: squared, from the cluster's prior; NaN if there is no solution
    tolerance: Array  # [market]: as asked, or the least that is feasible
    rival_tastes: Array  # these three are for the second nearest prior, if several were tried
    rival: Array
    rival_distance: Array
    curvature: Array  # [cluster, parameter, parameter]: summed projectors onto active normals
    weight: Array  # [market]: an input, the market's weight in `curvature`
    is_pinned: Array  # [market]: whether its least tolerance leaves one taste, whatever the prior

    @classmethod
    def empty(
        cls, markets: int, clusters: int, parameters: int, weight: Array | None = None
    ) -> "Solution":
        return cls(
            np.empty((markets, parameters)),
            np.zeros(markets, np.int64),
            np.full(markets, np.inf),
            np.zeros(markets),
            np.empty((markets, parameters)),
            np.zeros(markets, np.int64),
            np.full(markets, np.inf),
            np.zeros((clusters, parameters, parameters)),
            np.ones(markets) if weight is None else weight,
            np.zeros(markets, bool),
        )


class Scratch(NamedTuple):
    """Working arrays for one market at a time. Slot i belongs to the i-th active constraint."""

    taste: Array  # [parameter]
    residual: Array  # [alternative]
    constraint: Array  # [slot, 2]
    multiplier: Array  # [slot]
    length: Array  # [slot]: the length of the constraint's normal
    basis: Array  # [slot, parameter]: Q, by rows
    triangle: Array  # [slot, slot]: R, by columns
    weight: Array  # [slot]: the entering normal in terms of the active ones
    best_basis: Array  # [slot, parameter]

    @classmethod
    def empty(cls, alternatives: int, parameters: int) -> "Scratch":
        slots = parameters + 1
        return cls(
            np.empty(parameters),
            np.empty(alternatives),
            np.empty((slots, 2), np.int64),
            np.empty(slots),
            np.empty(slots),
            np.empty((slots, parameters)),
            np.empty((slots, slots)),
            np.empty(slots),
            np.empty((slots, parameters)),
        )


@inline
def _widest_pair(p: Problem, market: int, s: Scratch) -> tuple[int, int, float]:
    """Refresh r, and return the alternatives where it is highest and lowest, and its spread."""
    high, low, most, least = 0, 0, -np.inf, np.inf
    for j in range(len(s.residual)):
        r = -p.log_shares[market, j]
        for term in range(p.start[j], p.start[j + 1]):
            r += p.values[market, term] * s.taste[p.parameter[term]]
        s.residual[j] = r
        if r > most:  # never true of NaN, so unavailable alternatives drop out
            high, most = j, r
        if r < least:
            low, least = j, r
    return high, low, most - least


@inline
def _worst_bound(p: Problem, s: Scratch) -> tuple[int, int, float]:
    """Return the most violated bound's parameter, side and violation, which is zero if none is."""
    which, side, worst = 0, UPPER, 0.0
    for k in range(len(s.taste)):
        if s.taste[k] - p.upper[k] > worst:
            which, side, worst = k, UPPER, s.taste[k] - p.upper[k]
        if p.lower[k] - s.taste[k] > worst:
            which, side, worst = k, LOWER, p.lower[k] - s.taste[k]
    return which, side, worst


@inline
def _add_normal(
    p: Problem, market: int, first: int, second: int, times: float, rows: Array, row: int
) -> None:
    """Add `times` the normal of the constraint (first, second) to `rows[row]`."""
    if second < 0:
        rows[row, first] += times if second == UPPER else -times
        return
    for term in range(p.start[first], p.start[first + 1]):
        rows[row, p.parameter[term]] += times * p.values[market, term]
    for term in range(p.start[second], p.start[second + 1]):
        rows[row, p.parameter[term]] -= times * p.values[market, term]


@inline
def _dot(rows: Array, a: int, b: int) -> float:
    total = 0.0
    for k in range(rows.shape[1]):
        total += rows[a, k] * rows[b, k]
    return total


@inline
def _orthogonalise(s: Scratch, active: int) -> float:
    """Take the active normals' span out of basis[active]; return what is left, squared."""
    for i in range(active):
        s.weight[i] = _dot(s.basis, i, active)
    for i in range(active):
        along = s.weight[i]
        s.triangle[active, i] += along
        for k in range(s.basis.shape[1]):
            s.basis[active, k] -= along * s.basis[i, k]
    return _dot(s.basis, active, active)


@inline
def _split_normal(
    p: Problem, market: int, s: Scratch, active: int, first: int, second: int
) -> tuple[float, float]:
    """Write a normal as Σ weight·(active normals) + basis[active], the latter orthogonal to them.

    Returns the squared length of that free part, zero if it is only rounding error, and the
    length below which a component is rounding error.
    """
    for k in range(len(s.taste)):
        s.basis[active, k] = 0.0
    for i in range(active):
        s.triangle[active, i] = 0.0
    _add_normal(p, market, first, second, 1.0, s.basis, active)
    whole = _dot(s.basis, active, active)
    free = _orthogonalise(s, active)
    if free < 1e-4 * whole:  # cancellation has cost digits, which a second sweep restores
        free = _orthogonalise(s, active)
    scale = s.length[active] = np.sqrt(whole)
    for i in range(active - 1, -1, -1):
        rest = s.triangle[active, i]
        for later in range(i + 1, active):
            rest -= s.triangle[later, i] * s.weight[later]
        s.weight[i] = rest / s.triangle[i, i]
        scale += abs(s.weight[i]) * s.length[i]
    noise = _ROUNDING * scale
    return (free if free > noise * noise and active < len(s.taste) else 0.0), noise


@inline
def _keep_normal(s: Scratch, active: int, free: float) -> None:
    """Extend Q and R by the normal that was just split."""
    s.triangle[active, active] = np.sqrt(free)
    shrink = 1.0 / s.triangle[active, active]
    for k in range(len(s.taste)):
        s.basis[active, k] *= shrink


@inline
def _drop(s: Scratch, active: int, slot: int) -> None:
    """Remove an active constraint, and restore R's triangle by Givens rotations."""
    for i in range(slot, active - 1):
        s.constraint[i, 0], s.constraint[i, 1] = s.constraint[i + 1, 0], s.constraint[i + 1, 1]
        s.multiplier[i], s.length[i] = s.multiplier[i + 1], s.length[i + 1]
        for row in range(i + 2):
            s.triangle[i, row] = s.triangle[i + 1, row]
    for i in range(slot, active - 1):
        a, b = s.triangle[i, i], s.triangle[i, i + 1]
        size = np.sqrt(a * a + b * b)
        cos, sin = a / size, b / size
        for column in range(i, active - 1):
            a, b = s.triangle[column, i], s.triangle[column, i + 1]
            s.triangle[column, i], s.triangle[column, i + 1] = cos * a + sin * b, cos * b - sin * a
        for k in range(len(s.taste)):
            a, b = s.basis[i, k], s.basis[i + 1, k]
            s.basis[i, k], s.basis[i + 1, k] = cos * a + sin * b, cos * b - sin * a


@inline
def _enter(
    p: Problem, market: int, s: Scratch, active: int, first: int, second: int, violation: float
) -> tuple[int, float]:
    """Move until a violated constraint holds, and make it active.

    Returns the number now active, and zero; or, if it cannot hold, how much wider the tolerance
    must at least be.
    """
    multiplier = 0.0
    while True:
        free, noise = _split_normal(p, market, s, active, first, second)
        step, blocking = (violation / free if free > 0.0 else np.inf), -1
        for i in range(active):
            if s.weight[i] * s.length[i] > noise and s.multiplier[i] < step * s.weight[i]:
                step, blocking = s.multiplier[i] / s.weight[i], i
        if free == 0.0 and blocking < 0:
            # The normals cancel with non-negative weights (Farkas), so the violation can only
            # be shared out among the pairs involved.
            pairs = 1.0 if second >= 0 else 0.0
            for i in range(active):
                if s.constraint[i, 1] >= 0:
                    pairs -= s.weight[i]
            return active, violation / pairs
        multiplier += step
        for i in range(active):
            s.multiplier[i] = max(s.multiplier[i] - step * s.weight[i], 0.0)
        if free > 0.0:
            violation -= step * free
            for k in range(len(s.taste)):
                s.taste[k] -= step * s.basis[active, k]
        if blocking < 0:
            _keep_normal(s, active, free)
            s.constraint[active, 0], s.constraint[active, 1] = first, second
            s.multiplier[active] = multiplier
            return active + 1, 0.0
        _drop(s, active, blocking)
        active -= 1


@inline
def _pin_bounds(p: Problem, s: Scratch, active: int) -> None:
    """Put tastes with an active bound exactly on it."""
    for i in range(active):
        k, side = s.constraint[i, 0], s.constraint[i, 1]
        if side < 0:
            s.taste[k] = p.upper[k] if side == UPPER else p.lower[k]


@inline
def _certify(
    p: Problem, market: int, s: Scratch, active: int, priors: Array, m: int, tolerance: float
) -> bool:
    """Check from the raw data that a feasible taste is stationary, its active pairs tight."""
    for k in range(len(s.taste)):
        s.basis[active, k] = s.taste[k] - priors[m, k]
    moved, pushed = _dot(s.basis, active, active), 0.0
    for i in range(active):
        first, second = s.constraint[i, 0], s.constraint[i, 1]
        if second >= 0 and not s.residual[first] - s.residual[second] >= tolerance - _CERTIFIED:
            return False
        _add_normal(p, market, first, second, s.multiplier[i], s.basis, active)
        pushed += s.multiplier[i] * s.length[i]
    allowed = _CERTIFIED * (1.0 + np.sqrt(moved)) + _ROUNDING * pushed
    return _dot(s.basis, active, active) <= allowed * allowed < np.inf


@inline
def _violation(p: Problem, s: Scratch, first: int, second: int, tolerance: float) -> float:
    if second >= 0:
        return s.residual[first] - s.residual[second] - tolerance
    return s.taste[first] - p.upper[first] if second == UPPER else p.lower[first] - s.taste[first]


@inline
def _tighten(p: Problem, s: Scratch, active: int, tolerance: float) -> None:
    """Take the shortest step that makes the active constraints tight."""
    for i in range(active):
        slack = -_violation(p, s, s.constraint[i, 0], s.constraint[i, 1], tolerance)
        for earlier in range(i):
            slack -= s.triangle[i, earlier] * s.weight[earlier]
        s.weight[i] = slack / s.triangle[i, i]
    for i in range(active):
        for k in range(len(s.taste)):
            s.taste[k] += s.weight[i] * s.basis[i, k]


@inline(compact=True)
def _refine(p: Problem, s: Scratch, active: int, tolerance: float) -> None:
    """Make the active pairs tight again: long steps loosen them if attributes differ in scale."""
    _tighten(p, s, active, tolerance)
    for i in range(active - 1, -1, -1):
        for later in range(i + 1, active):
            s.weight[i] -= s.triangle[later, i] * s.weight[later]
        s.weight[i] /= s.triangle[i, i]
        s.multiplier[i] = max(s.multiplier[i] - s.weight[i], 0.0)


@inline(compact=True)
def _is_vertex(p: Problem, s: Scratch, active: int, tolerance: float) -> bool:
    """Whether a feasible taste is the only one, given normals that cancel under `s.multiplier`.

    A constraint with a positive multiplier is then tight at every feasible taste, and as many
    independent ones as there are parameters leave a point.
    """
    least, most = np.inf, s.length[active]
    for i in range(active):
        least = min(least, s.multiplier[i] * s.length[i])
        most = max(most, s.multiplier[i] * s.length[i])
        if _violation(p, s, s.constraint[i, 0], s.constraint[i, 1], tolerance) < -_FEASIBLE:
            return False
    return active == len(s.taste) and least > _BINDING * most


@inline(compact=True)
def _widen(
    p: Problem,
    market: int,
    s: Scratch,
    active: int,
    first: int,
    second: int,
    least: float,
    shortfall: float,
) -> tuple[float, bool]:
    """Climb toward the least feasible tolerance by the exchange method of minimax fitting.

    The active normals and that of (first, second) cancel with non-negative weights, which bounds
    the tolerance from below. Each step trades one of them for the most violated constraint. It may
    stop short, as rounding forces, but every bound that it returns holds. Also returns whether
    `s.taste` is the only taste that the tolerance allows.

    `least` is too small by about `shortfall`. A long step can blur a bound by more than the next
    one gains, so each step may also correct the last downwards.
    """
    tolerance = least + shortfall
    _widest_pair(p, market, s)
    for _ in range(10 * len(s.taste)):
        free, noise = _split_normal(p, market, s, active, first, second)
        excess, pairs = _violation(p, s, first, second, tolerance), 1.0 if second >= 0 else 0.0
        for i in range(active):
            if s.weight[i] * s.length[i] > noise:
                return tolerance, False
            s.multiplier[i] = max(-s.weight[i], 0.0)
            excess -= s.weight[i] * _violation(
                p, s, s.constraint[i, 0], s.constraint[i, 1], tolerance
            )
            pairs -= s.weight[i] if s.constraint[i, 1] >= 0 else 0.0
        if free > 0.0 or not pairs > 0.0 or noise > _FEASIBLE * pairs:
            break
        tolerance = max(tolerance + excess / pairs, least)
        _tighten(p, s, active, tolerance)
        high, low, spread = _widest_pair(p, market, s)
        if spread - tolerance <= _FEASIBLE:
            high, low, beyond = _worst_bound(p, s)
            if beyond <= _FEASIBLE:
                return tolerance, _is_vertex(p, s, active, tolerance)
        free, noise = _split_normal(p, market, s, active, high, low)
        if free == 0.0:
            leaving, ratio = -1, np.inf
            for i in range(active):
                if s.weight[i] * s.length[i] > noise and s.multiplier[i] < ratio * s.weight[i]:
                    leaving, ratio = i, s.multiplier[i] / s.weight[i]
            if leaving < 0:
                first, second = high, low
                continue
            _drop(s, active, leaving)
            active -= 1
            free, noise = _split_normal(p, market, s, active, high, low)
            if free == 0.0:
                break
        _keep_normal(s, active, free)
        s.constraint[active, 0], s.constraint[active, 1] = high, low
        active += 1
    return tolerance, False


@inline
def _solve(
    p: Problem, market: int, s: Scratch, priors: Array, m: int, tolerance: float
) -> tuple[int, float, bool]:
    """Project prior m into `s.taste`, widening the tolerance until that is possible.

    Returns the number of active constraints, or −1 without a certificate; the tolerance; and
    whether that leaves only this taste.
    """
    limit = 100 + 20 * (len(s.taste) + len(s.residual))
    active, steps, widenings, refinements = 0, 0, 0, 0
    while steps < limit and widenings < limit:
        if steps == 0:
            active = 0
            for k in range(len(s.taste)):
                s.taste[k] = priors[m, k]
        steps += 1
        _pin_bounds(p, s, active)
        first, second, spread = _widest_pair(p, market, s)
        violation = spread - tolerance
        if violation <= _FEASIBLE:
            first, second, violation = _worst_bound(p, s)
            if violation <= 1e-15:
                for k in range(len(s.taste)):
                    s.taste[k] = min(max(s.taste[k], p.lower[k]), p.upper[k])
                if _certify(p, market, s, active, priors, m, tolerance):
                    return active, tolerance, False
                if refinements == _REFINEMENTS:
                    break
                _refine(p, s, active, tolerance)
                refinements += 1
                continue
        active, shortfall = _enter(p, market, s, active, first, second, violation)
        if shortfall != 0.0:
            if not 0.0 < shortfall < np.inf:
                break
            tolerance, is_pinned = _widen(p, market, s, active, first, second, tolerance, shortfall)
            tolerance += _FEASIBLE
            if is_pinned:
                _pin_bounds(p, s, len(s.taste))
                for k in range(len(s.taste)):
                    s.taste[k] = min(max(s.taste[k], p.lower[k]), p.upper[k])
                return len(s.taste), tolerance, True
            steps, widenings = 0, widenings + 1
    return -1, tolerance, False


@inline
def _shift(
    p: Problem, market: int, s: Scratch, priors: Array, m: int, guesses: Array, i: int
) -> None:
    """Set `s.taste` to prior m − Σ λ[j]·X[j], for λ = `guesses[i, market]`."""
    for k in range(len(s.taste)):
        s.taste[k] = priors[m, k]
    for j in range(len(s.residual)):
        multiplier = guesses[i, market, j]
        for term in range(p.start[j], p.start[j + 1]):
            s.taste[p.parameter[term]] -= multiplier * p.values[market, term]


@inline
def _accept(p: Problem, market: int, s: Scratch, guesses: Array, i: int) -> bool:
    """Clip a shifted taste to the bounds, and return whether it meets the KKT conditions."""
    for k in range(len(s.taste)):
        s.taste[k] = min(max(s.taste[k], p.lower[k]), p.upper[k])
    high, low, spread = _widest_pair(p, market, s)
    top, bottom = s.residual[high] - _GUESSED, s.residual[low] + _GUESSED
    holds, balance, weight = abs(spread - p.tolerance) <= _GUESSED, 0.0, 0.0
    for j in range(len(s.residual)):
        multiplier, r = guesses[i, market, j], s.residual[j]
        holds &= ((multiplier <= 0.0) | (r >= top)) & ((multiplier >= 0.0) | (r <= bottom))
        balance, weight = balance + multiplier, weight + abs(multiplier)
    return holds and abs(balance) <= _GUESSED * weight < np.inf


@inline
def _span(p: Problem, market: int, s: Scratch, guesses: Array, i: int) -> int:
    """Put a basis of a shifted taste's active normals in `s.best_basis`; return its size."""
    parameters, anchor, active = len(s.taste), -1, 0
    for n in range(parameters + len(s.residual)):
        if n < parameters:
            first, second = n, UPPER
            if p.lower[n] <= s.taste[n] <= p.upper[n]:
                continue
        elif guesses[i, market, n - parameters] == 0.0:
            continue
        else:
            first, second, anchor = n - parameters, anchor, n - parameters
            if second < 0:
                continue
        free, _ = _split_normal(p, market, s, active, first, second)
        if free > 0.0:
            _keep_normal(s, active, free)
            for k in range(parameters):
                s.best_basis[active, k] = s.basis[active, k]
            active += 1
    return active


@kernel
def project(
    p: Problem, priors: Array, cluster: Array, guesses: Array, s: Scratch, out: Solution
) -> None:
    """Project, for each market, the prior of its `cluster`; or the nearest prior where that is −1.

    `priors` is [cluster, parameter]. A market whose guess (see guess.py) holds needs no solving.
    """
    parameters = priors.shape[1]
    for market in range(len(cluster)):
        tolerance, rank, given = max(p.tolerance, out.tolerance[market]), 0, cluster[market]
        guessed = -1  # which guess gave the best solution so far, if any did
        for m in range(max(given, 0), len(priors) if given < 0 else given + 1):
            active, tried = 0, m if given < 0 else 0
            if len(guesses):
                _shift(p, market, s, priors, m, guesses, tried)
            if out.is_pinned[market]:
                active, tried = parameters, -1
                for k in range(parameters):
                    s.taste[k] = out.tastes[market, k]
                    for i in range(parameters):
                        s.basis[i, k] = 1.0 if i == k else 0.0
            elif not (len(guesses) and _accept(p, market, s, guesses, tried)):
                active, tolerance, is_pinned = _solve(p, market, s, priors, m, tolerance)
                # An earlier prior's taste may be the best, and then is not the one that is pinned.
                out.is_pinned[market], tried = is_pinned and out.distance[market] == np.inf, -1
            if active < 0:
                out.distance[market], rank, guessed = np.nan, 0, -1
                break
            distance = 0.0
            for k in range(parameters):
                gap = s.taste[k] - priors[m, k]
                distance += gap * gap
            if distance < out.distance[market]:
                if out.distance[market] < np.inf:
                    out.rival[market] = out.cluster[market]
                    out.rival_distance[market] = out.distance[market]
                    for k in range(parameters):
                        out.rival_tastes[market, k] = out.tastes[market, k]
                out.cluster[market], out.distance[market], rank = m, distance, active
                guessed = tried
                for k in range(parameters):
                    out.tastes[market, k] = s.taste[k]
                for i in range(active):
                    for k in range(parameters):
                        s.best_basis[i, k] = s.basis[i, k]
            elif distance < out.rival_distance[market]:
                out.rival[market], out.rival_distance[market] = m, distance
                for k in range(parameters):
                    out.rival_tastes[market, k] = s.taste[k]
        out.tolerance[market] = tolerance
        m = out.cluster[market]
        if len(out.curvature):
            if guessed >= 0:
                _shift(p, market, s, priors, m, guesses, guessed)
                rank = _span(p, market, s, guesses, guessed)
            for i in range(rank):
                for a in range(parameters):
                    along = s.best_basis[i, a] * out.weight[market]
                    if along != 0.0:
                        for b in range(parameters):
                            out.curvature[m, a, b] += along * s.best_basis[i, b]
