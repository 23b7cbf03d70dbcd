"""A log-likelihood with its derivatives, for many draws or many cases side by side.

Each draw or case has a lane, which is the last axis of every array, so that the innermost loops
use vector instructions. Derivatives are by quantities: the tastes, then the nests' coefficients,
the logarithms of the allocations, and the scales.
"""

from typing import NamedTuple

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.jit import inline
from glam_spark.models.vectorised import add_product, add_scaled, fill, multiply, multiply_by

LANES = 256
_ROW = LANES + 8  # rows whose length is a power of two would compete for the same lines of cache
# How much to compute; each level includes those before it.
VALUE, GRADIENT, HESSIAN = 0, 1, 2


def lane_rows(*shape: int) -> Array:
    """Allocate rows of lanes that each start on a line of the cache, where they load fastest."""
    size = int(np.prod(shape)) * _ROW
    spare = np.empty(size + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + size].reshape(*shape, _ROW)


class Lanes(NamedTuple):
    """The log-likelihood of some choices in each lane, with its derivatives."""

    value: Array  # [lane]
    gradient: Array  # [quantity, lane]
    hessian: Array  # [quantity, quantity, lane], of which only the upper triangle is used

    @classmethod
    def empty(cls, quantities: int) -> "Lanes":
        return cls(lane_rows(), lane_rows(quantities), lane_rows(quantities, quantities))


@inline
def clear(lanes: Lanes, level: int, n: int) -> None:
    fill(lanes.value, 0.0, n)
    for a in range(len(lanes.gradient) if level >= GRADIENT else 0):
        fill(lanes.gradient[a], 0.0, n)
        for b in range(a, len(lanes.gradient) if level == HESSIAN else 0):
            fill(lanes.hessian[a, b], 0.0, n)


@inline
def add_lanes(part: Lanes, total: Lanes, level: int, n: int) -> None:
    add_scaled(1.0, part.value, total.value, n)
    for a in range(len(part.gradient) if level >= GRADIENT else 0):
        add_scaled(1.0, part.gradient[a], total.gradient[a], n)
        for b in range(a, len(part.gradient) if level == HESSIAN else 0):
            add_scaled(1.0, part.hessian[a, b], total.hessian[a, b], n)


@inline
def add_outer(weight: Array, rows: Array, used: Array, hessian: Array, line: Array, n: int) -> None:
    """Add each lane's weighted outer product of the `used` rows of `rows[quantity, lane]`."""
    for a in range(len(used)):
        if used[a]:
            multiply(weight, rows[a], line, n)
            for b in range(a, len(used)):
                if used[b]:
                    add_product(1.0, line, rows[b], hessian[a, b], n)


@inline
def through_product(
    lanes: Lanes,
    common: int,
    factor: Array,
    within: Array,
    members: Array,
    others: Array,
    mixed: Array,
    level: int,
    n: int,
) -> None:
    """Apply the chain rule where some tastes are a `common` quantity times `others[taste, lane]`.

    The derivatives by the `members` become derivatives by their other factors. `within[lane]` is
    one where the common quantity applies, and else zero; `factor[lane]` is its value there, and
    else one. `mixed[quantity + 1, lane]` is scratch space.
    """
    gradient, hessian, count = lanes.gradient, lanes.hessian, len(lanes.gradient)
    slope = mixed[count]
    for a in range(count if level == HESSIAN else 0):
        fill(mixed[a], 0.0, n)
        for k in range(len(members)):
            if members[k]:
                add_product(1.0, others[k], hessian[min(a, k), max(a, k)], mixed[a], n)
        multiply_by(within, mixed[a], n)
    for a in range(count if level == HESSIAN else 0):
        twice = 2.0 if a == common else 1.0
        add_scaled(twice, mixed[a], hessian[min(a, common), max(a, common)], n)
    for k in range(len(members)):
        if not members[k]:
            continue
        multiply(within, others[k], slope, n)
        if level == HESSIAN:
            add_product(1.0, slope, mixed[k], hessian[common, common], n)
            for a in range(count):
                multiply_by(factor, hessian[min(a, k), max(a, k)], n)
            multiply_by(factor, hessian[k, k], n)
            add_product(1.0, within, gradient[k], hessian[min(k, common), max(k, common)], n)
        add_product(1.0, slope, gradient[k], gradient[common], n)
        multiply_by(factor, gradient[k], n)


@inline
def through_exponential(lanes: Lanes, k: int, taste: Array, level: int, n: int) -> None:
    """Apply the chain rule where quantity k, whose value is `taste`, is lognormal."""
    multiply_by(taste, lanes.gradient[k], n)
    if level == HESSIAN:
        for a in range(len(lanes.gradient)):
            multiply_by(taste, lanes.hessian[min(a, k), max(a, k)], n)
        multiply_by(taste, lanes.hessian[k, k], n)
        add_scaled(1.0, lanes.gradient[k], lanes.hessian[k, k], n)
