"""Least squares from sums."""

from dataclasses import dataclass

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.errors import InputError, listed
from glam_spark.models.likelihood.covariance import collinear

WEAK = 10  # the first-stage F below which instruments are weak (Staiger and Stock)


@dataclass(frozen=True)
class Spread:
    """A weighted mean and the sums of products about it, which add without losing precision."""

    weight: float
    mean: Array
    squares: Array

    @classmethod
    def of(cls, values: Array, weight: Array) -> "Spread":
        """Summarise `values[row, variable]`. A constant variable's squares are exactly zero."""
        pivot, total = values[weight.argmax()], float(weight.sum())
        mean = pivot + weight @ (values - pivot) / (total or 1)
        return cls(total, mean, (values - mean).T * weight @ (values - mean))

    def __add__(self, other: "Spread") -> "Spread":
        if not self.weight or not other.weight:
            return self if self.weight else other
        weight, gap = self.weight + other.weight, other.mean - self.mean
        between = np.outer(gap, gap) * self.weight * other.weight / weight
        mean = self.mean + gap * other.weight / weight
        return Spread(weight, mean, self.squares + other.squares + between)

    def regress(self) -> Array:
        """Regress the last variable on the others; return the constant and then the slopes."""
        slopes = inverse(self.squares[:-1, :-1])[0] @ self.squares[:-1, -1]
        return np.r_[self.mean[-1] - self.mean[:-1] @ slopes, slopes]


def inverse(products: Array) -> tuple[Array, int]:
    """A generalised inverse of sums of products, whatever their units, and their rank."""
    scale = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), np.inf))
    spread, axes = np.linalg.eigh(products / np.outer(scale, scale))
    kept = spread > 1e-11
    half = axes[:, kept] / scale[:, None]
    return half / spread[kept] @ half.T, int(kept.sum())


def partialled(products: Array, first: int) -> Array:
    """The sums of products of the later variables, less what the `first` ones explain."""
    cross = products[:first, first:]
    return products[first:, first:] - cross.T @ inverse(products[:first, :first])[0] @ cross


def require_independent(products: Array, exogenous: int, names: list[str], where: str) -> None:
    """Refuse instruments that are collinear with the exogenous terms or with each other.

    In `products` the exogenous terms come first, and then the instruments.
    """
    products = products[: exogenous + len(names), : exogenous + len(names)]
    idle, tied = collinear(partialled(products, exogenous), 1e3 * np.diag(products)[exogenous:])
    problems = []
    if idle.any():
        problems.append(f"constant, or collinear with the exogenous terms: {listed(names, idle)}")
    if tied.any():
        problems.append(f"collinear with each other: {listed(names, tied)}")
    if problems:
        raise InputError(f"instruments {where} are {'; and '.join(problems)}; drop or replace them")


def f_statistics(products: Array, exogenous: int, instruments: int, rows: float) -> Array:
    """Return the instruments' first-stage F statistic for each endogenous variable.

    In `products` the exogenous terms come first, then the instruments, then those variables. `rows`
    counts the observations, less one if the products are about their means.
    """
    both = exogenous + instruments
    without = np.diag(partialled(products, exogenous))[instruments:]
    left = np.maximum(np.diag(partialled(products, both)), 1e-15 * np.diag(products)[both:])
    freedom = rows - inverse(products[:both, :both])[1]
    return np.maximum(without - left, 0) / instruments / np.maximum(left, 1e-300) * freedom
