"""Blocks of cases and the design of their utilities: the data shape that every estimator sees."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Array = NDArray[Any]
EARTH_KM = 6371.0088  # the radius of the globe on which places lie


@dataclass(frozen=True)
class Design:
    """Which parameter multiplies each term of each utility.

    Most of X[alternative, parameter] is structurally zero, so cases store only its terms:
    those of alternative j are `start[j]:start[j + 1]`.
    """

    alternatives: tuple[str, ...]
    parameters: tuple[str, ...]
    start: Array  # [alternative + 1], uint64
    parameter: Array  # [term], uint64

    @classmethod
    def of(cls, utilities: dict[str, Sequence[str]]) -> "Design":
        """The design in which each alternative has the named parameters, in that order."""
        terms = [name for names in utilities.values() for name in names]
        position = {name: k for k, name in enumerate(dict.fromkeys(terms))}
        return cls(
            tuple(utilities),
            tuple(position),
            np.cumsum([0, *map(len, utilities.values())]).astype(np.uint64),
            np.array([position[name] for name in terms], dtype=np.uint64),
        )

    @property
    def alternative(self) -> Array:
        """The alternative that owns each term: [term]."""
        return np.repeat(np.arange(len(self.alternatives)), np.diff(self.start).astype(int))

    @property
    def terms(self) -> list[tuple[str, str]]:
        """Each term's alternative and parameter, by name."""
        pairs = zip(self.alternative, self.parameter, strict=True)
        return [(self.alternatives[j], self.parameters[k]) for j, k in pairs]

    def dense(self, values: Array) -> Array:
        """Spread `values[..., term]` into the full array X[..., alternative, parameter]."""
        x = np.zeros((*values.shape[:-1], len(self.alternatives), len(self.parameters)))
        x[..., self.alternative, self.parameter] = values
        return x


@dataclass(frozen=True)
class Cases:
    """A block of cases: markets, or people's choices. A panel's cases are adjacent."""

    design: Design
    labels: pa.Table  # [case]: market, keys, segment, trips, any panel, and those named below
    values: Array  # [case, term], zero where the alternative is unavailable
    available: Array  # [case, alternative]
    counts: Array  # [case, alternative], weighted
    place: Array  # [case, coordinate]: where the case lies, for finding neighbours
    holdout: Array  # [case]
    draw: Array  # [case], uniform on [0, 1): a hash of the id and the seed; NaN without `estimate`
    weight: Array  # [case]: what its counts have been multiplied by
    traits: Array  # [case, trait]: the decision-maker's variables
    instruments: Array  # [case, column]: each alternative's in turn, zero where it is unavailable
    # [case, alternative], or with no columns: what each count would be with its trips' weights
    # squared, for markets that were aggregated from weighted trips
    squared_weights: Array

    def __len__(self) -> int:
        return len(self.draw)

    def take(self, rows: Array) -> "Cases":
        """The cases picked by a mask or by positions."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        arrays = {name: getattr(self, name)[rows] for name in _ARRAYS}
        return replace(self, labels=self.labels.take(rows), **arrays)

    def part(self, mask: Array) -> list["Cases"]:
        """Return the cases in a mask as a list of one block, or of none: no block is empty."""
        return [self if mask.all() else self.take(mask)] if mask.any() else []

    @staticmethod
    def concatenate(blocks: Sequence["Cases"]) -> "Cases":
        """One block holding all of `blocks`."""
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(b, name) for b in blocks]) for name in _ARRAYS
        }
        return replace(blocks[0], labels=pa.concat_tables(b.labels for b in blocks), **arrays)

    @property
    def informative(self) -> Array:
        """Whether each case has trips and a real choice, and so says something of tastes."""
        each = np.ones(len(self.design.alternatives))
        return (self.available @ each > 1) & (self.counts @ each > 0)

    @property
    def shares(self) -> Array:
        """Observed shares [case, alternative]; NaN where unavailable or without trips."""
        with np.errstate(invalid="ignore"):
            shares = self.counts / self.counts.sum(axis=1, keepdims=True)
        return np.where(self.available, shares, np.nan)


_ARRAYS = (
    "values",
    "available",
    "counts",
    "place",
    "holdout",
    "draw",
    "weight",
    "traits",
    "instruments",
    "squared_weights",
)


def training(cases: Cases) -> list[Cases]:
    """Return a block's informative cases that are not held out, as a list of one block or none."""
    return cases.part(cases.informative & ~cases.holdout)


def held_out(cases: Cases) -> list[Cases]:
    return cases.part(cases.informative & cases.holdout)


def grouping(column: str) -> str:
    """The label that holds a column by which cases are split."""
    return f"by {column}"


def attribute_label(alternative: str, attribute: str) -> str:
    """The label that holds an attribute from which a policy evaluates a term again."""
    return f"attribute {alternative!r} {attribute}"


def condition_label(condition: str) -> str:
    """The label that is one where a condition holds, and else zero."""
    return f"where {condition}"


def slope_label(alternative: str, parameter: str) -> str:
    """The label that holds each case's own slope of an externality."""
    return f"slope {alternative!r} {parameter}"
