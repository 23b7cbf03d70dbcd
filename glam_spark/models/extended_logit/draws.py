"""Scrambled Sobol draws, made where they are used and never stored.

Everyone shares one Sobol sequence. Each decision-maker scrambles each of its dimensions by a key of
their own, in Owen's nested way: every bit is flipped by a hash of the bits above it. With the bits
reversed, sums and products of integers do just that, since they carry in one direction only.
"""

import math
from functools import cache

import numpy as np
from scipy.special import erfinv

from glam_spark.engine.cases import Array
from glam_spark.engine.hashing import redraw
from glam_spark.engine.jit import inline, kernel
from glam_spark.models.vectorised import Series, polynomial, series_of, vector_log

NORMAL, UNIFORM, TRIANGULAR = 0, 1, 2  # the shapes of draws; the last two lie between −1 and 1
_STREAM = 1000
_EVEN = (0x9E3779BA, 0x85EBCA6C, 0xC2B2AE36)  # an even multiple leaves a number's lowest bit alone
_FURTHEST = 4.64  # the most that sqrt(−ln(1 − v²)) can be, for a draw v of 32 bits


def _quantile_series() -> Series:
    """Fit the normal quantile over v, for v in (−1, 1), as a polynomial in sqrt(−ln(1 − v²))."""

    def ratio(place: Array) -> Array:
        v = np.sqrt(-np.expm1(-(((place + 1) * _FURTHEST / 2) ** 2)))
        return math.sqrt(2) * erfinv(v) / v

    places = np.polynomial.chebyshev.chebpts1(23)
    series = np.polynomial.chebyshev.chebfit(places, ratio(places), len(places) - 1)
    return series_of(np.polynomial.chebyshev.cheb2poly(series).tolist())


_QUANTILE = _quantile_series()


@cache
def sobol_points(dimensions: int, count: int) -> Array:
    """Return Sobol's first points, each as 32 bits in reverse order: [dimension, draw]."""
    from scipy.stats.qmc import Sobol  # slow to import, so only the driver does

    points = Sobol(dimensions, scramble=False).random_base2((count - 1).bit_length())[:count]
    whole, found = (points.T * 2.0**32).astype(np.uint32), np.zeros((dimensions, count), np.uint32)
    for bit in range((count - 1).bit_length()):  # the later bits are all zero
        found |= ((whole >> (31 - bit)) & 1) << bit
    return found


def scrambling_keys(owners: Array, dimensions: int, replicate: int = 0) -> Array:
    """Derive keys [owner, dimension] from each owner's one uniform draw."""
    keys = [redraw(owners, replicate, _STREAM + d) * 2.0**53 for d in range(dimensions)]
    return np.column_stack(keys).astype(np.int64)


def common_draws(shapes: Array, count: int) -> Array:
    """Return draws [dimension, draw] that serve everyone; `count` is a power of two.

    Each lies in the middle of one of `count` equally likely slices, so each dimension is symmetric.
    """
    found = np.empty((len(shapes) + 1, count))
    if len(shapes):
        keys = scrambling_keys(np.zeros(1), len(shapes))[0]
        _common_draws(sobol_points(len(shapes), count), keys, shapes, 2**32 // count, found)
    return found[:-1]


@inline
def _scrambled(point: int, key: int) -> int:
    """Scramble a point whose bits are reversed, and put them back in order, as a signed number."""
    x = np.uint32(point ^ np.uint32(point * _EVEN[0]))
    x = np.uint32(np.uint32(x + key) * np.uint32((key >> 21) | 1))
    x = np.uint32(x ^ np.uint32(x * _EVEN[1]))
    x = np.uint32(x ^ np.uint32(x * _EVEN[2]))
    x = np.uint32(((x >> 1) & 0x55555555) | ((x & 0x55555555) << 1))
    x = np.uint32(((x >> 2) & 0x33333333) | ((x & 0x33333333) << 2))
    x = np.uint32(((x >> 4) & 0x0F0F0F0F) | ((x & 0x0F0F0F0F) << 4))
    x = np.uint32(((x >> 8) & 0x00FF00FF) | ((x & 0x00FF00FF) << 8))
    return np.int32((x >> 16) | (x << 16))  # type: ignore[return-value]


@inline
def draw(points: Array, key: int, shape: int, grain: int, out: Array, line: Array, n: int) -> None:
    """Make draws of one shape. Each uniform one is the middle of a run of `grain` integers."""
    for i in range(n):
        out[i] = (np.int32(_scrambled(points[i], key) & -grain) + grain / 2) * 2.0**-31
    if shape == NORMAL:
        for i in range(n):
            line[i] = math.sqrt(abs(vector_log((1 - out[i]) * (1 + out[i]))))
        for i in range(n):
            out[i] *= polynomial(_QUANTILE, line[i] * (2 / _FURTHEST) - 1)
    elif shape == TRIANGULAR:
        for i in range(n):
            out[i] /= 1 + math.sqrt(1 - abs(out[i]))


@kernel
def _common_draws(points: Array, keys: Array, shapes: Array, grain: int, out: Array) -> None:
    """Fill all but the last row of `out`, which is scratch space."""
    for d in range(len(shapes)):
        draw(points[d], keys[d], shapes[d], grain, out[d], out[len(shapes)], out.shape[1])
