"""Quantiles from sums: values are counted in buckets a thousandth of their size wide."""

from dataclasses import dataclass

import numpy as np

from glam_spark.engine.cases import Array

_DROPPED_BITS = 42  # of the 52 in a float's mantissa


@dataclass(frozen=True)
class Distribution:
    """A histogram of the markets' values, which adds over blocks.

    A bucket stands for the mean of its values, so one that has a single value is exact.
    """

    buckets: Array  # ascending
    sums: Array  # [3, bucket]: markets, trips, values

    @classmethod
    def of(cls, values: Array, trips: Array) -> "Distribution":
        """Count the markets' values, with their trips, into buckets. NaN is left out."""
        trips, values = trips[~np.isnan(values)], values[~np.isnan(values)]
        size = np.abs(values).view(np.int64) >> _DROPPED_BITS
        return cls._merged(
            np.where(values < 0, -size, size), np.array([0 * trips + 1, trips, values])
        )

    @classmethod
    def _merged(cls, buckets: Array, sums: Array) -> "Distribution":
        distinct, which = np.unique(buckets, return_inverse=True)
        return cls(distinct, np.array([np.bincount(which, row) for row in sums], float))

    def __add__(self, other: "Distribution") -> "Distribution":
        return self._merged(np.r_[self.buckets, other.buckets], np.hstack([self.sums, other.sums]))

    def quantiles(self, levels: Array) -> Array:
        """Return interpolated quantiles, each market weighing the same; NaN without markets."""
        markets, _, total = self.sums
        if not len(markets):
            return np.full(len(levels), np.nan)
        rank, ends = levels * (markets.sum() - 1), markets.cumsum()
        low, high = (
            (total / markets)[np.searchsorted(ends, f(rank), "right")] for f in (np.floor, np.ceil)
        )
        return low + (high - low) * (rank % 1)

    def trip_quantiles(self, levels: Array) -> Array:
        """Return quantiles weighted by trips: the least values that so many do not exceed."""
        markets, trips, total = self.sums
        if not trips.sum():
            return np.full(len(levels), np.nan)
        return (total / markets)[
            np.searchsorted(trips.cumsum(), levels * trips.sum() * (1 - 1e-12))
        ]
