"""Markets' counts in the form that the posterior's kernels take."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glam_spark.engine.cases import Array, Cases

_CHUNK_NUMBERS = 250_000  # of a matrix for each market, so that a chunk stays in the cache


class Counts(NamedTuple):
    """A block of markets' terms and counts, in the form that the posterior's kernels take."""

    start: Array  # [alternative + 1], as in Design
    parameter: Array  # [term]
    values: Array  # [market, term]
    counts: Array  # [market, alternative], NaN where unavailable
    draw: Array  # [market]


def counts_of(cases: Cases) -> Counts:
    """Return a block in the kernels' form, with the one set of types they are compiled for."""
    counts = np.where(cases.available, cases.counts, np.nan)
    arrays = (np.require(array, float, ["C", "W"]) for array in (cases.values, counts, cases.draw))
    return Counts(cases.design.start, cases.design.parameter, *arrays)


def take(data: Counts, rows: Array | slice) -> Counts:
    """Some of a block's markets."""
    return data._replace(values=data.values[rows], counts=data.counts[rows], draw=data.draw[rows])


def chunks(markets: int, parameters: int) -> Iterator[slice]:
    """Runs of markets that are short enough to hold a matrix of parameters for each."""
    size = max(_CHUNK_NUMBERS // parameters**2, 64)
    return (slice(first, first + size) for first in range(0, markets, size))
