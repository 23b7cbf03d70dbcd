"""Checking that counts look like independent trips, as the posterior assumes."""

from dataclasses import dataclass

import numpy as np

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.tallies import Examples
from glam_spark.errors import counted
from glam_spark.models.shares import shortfalls
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

_RULED_OUT = 200.0  # a shortfall of utility that no real attribute gives
_ENOUGH = 20  # the fewest counts whose pattern is taken to mean anything


@dataclass(frozen=True)
class _Divisor:
    """A greatest common divisor, where adding two gives the greatest divisor common to both."""

    value: int

    def __add__(self, other: "_Divisor") -> "_Divisor":
        return _Divisor(int(np.gcd(self.value, other.value)))


@dataclass(frozen=True)
class CountPattern(Sums):
    """Sums over the counts that show if they were expanded, or if an attribute holds a code."""

    positive: int
    fractional: int
    ones: int
    expected_ones: float  # how many counts would be 1 if trips were drawn from the fitted shares
    divisor: _Divisor
    coded: Examples  # markets with an alternative that seems to have a code for no service

    @classmethod
    def of(cls, cases: Cases, tastes: Array, fitted: Array) -> "CountPattern":
        counts = cases.counts[cases.counts > 0]
        whole, trips = np.rint(counts), cases.counts.sum(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            chance_of_one = trips * fitted * (1 - fitted) ** np.maximum(trips - 1, 0)
        return cls(
            len(counts),
            int((np.abs(counts - whole) > 1e-6).sum()),
            int((whole == 1).sum()),
            float(np.nansum(chance_of_one)),
            _Divisor(int(np.gcd.reduce(whole.clip(max=2**62).astype(np.int64)))),
            Examples.of(cases.labels["market"], shortfalls(cases, tastes).max(axis=1) > _RULED_OUT),
        )

    def warnings(self, study: Study) -> list[JobWarning]:
        return self._expansion_warning(study) + self._code_warning()

    def _code_warning(self) -> list[JobWarning]:
        text = (
            f"in {counted(self.coded.count, 'market')}, such as {self.coded}, an attribute rules "
            "out an alternative altogether, which narrows the prior of its taste and can keep the "
            "fit from converging; if a value such as 9999 means no service, say so in "
            "data.available"
        )
        return [JobWarning("ruled_out", text)] if self.coded.count else []

    def _expansion_warning(self, study: Study) -> list[JobWarning]:
        """A warning if the counts are fractional, or seem to be expanded from fewer trips."""
        if self.fractional:
            sign = f"{counted(self.fractional, 'count')} of {self.positive:,} are fractional"
        elif self.divisor.value > 1 and self.positive >= _ENOUGH:
            sign = f"every count is a multiple of {self.divisor.value:,}"
        elif study.data.weight:
            sign = "the counts are multiplied by data.weight"
        elif self.expected_ones >= _ENOUGH and self.ones < 0.2 * self.expected_ones:
            sign = f"{self.ones:,} counts are 1, where about {self.expected_ones:,.0f} would be"
        else:
            return []
        text = (
            f"{sign}, as in weighted, expanded, rounded or modelled data. The posterior takes each "
            "trip as observed by itself, so expanded counts make its errors too small and its "
            "spreads too wide; give the trips that were really observed, if you have them"
        )
        return [JobWarning("expanded_counts", text)]
