"""Markets summed by where they start and end, into few enough places and flows to draw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.engine.arrow_expr import floats, whole
from glam_spark.engine.cases import EARTH_KM, Array
from glam_spark.engine.table import Table
from glam_spark.report.binning import cell_of

Measures = Callable[[pa.Table], Array]  # numbers to sum, [market, measure]; NaN leaves one out

_MOST_PLACES = 2_000  # more than these are merged in a coarse grid
_COARSE, _FINE = 45, 2**15  # cells along each side
_NAMING = 0.8  # a key names the places if at least this share of them differ in it
_COLUMNS = ["place", "keys", "trips", "cluster", "tastes", "observed"]


@dataclass(frozen=True)
class Places:
    """Where markets lie: in degrees, or in kilometres if `is_flat`."""

    is_flat: bool
    is_merged: bool  # whether a place is a cell of a grid, and not a point of the data
    starts: pd.DataFrame  # by cell: name, east, north, markets, trips
    measures: Array  # [measure, start]: the sums
    ends: pd.DataFrame  # the same as `starts` for the second location; empty if there is none
    flows: pd.DataFrame  # start, end, trips; the largest first, and none within a place


@dataclass(frozen=True)
class _Extent:
    """The range of some markets' coordinates, and their points while those are few."""

    is_flat: bool
    low: Array  # [3], as `_coordinates` has them
    high: Array
    points: frozenset[tuple[float, ...]]

    def __add__(self, other: "_Extent") -> "_Extent":
        return _Extent(
            self.is_flat or other.is_flat,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.points if len(self.points) > _MOST_PLACES else self.points | other.points,
        )


@dataclass(frozen=True)
class _Sums:
    """Sums for each location and cell, with its keys' extremes; and trips between cells."""

    places: pa.Table
    flows: pa.Table

    def __add__(self, other: "_Sums") -> "_Sums":
        return _grouped(
            pa.concat_tables([self.places, other.places]),
            pa.concat_tables([self.flows, other.flows]),
        )


def places_of(tastes: Table, locations: int, keys: Sequence[str], measures: Measures) -> Places:
    """Sum the markets of a table of tastes by their first two locations, or their only one."""
    locations = min(locations, 2)
    extent = tastes.parts(["place"]).total(partial(_extent, locations))
    is_merged = len(extent.points) > _MOST_PLACES
    sums = tastes.parts(_COLUMNS).total(
        partial(_sums, locations, keys, measures, extent, _COARSE if is_merged else _FINE)
    )
    rows = sums.places.to_pandas().set_index("cell").sort_index()
    starts, ends = (_described(rows[rows["location"] == n], len(keys)) for n in (0, 1))
    flows = sums.flows.to_pandas().query("start != end")
    return Places(
        extent.is_flat,
        is_merged,
        starts,
        starts.filter(like="measure ").to_numpy().T,
        ends,
        flows.sort_values(["trips", "start", "end"], ascending=False),
    )


def _points(rows: pa.Table, locations: int) -> Array:
    """Take the points in space that stand for markets' locations: [location, market, 3]."""
    place = whole(rows["place"]).drop_null()
    axes = floats(place.flatten()).reshape(len(place), -1 if len(place) else 3 * locations)
    return axes[:, : 3 * locations].reshape(len(place), locations, 3).transpose(1, 0, 2)


def _is_flat(points: Array) -> bool:
    return bool((np.abs(np.linalg.norm(points, axis=-1) - EARTH_KM) > 1e-3).any())


def _coordinates(points: Array) -> Array:
    """Turn points into longitude from −180°, longitude from 0°, and latitude.

    Points in a plane give km east, twice, and km north.
    """
    x, y, z = np.moveaxis(points, -1, 0)
    if _is_flat(points):
        return np.stack([x, x, y], axis=-1).round(7)
    east = np.degrees(np.arctan2(y, x))
    return np.stack([east, east % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))], axis=-1).round(7)


def _extent(locations: int, rows: pa.Table) -> _Extent:
    points = _points(rows, locations)
    at = _coordinates(points).reshape(-1, 3)
    distinct = pd.DataFrame(at).drop_duplicates().head(_MOST_PLACES + 1)
    return _Extent(
        _is_flat(points),
        at.min(axis=0, initial=np.inf),
        at.max(axis=0, initial=-np.inf),
        frozenset(distinct.itertuples(index=False, name=None)),
    )


def _sums(
    locations: int,
    keys: Sequence[str],
    measures: Measures,
    extent: _Extent,
    cells: int,
    rows: pa.Table,
) -> _Sums:
    rows = rows.filter(rows["place"].is_valid())
    values = measures(rows)
    is_known = ~np.isnan(values).any(axis=1)
    rows, values = rows.filter(is_known), values[is_known]
    # Longitudes go from 0 to 360 where that keeps the region in one piece.
    spans = extent.high - extent.low
    axes = [1 if spans[1] < spans[0] - 1 else 0, 2]
    at = _coordinates(_points(rows, locations))[..., axes]
    cell = cell_of(at, extent.low[axes], extent.high[axes], cells) @ np.array([cells, 1])
    trips = np.nan_to_num(floats(rows["trips"]), nan=1)
    common = {"markets": np.ones(len(rows)), "trips": trips}
    common |= {f"measure {m}": column for m, column in enumerate(values.T)}
    for k, key in enumerate(keys):
        names = pc.map_lookup(rows["keys"], key, "first")
        common |= {f"min {k}": names, f"max {k}": names}
    places = [
        pa.table(
            {"location": np.full(len(rows), n), "cell": cell[n], "east": east, "north": north}
            | common
        )
        for n, (east, north) in enumerate(at.transpose(0, 2, 1))
    ]
    flows = pa.table({"start": cell[0], "end": cell[-1], "trips": trips})
    return _grouped(pa.concat_tables(places), flows)


def _grouped(places: pa.Table, flows: pa.Table) -> _Sums:
    """Merge the rows of each place and of each flow, whose first two columns identify them."""

    def merged(rows: pa.Table) -> pa.Table:
        keys, others = rows.column_names[:2], rows.column_names[2:]
        ways = [(name, name[:3] if name[:3] in ("min", "max") else "sum") for name in others]
        found = rows.group_by(keys, use_threads=False).aggregate(ways)
        order = [*keys, *(f"{name}_{way}" for name, way in ways)]
        return found.select(order).rename_columns(rows.column_names)

    return _Sums(merged(places), merged(flows))


def _described(rows: pd.DataFrame, keys: int) -> pd.DataFrame:
    """Give places their mean coordinates, and their names by the key that tells them apart best.

    A zone lies in one place, so its column has other values in each. Of several such keys, the one
    that is most often constant within a place is taken.
    """
    rows = rows.assign(
        east=rows["east"] / rows["markets"], north=rows["north"] / rows["markets"], name=""
    )
    extremes = [(rows[f"min {k}"], rows[f"max {k}"]) for k in range(keys)]
    scores = [(low.nunique() + high.nunique(), (low == high).sum()) for low, high in extremes]
    if scores and max(scores)[0] >= 2 * _NAMING * len(rows):
        low, high = (names.fillna("") for names in extremes[scores.index(max(scores))])
        rows["name"] = low.where(low == high, "several, from " + low + " to " + high)
    return rows
