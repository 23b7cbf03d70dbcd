"""One destination's value function (Eq. 5) and its derivatives (Eq. 20), by Gauss-Seidel sweeps.

Everything is in log space. The links that can reach the destination are renumbered from the
nearest to the farthest, so that one sweep is exact but for the turns that lead away.
"""

import math
from typing import NamedTuple

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.jit import inline, kernel

_IMPROVEMENTS, _EVALUATIONS = 150, 25  # of the choice probabilities; sweeps under each
_SWEEPS = 20_000
_NEGLIGIBLE = 1e-15  # of the largest given flow


class States(NamedTuple):
    """The links that can reach one destination, as states numbered from the nearest.

    The arrays are sized for the whole network, so only the first `size` states and their moves are
    in use.
    """

    size: Array  # [1]
    link: Array  # [state]
    state: Array  # [link], −1 where the destination cannot be reached
    first: Array  # [state + 1]
    following: Array  # [move]: a state
    turn: Array  # [move]
    utility: Array  # [move]
    chance: Array  # [move]
    stops: Array  # [state]: whether a trip may end there, with utility zero
    scale: Array  # [state]
    value: Array  # [state]
    entropy: Array  # [state]: the entropy of the choice made there
    reward: Array  # [state]: its value, less that of what follows

    @classmethod
    def empty(cls, links: int, turns: int) -> "States":
        whole = {"size": 1, "link": links, "state": links, "first": links + 1}
        whole |= dict.fromkeys(("following", "turn"), turns)
        real = dict.fromkeys(("utility", "chance"), turns)
        real |= dict.fromkeys(("scale", "value", "entropy", "reward"), links)
        arrays: dict[str, Array] = {name: np.zeros(n, np.int32) for name, n in whole.items()}
        # Numba would check every signed index for being negative.
        arrays |= {name: arrays[name].view(np.uint32) for name in ("first", "following", "turn")}
        arrays |= {name: np.zeros(n) for name, n in real.items()}
        return cls(stops=np.zeros(links, bool), **arrays)


@kernel
def arrange(
    first: Array, target: Array, utility: Array, scale: Array, stops: Array, guess: Array, s: States
) -> None:
    """Number the links as `s.link` orders them, and start from the `guess` of their values."""
    for k in range(len(s.state)):
        s.state[k] = -1
    for i in range(s.size[0]):
        s.state[s.link[i]] = i
    moves = 0
    for i in range(s.size[0]):
        k = s.link[i]
        s.first[i], s.scale[i], s.value[i], s.stops[i] = moves, scale[k], guess[k], False
        for t in range(first[k], first[k + 1]):
            if s.state[target[t]] >= 0:
                s.following[moves], s.turn[moves], s.utility[moves] = (
                    s.state[target[t]],
                    t,
                    utility[t],
                )
                moves += 1
    s.first[s.size[0]] = moves
    for k in stops:
        s.stops[s.state[k]] = True


@inline
def _choose(s: States, i: int) -> float:
    """Set a state's probabilities (Eq. 4) from the values that follow, and return its log-sum."""
    top, sharpness = 0.0 if s.stops[i] else -math.inf, 1 / s.scale[i]
    for m in range(s.first[i], s.first[i + 1]):
        s.chance[m] = s.utility[m] + s.value[s.following[m]]
        top = max(top, s.chance[m])
    total = math.exp(-top * sharpness) if s.stops[i] else 0.0
    below = top * sharpness * total
    for m in range(s.first[i], s.first[i + 1]):
        gap = (top - s.chance[m]) * sharpness
        s.chance[m] = math.exp(-gap) if gap else 1.0
        total += s.chance[m]
        below += gap * s.chance[m]
    share = 1 / total
    for m in range(s.first[i], s.first[i + 1]):
        s.chance[m] *= share
    log_total = math.log(total)
    s.entropy[i] = log_total + below * share
    return top + s.scale[i] * log_total


