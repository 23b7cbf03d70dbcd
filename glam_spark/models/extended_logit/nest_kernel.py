"""The likelihood of a choice in a network of nests, with its gradient and Hessian.

Nodes are the alternatives and then the nests, each after its members, with the root last. An edge
leads from a nest to a member. With λ the nest's coefficient and a the edge's allocation,

    worth(nest) = λ ln Σ exp((worth(member) + ln a) / λ),
    ln q(edge) = (worth(member) + ln a − worth(nest)) / λ,

and an alternative's probability is the sum, over the paths to it, of the product of their q. So one
formula serves the plain, nested and cross-nested logit, to any depth.

Let d be the gradient of an edge's ln q, and c the choices that went along it. The log-likelihood
has the gradient Σ c·d. The Hessian of a nest's worth is λ Σ q·d·dᵀ plus the mean of its members'
Hessians, so the whole Hessian is a sum of outer products, once each nest's weight in it is known.
"""

from typing import NamedTuple

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.jit import inline, kernel
from glam_spark.models.extended_logit.lanes import (
    GRADIENT,
    HESSIAN,
    LANES,
    Lanes,
    add_outer,
    lane_rows,
)
from glam_spark.models.vectorised import (
    add_product,
    add_scaled,
    fill,
    multiply,
    softmax_columns,
    vector_exp,
    vector_log,
)

ABSENT = -1e30  # the utility of what is unavailable: unlike minus infinity, zero times it is zero
NONE = -1  # in place of a quantity


class Network(NamedTuple):
    """The nests at some values of their parameters."""

    first: Array  # [nest + 1]: the edges of nest m are first[m]:first[m + 1]
    member: Array  # [edge]: a node
    coefficient: Array  # [nest]: the quantity that is its λ; the root has NONE
    allocation: Array  # [edge]: the quantity that is its ln a; NONE unless it is one of several
    coefficients: Array  # [nest]: λ
    log_allocations: Array  # [edge]
    is_crossed: Array  # [node]: whether it is in several nests
    reach: Array  # [node, quantity]: whether the node's worth depends on the quantity


class NestScratch(NamedTuple):
    """The working arrays of the nested likelihood.

    The caller fills `worth`, `choices` and `slope` for the alternatives.
    """

    worth: Array  # [node, lane]
    choices: Array  # [node, lane]: how often it, or anything within it, was chosen
    slope: Array  # [node, quantity, lane]: the gradient of its worth, where that has reach
    log_chance: Array  # [node, lane]
    chance_slope: Array  # [node, quantity, lane]: log_chance's gradient, where paths cross
    weight: Array  # [node, lane]: the weight of its worth's Hessian in the likelihood's Hessian
    q: Array  # [edge, lane]
    log_q: Array
    share: Array  # [edge, lane]: the share of its member's probability that comes along it
    d: Array  # [quantity, lane]
    lines: Array  # [3, lane]

    @classmethod
    def empty(cls, network: Network) -> "NestScratch":
        (nodes, quantities), edges = network.reach.shape, len(network.member)
        shapes = [(nodes,), (nodes,), (nodes, quantities), (nodes,), (nodes, quantities), (nodes,)]
        shapes += [(edges,), (edges,), (edges,), (quantities,), (3,)]
        return cls(*(lane_rows(*shape) for shape in shapes))


@inline
def _worths(network: Network, work: NestScratch, n: int) -> None:
    """Find each nest's worth and its edges' q, from the alternatives up."""
    nests = len(network.coefficient)
    for m in range(nests):
        low, high, coefficient = network.first[m], network.first[m + 1], network.coefficients[m]
        for e in range(low, high):
            q, log_q, below = work.q[e], work.log_q[e], work.worth[network.member[e]]
            log_allocation, sharpness = network.log_allocations[e], 1 / coefficient
            for i in range(n):
                q[i] = log_q[i] = (below[i] + log_allocation) * sharpness
        log_sum, worth = work.lines[0], work.worth[len(work.worth) - nests + m]
        softmax_columns(work.q[low:high], log_sum, work.lines[1], n)
        for e in range(low, high):
            add_scaled(-1.0, log_sum, work.log_q[e], n)
        for i in range(n):
            worth[i] = coefficient * log_sum[i]


@inline
def _log_chances(network: Network, work: NestScratch, n: int) -> None:
    """Find the logarithm of each node's probability, from the root down."""
    nests, nodes = len(network.coefficient), len(work.worth)
    for node in range(nodes):
        fill(work.log_chance[node], -1e300 if network.is_crossed[node] else 0.0, n)
    for m in range(nests - 1, -1, -1):
        above = work.log_chance[nodes - nests + m]
        for e in range(network.first[m], network.first[m + 1]):
            log_q, total = work.log_q[e], work.log_chance[network.member[e]]
            if network.allocation[e] == NONE:
                for i in range(n):
                    total[i] = above[i] + log_q[i]
                continue
            for i in range(n):
                path = above[i] + log_q[i]
                total[i] = max(total[i], path) + vector_log(1 + vector_exp(-abs(total[i] - path)))


@inline
def _counts_and_slopes(network: Network, work: NestScratch, n: int) -> None:
    """Find each nest's choices and the gradient of its worth, from the alternatives up."""
    nests, nodes = len(network.coefficient), len(work.worth)
    for m in range(nests):
        node, coefficient = nodes - nests + m, network.coefficient[m]
        slope, above = work.slope[node], work.log_chance[node]
        fill(work.choices[node], 0.0, n)
        for a in range(len(slope)):
            fill(slope[a], 0.0, n)
        for e in range(network.first[m], network.first[m + 1]):
            member, q, share = network.member[e], work.q[e], work.share[e]
            if network.allocation[e] == NONE:
                fill(share, 1.0, n)
            else:
                log_q, total = work.log_q[e], work.log_chance[member]
                for i in range(n):
                    share[i] = vector_exp(min(above[i] + log_q[i] - total[i], 0.0))
                add_scaled(1.0, q, slope[network.allocation[e]], n)
            add_product(1.0, share, work.choices[member], work.choices[node], n)
            for a in range(len(slope)):
                if network.reach[member, a]:
                    add_product(1.0, q, work.slope[member, a], slope[a], n)
            if coefficient != NONE:
                add_product(-1.0, q, work.log_q[e], slope[coefficient], n)


