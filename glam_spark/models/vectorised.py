"""Helpers for kernels, written so that loops which call them use vector instructions.

Where a helper takes a count `n`, it works on the first `n` entries of each of its arrays.
"""

import math
from collections.abc import Sequence

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.jit import inline, reordered

Series = tuple[tuple[float, ...], tuple[float, ...]]  # a polynomial's even and odd coefficients


def series_of(coefficients: Sequence[float]) -> Series:
    """Arrange a polynomial's coefficients, which start with the constant, for `polynomial`."""
    return tuple(coefficients[::2])[::-1], tuple(coefficients[1::2])[::-1]


_EXP = series_of([1 / math.factorial(n) for n in range(14)])
_ATANH = series_of([1 / n for n in range(1, 22, 2)])


@reordered
def polynomial(series: Series, x: float) -> float:
    """Evaluate a polynomial at x, summing its even and its odd terms apart.

    The processor then works on both at once. And each loop is short enough for LLVM to unroll,
    without which the loop around it would not use vector instructions.
    """
    even, odd, square = 0.0, 0.0, x * x
    for term in series[0]:
        even = even * square + term
    for term in series[1]:
        odd = odd * square + term
    return even + odd * x


@reordered
def dot(a: Array, b: Array, n: int) -> float:
    """The inner product of the first `n` entries."""
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@reordered
def vector_exp(x: float) -> float:
    """Return exp(x) for x < 700, in a form that vectorises, unlike the C library's."""
    near = max(x, -700.0)
    power = np.floor(near * 1.4426950408889634 + 0.5)
    series = polynomial(_EXP, near - power * 0.6931471805599453)
    scale = np.int64((np.int64(np.int32(power)) + 1023) << 52).view(np.float64)
    return series * scale if x > -700.0 else 0.0


@reordered
def vector_log(x: float) -> float:
    """Return ln(x) for x > 0, in a form that vectorises.

    It writes x = 2^power · rest, and takes ln(rest) = 2 atanh(ratio) from a series.
    """
    power = (np.float64(x * 1.4142135623730951).view(np.int64) >> 52) - 1023
    rest = x * np.int64((1023 - power) << 52).view(np.float64)
    ratio = (rest - 1) / (rest + 1)
    return np.int32(power) * 0.6931471805599453 + 2 * ratio * polynomial(_ATANH, ratio * ratio)


@reordered
def triple_dot(a: Array, b: Array, c: Array, n: int) -> float:
    """Sum the products of three arrays' entries."""
    total = 0.0
    for i in range(n):
        total += a[i] * b[i] * c[i]
    return total


@inline
def fill(out: Array, value: float, n: int) -> None:
    for i in range(n):
        out[i] = value


@inline
def multiply(a: Array, b: Array, out: Array, n: int) -> None:
    for i in range(n):
        out[i] = a[i] * b[i]


@inline
def multiply_by(factor: Array, out: Array, n: int) -> None:
    """Multiply in place. Given one array twice, `multiply` would not use vector instructions."""
    for i in range(n):
        out[i] *= factor[i]


@inline
def add_scaled(scale: float, a: Array, out: Array, n: int) -> None:
    for i in range(n):
        out[i] += scale * a[i]


@reordered
def add_product(scale: float, a: Array, b: Array, out: Array, n: int) -> None:
    for i in range(n):
        out[i] += scale * a[i] * b[i]


@inline
def softmax_columns(rows: Array, log_sum: Array, total: Array, n: int) -> None:
    """Turn each column into probabilities, and give the logarithm of its sum of exponentials."""
    fill(log_sum, -np.inf, n)
    fill(total, 0.0, n)
    for j in range(len(rows)):
        row = rows[j]
        for i in range(n):
            log_sum[i] = max(log_sum[i], row[i])
    if len(rows) == 1:
        fill(rows[0], 1.0, n)
        return
    for j in range(len(rows)):
        row = rows[j]
        for i in range(n):
            row[i] = vector_exp(row[i] - log_sum[i])
            total[i] += row[i]
    for i in range(n):
        log_sum[i] += vector_log(total[i])
    for i in range(n):
        total[i] = 1.0 / total[i]
    for j in range(len(rows)):
        multiply_by(total, rows[j], n)
