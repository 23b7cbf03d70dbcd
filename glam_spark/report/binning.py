"""Markets summed into a fixed number of cells where they lie, so that a report never grows."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.engine.arrow_expr import floats, from_map, whole
from glam_spark.engine.blocks import S
from glam_spark.engine.cases import EARTH_KM, Array
from glam_spark.engine.table import Table

BINS, SHARE_CELLS, BANDS, MAP_CELLS = 40, 40, 10, 45


def histograms(
    tastes: Table, names: Sequence[str], clusters: int, low: Array, high: Array
) -> Array:
    """Markets [parameter, cluster, bin]. The first and the last bin lie outside the range."""
    count = partial(_histograms, names, clusters, low, high)
    return _summed(tastes, ["cluster", "tastes"], count)


def share_cells(table: Table, modelled: str, alternatives: Sequence[str]) -> Array:
    """[alternative, sum, cell]: markets, observed shares and modelled ones."""
    return _summed(table, ["observed", modelled], partial(_share_cells, modelled, alternatives))


def calibration(predictions: Table, alternatives: Sequence[str]) -> Array:
    """[sample, alternative, sum, band]: the same for choices, in training and held out."""
    columns = ["sample", "trips", "observed", "predicted"]
    return _summed(predictions, columns, partial(_calibration, alternatives))


def map_cells(tastes: Table, names: Sequence[str]) -> Array:
    """[sum, cell], by the first location: markets, longitudes, latitudes and the named tastes."""
    ends: Array = np.array(_summed(tastes, ["place"], _extent))
    # Longitudes go from 0 to 360 where that keeps the region in one piece.
    low, high = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
    axes = [int(high[1] - low[1] < high[0] - low[0] - 1), 2]
    return _summed(
        tastes, ["place", "tastes"], partial(_map_cells, names, axes, low[axes], high[axes])
    )


def _summed(table: Table, columns: list[str], function: Callable[[pa.Table], S]) -> S:
    return table.parts(columns).total(function)


def _cell(values: Array, low: Array | float, high: Array | float, count: int) -> Array:
    return np.clip((values - low) / np.maximum(high - low, 1e-12) * count, 0, count - 1).astype(int)


def _histograms(
    names: Sequence[str], clusters: int, low: Array, high: Array, rows: pa.Table
) -> Array:
    cluster = floats(rows["cluster"])
    tastes = from_map(names, whole(rows["tastes"]))[cluster >= 0]
    bins = 1 + _cell(tastes, low, high, BINS) - (tastes < low) + (tastes > high)
    found = np.zeros((len(names), clusters, BINS + 2), int)
    np.add.at(found, (np.arange(len(names)), cluster[cluster >= 0, None].astype(int), bins), 1)
    return found


def _pairs(modelled: str, alternatives: Sequence[str], rows: pa.Table) -> Array:
    """[alternative, 2, market]: observed shares and modelled ones."""
    shares = [from_map(alternatives, whole(rows[name])).T for name in ("observed", modelled)]
    return np.stack(shares, axis=1)


def _share_cells(modelled: str, alternatives: Sequence[str], rows: pa.Table) -> Array:
    found = []
    for pair in _pairs(modelled, alternatives, rows):
        pair = pair[:, ~np.isnan(pair).any(axis=0)]
        cell = np.array([SHARE_CELLS, 1]) @ _cell(pair, 0, 1, SHARE_CELLS)
        found.append([np.bincount(cell, weight, SHARE_CELLS**2) for weight in (None, *pair)])
    return np.array(found, float)


def _calibration(alternatives: Sequence[str], rows: pa.Table) -> Array:
    found = np.zeros((2, len(alternatives), 3, BANDS))
    for i, sample in enumerate(("training", "holdout")):
        own = rows.filter(pc.equal(rows["sample"], sample))
        trips = np.nan_to_num(floats(own["trips"]), nan=1)
        for j, pair in enumerate(_pairs("predicted", alternatives, own)):
            known = ~np.isnan(pair).any(axis=0)
            band = _cell(pair[1, known], 0, 1, BANDS)
            found[i, j] = [np.bincount(band, w[known], BANDS) for w in (trips, *trips * pair)]
    return found


def is_projected(tastes: Table) -> bool:
    """Whether the markets' first locations lie in a plane, and not on the globe."""
    return bool(_summed(tastes, ["place"], lambda rows: int(_is_flat(_points(rows)))))


def _points(rows: pa.Table) -> Array:
    place = whole(rows["place"]).drop_null()
    return floats(place.flatten()).reshape(len(place), -1 if len(place) else 3)[:, :3]


def _is_flat(points: Array) -> bool:
    return bool((np.abs(np.linalg.norm(points, axis=1) - EARTH_KM) > 1e-3).any())


def _degrees(rows: pa.Table) -> Array:
    """[market, 3]: longitude in its two ranges, and latitude; or km east, twice, and north."""
    x, y, z = (points := _points(rows)).T
    if _is_flat(points):
        return np.column_stack([x, x, y])
    east = np.degrees(np.arctan2(y, x))
    return np.column_stack([east, east % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))])


def _extent(rows: pa.Table) -> list[tuple[Array, Array]]:
    at = _degrees(rows)
    return [(at.min(axis=0, initial=np.inf), at.max(axis=0, initial=-np.inf))]


def _map_cells(
    names: Sequence[str], axes: list[int], low: Array, high: Array, rows: pa.Table
) -> Array:
    rows = rows.filter(rows["place"].is_valid())
    values = np.column_stack([_degrees(rows)[:, axes], from_map(names, whole(rows["tastes"]))])
    values = values[~np.isnan(values).any(axis=1)]
    cell = _cell(values[:, :2], low, high, MAP_CELLS) @ np.array([MAP_CELLS, 1])
    return np.array(
        [np.bincount(cell, weight, MAP_CELLS**2) for weight in (None, *values.T)], float
    )