@kernel
def solve(s: States, tolerance: float) -> bool:
    """Iterate the values to their fixed point (Eq. 5), and return whether they converged.

    Values that do not exist grow without end instead. A sweep of log-sums alternates with cheap
    linear ones that hold the probabilities.
    """
    reward = s.reward
    for _ in range(_IMPROVEMENTS):
        moved = 0.0
        for i in range(s.size[0]):
            value = _choose(s, i)
            moved = max(moved, abs(value - s.value[i]) / (1 + 0.01 * abs(value)))
            s.value[i] = reward[i] = value
            for m in range(s.first[i], s.first[i + 1]):
                reward[i] -= s.chance[m] * s.value[s.following[m]]
            if not abs(value) < math.inf:
                return False
        if moved <= tolerance:
            return True
        for _ in range(_EVALUATIONS):
            step = 0.0
            for i in range(s.size[0]):
                value = reward[i]
                for m in range(s.first[i], s.first[i + 1]):
                    value += s.chance[m] * s.value[s.following[m]]
                step = max(step, abs(value - s.value[i]))
                s.value[i] = value
            if step <= max(tolerance, moved * min(moved, 0.1)) / 4:
                break
    return False


@kernel
def spread(s: States, waiting: Array, visits: Array) -> bool:
    """Follow the flows in `waiting` through the network, moving them into `visits`.

    Return whether they died away within the limit of sweeps.
    """
    least = 0.0
    for i in range(s.size[0]):
        least = max(least, _NEGLIGIBLE * abs(waiting[i]))
    for _ in range(_SWEEPS):
        done = True
        for i in range(s.size[0] - 1, -1, -1):
            flow = waiting[i]
            if abs(flow) > least:
                done, waiting[i] = False, 0.0
                visits[i] += flow
                for m in range(s.first[i], s.first[i + 1]):
                    waiting[s.following[m]] += flow * s.chance[m]
        if done:
            return True
    return False


@kernel
def immediate(s: States, among: Array, terms: Array, scale_terms: Array, out: Array) -> None:
    """Fill `out[among, parameter]` with some states' value derivatives, holding later values."""
    count = terms.shape[1]
    for n in range(len(among)):
        i = among[n]
        for m in range(s.first[i], s.first[i + 1]):
            for k in range(count):
                out[n, k] += s.chance[m] * terms[s.turn[m], k]
        for k in range(scale_terms.shape[1]):
            out[n, count + k] = s.scale[i] * s.entropy[i] * scale_terms[s.link[i], k]


@kernel
def tangents(
    s: States, among: Array, direct: Array, reach: Array, tolerance: float, out: Array
) -> bool:
    """Fill `out[state, parameter]` with the values' total derivatives; True if they converged.

    A state's derivatives are only as exact as its `reach` asks.
    """
    for _ in range(_SWEEPS):
        moved = 0.0
        for n in range(len(among)):
            i = among[n]
            for k in range(out.shape[1]):
                total = direct[n, k]
                for m in range(s.first[i], s.first[i + 1]):
                    total += s.chance[m] * out[s.following[m], k]
                moved = max(moved, abs(total - out[i, k]) * reach[i] / (1 + abs(total)))
                out[i, k] = total
        if moved <= tolerance:
            return True
    return False


@kernel
def curvature(
    s: States,
    among: Array,
    adjoint: Array,
    terms: Array,
    scale_terms: Array,
    slopes: Array,
    score: Array,
    out: Array,
) -> None:
    """Add to the upper triangle what the values' second derivatives give, weighed by `adjoint`.

    At one state they are μ · (the covariance of the scores of its choice + entropy · w · wᵀ).
    """
    count, size = terms.shape[1], len(score)
    for i in among:
        weight, w = adjoint[i] * s.scale[i], scale_terms[s.link[i]]
        for m in range(s.first[i], s.first[i + 1] + (1 if s.stops[i] else 0)):
            stop = m == s.first[i + 1]
            worth = 0.0 if stop else s.utility[m] + s.value[s.following[m]]
            log_chance = (worth - s.value[i]) / s.scale[i]
            chance = math.exp(log_chance) if stop else s.chance[m]
            for k in range(size):
                change = -slopes[i, k]
                if not stop:
                    change += slopes[s.following[m], k] + (terms[s.turn[m], k] if k < count else 0)
                score[k] = change / s.scale[i] - (0 if k < count else log_chance * w[k - count])
            for k in range(size):
                for other in range(k, size):
                    out[k, other] += weight * chance * score[k] * score[other]
        for k in range(len(w)):
            for other in range(k, len(w)):
                out[count + k, count + other] += weight * s.entropy[i] * w[k] * w[other]
