"""Markets summed into a fixed number of cells where they lie, so that a report never grows."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.engine.arrow_expr import floats, from_map, whole
from glam_spark.engine.blocks import S
from glam_spark.engine.cases import Array
from glam_spark.engine.table import Table

BINS, SHARE_CELLS, BANDS = 40, 40, 10


def histograms(
    tastes: Table, names: Sequence[str], clusters: int, low: Array, high: Array
) -> Array:
    """Count markets [parameter, cluster, bin]. The first and last bins lie outside the range."""
    count = partial(_histograms, names, clusters, low, high)
    return _summed(tastes, ["cluster", "tastes"], count)


def share_cells(table: Table, modelled: str, alternatives: Sequence[str]) -> Array:
    """Sum the markets, their observed shares and their modelled ones: [alternative, sum, cell]."""
    return _summed(table, ["observed", modelled], partial(_share_cells, modelled, alternatives))


def calibration(predictions: Table, alternatives: Sequence[str]) -> Array:
    """Sum the choices, their observed shares and their predicted ones, in bands of the latter.

    The result is [sample, alternative, sum, band], with the training sample before the holdout.
    """
    columns = ["sample", "trips", "observed", "predicted"]
    return _summed(predictions, columns, partial(_calibration, alternatives))


def _summed(table: Table, columns: list[str], function: Callable[[pa.Table], S]) -> S:
    return table.parts(columns).total(function)


def cell_of(values: Array, low: Array | float, high: Array | float, count: int) -> Array:
    """Number each value's cell, among `count` equal ones from `low` to `high`."""
    return np.clip((values - low) / np.maximum(high - low, 1e-12) * count, 0, count - 1).astype(int)


def _histograms(
    names: Sequence[str], clusters: int, low: Array, high: Array, rows: pa.Table
) -> Array:
    cluster = floats(rows["cluster"])
    tastes = from_map(names, whole(rows["tastes"]))[cluster >= 0]
    bins = 1 + cell_of(tastes, low, high, BINS) - (tastes < low) + (tastes > high)
    found = np.zeros((len(names), clusters, BINS + 2), int)
    np.add.at(found, (np.arange(len(names)), cluster[cluster >= 0, None].astype(int), bins), 1)
    return found


def _pairs(modelled: str, alternatives: Sequence[str], rows: pa.Table) -> Array:
    """Pair the observed shares with the modelled ones: [alternative, 2, market]."""
    shares = [from_map(alternatives, whole(rows[name])).T for name in ("observed", modelled)]
    return np.stack(shares, axis=1)


def _share_cells(modelled: str, alternatives: Sequence[str], rows: pa.Table) -> Array:
    found = []
    for pair in _pairs(modelled, alternatives, rows):
        pair = pair[:, ~np.isnan(pair).any(axis=0)]
        cell = np.array([SHARE_CELLS, 1]) @ cell_of(pair, 0, 1, SHARE_CELLS)
        found.append([np.bincount(cell, weight, SHARE_CELLS**2) for weight in (None, *pair)])
    return np.array(found, float)


def _calibration(alternatives: Sequence[str], rows: pa.Table) -> Array:
    found = np.zeros((2, len(alternatives), 3, BANDS))
    for i, sample in enumerate(("training", "holdout")):
        own = rows.filter(pc.equal(rows["sample"], sample))
        trips = np.nan_to_num(floats(own["trips"]), nan=1)
        for j, pair in enumerate(_pairs("predicted", alternatives, own)):
            known = ~np.isnan(pair).any(axis=0)
            band = cell_of(pair[1, known], 0, 1, BANDS)
            found[i, j] = [np.bincount(band, w[known], BANDS) for w in (trips, *trips * pair)]
    return found