@inline
def _edge_slope(network: Network, m: int, e: int, work: NestScratch, n: int) -> None:
    """Put the gradient of the ln q of edge e, in nest m, into `work.d`."""
    node, member = len(work.worth) - len(network.coefficient) + m, network.member[e]
    sharpness = 1 / network.coefficients[m]
    for a in range(len(work.d)):
        fill(work.d[a], sharpness if a == network.allocation[e] else 0.0, n)
        if network.reach[node, a]:
            add_scaled(-sharpness, work.slope[node, a], work.d[a], n)
        if network.reach[member, a]:
            add_scaled(sharpness, work.slope[member, a], work.d[a], n)
    if network.coefficient[m] != NONE:
        add_scaled(-sharpness, work.log_q[e], work.d[network.coefficient[m]], n)


@inline
def _edge_curvature(
    network: Network, m: int, e: int, work: NestScratch, hessian: Array, n: int
) -> None:
    """Add an edge's part of the Hessian, and pass its nest's weight on to its member."""
    node, member = len(work.worth) - len(network.coefficient) + m, network.member[e]
    count, weight, line = work.lines[0], work.lines[1], work.lines[2]
    own, coefficient = network.coefficient[m], network.coefficients[m]
    multiply(work.weight[node], work.q[e], weight, n)
    add_scaled(1.0, weight, work.weight[member], n)
    add_scaled(1 / coefficient, count, work.weight[member], n)
    for i in range(n):
        weight[i] *= coefficient
    add_outer(weight, work.d, network.reach[node], hessian, line, n)
    for a in range(len(work.d) if own != NONE else 0):
        twice = 2.0 if a == own else 1.0
        add_product(-twice / coefficient, count, work.d[a], hessian[min(a, own), max(a, own)], n)


@inline
def _derivatives(network: Network, work: NestScratch, lanes: Lanes, level: int, n: int) -> None:
    """Add the gradient and the Hessian to `lanes`, summing over the edges from the root down.

    Where paths cross, the Hessian gains the covariance of their gradients, since the choice does
    not say which was taken.
    """
    nests, nodes, count = len(network.coefficient), len(work.worth), work.lines[0]
    everything, paths_cross = network.reach[nodes - 1], False
    for node in range(nodes if level == HESSIAN else 0):
        fill(work.weight[node], 0.0, n)
        paths_cross |= network.is_crossed[node]
    for node in range(nodes if paths_cross else 0):
        for a in range(len(work.d)):
            fill(work.chance_slope[node, a], 0.0, n)
    for m in range(nests - 1, -1, -1):
        node = nodes - nests + m
        if level == HESSIAN:
            add_scaled(-1 / network.coefficients[m], work.choices[node], work.weight[node], n)
        for e in range(network.first[m], network.first[m + 1]):
            member = network.member[e]
            _edge_slope(network, m, e, work, n)
            multiply(work.share[e], work.choices[member], count, n)
            for a in range(len(work.d)):
                if network.reach[node, a]:
                    add_product(1.0, count, work.d[a], lanes.gradient[a], n)
            if level == HESSIAN:
                _edge_curvature(network, m, e, work, lanes.hessian, n)
            for a in range(len(work.d) if paths_cross else 0):
                add_scaled(1.0, work.chance_slope[node, a], work.d[a], n)
                add_product(1.0, work.share[e], work.d[a], work.chance_slope[member, a], n)
            if paths_cross and network.is_crossed[member]:
                add_outer(count, work.d, everything, lanes.hessian, work.lines[2], n)
    for node in range(nodes if paths_cross else 0):
        if network.is_crossed[node]:
            fill(count, 0.0, n)
            add_scaled(-1.0, work.choices[node], count, n)
            add_outer(count, work.chance_slope[node], everything, lanes.hessian, work.lines[2], n)


@inline
def add_nested_choice(
    network: Network, work: NestScratch, lanes: Lanes, level: int, n: int
) -> None:
    """Add the log-likelihood of the alternatives' counts in each lane, with its derivatives."""
    _worths(network, work, n)
    _log_chances(network, work, n)
    for j in range(len(work.worth) - len(network.coefficient)):
        add_product(1.0, work.choices[j], work.log_chance[j], lanes.value, n)
    if level >= GRADIENT:
        _counts_and_slopes(network, work, n)
        _derivatives(network, work, lanes, level, n)


@kernel
def nest_odds(network: Network, work: NestScratch, utility: Array) -> None:
    """Replace `utility[alternative, case]` by the logarithms of the shares plus the log-sum."""
    for low in range(0, utility.shape[1], LANES):
        n = min(LANES, utility.shape[1] - low)
        for j in range(len(utility)):
            given, worth = utility[j, low:], work.worth[j]
            for i in range(n):
                worth[i] = ABSENT if given[i] == -np.inf else given[i]
        _worths(network, work, n)
        _log_chances(network, work, n)
        log_sum = work.worth[len(work.worth) - 1]
        for j in range(len(utility)):
            given, log_chance = utility[j, low:], work.log_chance[j]
            for i in range(n):
                given[i] = log_chance[i] + log_sum[i] if abs(given[i]) < np.inf else given[i]
