"""Simulated trips with known tastes, shaped like the GLAM paper's New York State study.

Everything about a market follows from the seed and the market's number, and everything about a
trip from the seed and the trip's number, so any executor can make any part of the data.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
from scipy.special import ndtri, softmax

from glam_spark.engine.cases import Array
from glam_spark.engine.hashing import uniform

MODES = ("driving", "transit", "ondemand", "biking", "walking", "carpool")
SEGMENTS = ("not_low_income", "low_income", "senior", "student")
ATTRIBUTES = ("time", "cost", "access", "egress", "transfers", "surge")
PLACE = ("origin_lon", "origin_lat", "dest_lon", "dest_lat")
# Mean tastes of the car-minded and the urban cluster, and their spread within a cluster.
TASTES = {
    "time_auto": (-3.0, -4.5, 0.3),
    "cost": (-0.25, -0.2, 0.015),
    "asc_driving": (1.3, -0.6, 0.25),
    "time_in_vehicle": (-2.5, -1.8, 0.2),
    "time_access": (-3.5, -2.5, 0.2),
    "time_egress": (-3.5, -2.5, 0.2),
    "transfers": (-0.9, -0.5, 0.05),
    "asc_transit": (-3.2, 0.6, 0.25),
    "asc_ondemand": (-2.6, -0.8, 0.25),
    "surge": (0.3, 0.3, 0.02),
    "time_active": (-4.5, -3.2, 0.3),
    "asc_biking": (-3.6, -2.2, 0.25),
    "asc_walking": (0.2, 1.6, 0.25),
}
_COST_SENSITIVITY = np.array([0.7, 1.4, 1.1, 1.25])  # by segment
_DESTINATIONS = 8  # for each origin


@dataclass(frozen=True)
class Markets:
    """The true tastes, attributes and shares of some simulated markets."""

    keys: dict[str, Array]  # origin, destination and segment numbers: [market]
    place: dict[str, Array]  # [market]
    distance: Array  # [market], km
    cluster: Array  # [market]
    tastes: dict[str, Array]  # [market]
    attributes: dict[str, Array]  # [market, mode]; minutes and dollars
    shares: Array  # [market, mode]


@dataclass(frozen=True)
class Region:
    """A square grid of zones 1 km apart, with a town every 12 km."""

    markets: int
    seed: int

    @property
    def _side(self) -> int:
        return max(int(np.ceil(np.sqrt(self.markets / len(SEGMENTS) / _DESTINATIONS))), 12)

    def _uniform(self, numbers: Array, stream: int) -> Array:
        return uniform(numbers, self.seed, stream)

    def _normal(self, numbers: Array, stream: int) -> Array:
        return ndtri(np.maximum(self._uniform(numbers, stream), 1e-16))

    def describe(self, market: Array) -> Markets:
        """The markets with these numbers."""
        pair, segment = np.divmod(market, len(SEGMENTS))
        side = self._side
        slot, origin = np.divmod(pair, side * side)
        x, y = origin % side, origin // side
        # The slot fixes the eastward offset, so no two pairs of one origin coincide.
        to_x = (np.clip(x - _DESTINATIONS // 2, 0, side - _DESTINATIONS) + slot) % side
        to_y = np.clip(y + np.rint(2.5 * self._normal(pair, 1)).astype(int), 0, side - 1)
        distance = 0.6 + 1.25 * np.hypot(to_x - x, to_y - y)
        urban = np.cos(x * np.pi / 6) + np.cos(y * np.pi / 6)
        cluster = (urban + 0.15 * self._normal(market, 2) > 0.4).astype(int)

        tastes = {}
        for k, (name, (*means, spread)) in enumerate(TASTES.items()):
            wave = np.sin(x / (3.0 + k % 4) + k) + np.cos(y / (4.0 + k % 3) + 2 * k)
            deviation = 0.8 * wave + 0.6 * self._normal(market, 10 + k)
            tastes[name] = np.array(means)[cluster] + spread * deviation
        tastes["cost"] *= _COST_SENSITIVITY[segment]

        attributes = self._attributes(pair, distance, urban)
        return Markets(
            {"origin": origin, "destination": to_y * side + to_x, "segment": segment},
            dict(zip(PLACE, (*_degrees(x, y), *_degrees(to_x, to_y)), strict=True)),
            distance,
            cluster,
            tastes,
            attributes,
            softmax(_utilities(tastes, attributes), axis=1),
        )

    def _attributes(self, pair: Array, km: Array, urban: Array) -> dict[str, Array]:
        def varied(mean: Array | float, spread: float, stream: int) -> Array:
            return mean * np.exp(spread * self._normal(pair, 30 + stream))

        auto = varied(2 + km * (2.0 + 0.3 * urban), 0.25, 0)
        # Where on-demand rides are unusually attractive their fare is higher too. A modeller
        # who cannot see `surge` therefore faces an endogenous fare.
        surge = np.clip(self._normal(pair, 3), -2.5, 2.5)
        by_mode = {
            "time": {
                "driving": auto,
                "transit": varied(3 + 3 * km, 0.3, 1),
                "ondemand": auto + varied(3.0, 0.3, 2),
                "biking": varied(4.2 * km, 0.15, 3),
                "walking": varied(12 * km, 0.1, 4),
                "carpool": auto * varied(1.2, 0.1, 5),
            },
            "cost": {
                "driving": varied(0.3 * km + 0.5 * (urban + 2), 0.5, 6),
                "transit": varied(2.0, 0.25, 7),
                "ondemand": 3.5 + 0.6 * km + 0.2 * auto + 1.2 * surge,
                "carpool": varied(1 + 0.3 * km, 0.4, 8),
            },
            "access": {"transit": varied(6.0, 0.5, 9)},
            "egress": {"transit": varied(6.0, 0.5, 10)},
            "transfers": {"transit": np.floor(self._uniform(pair, 4) * (1 + km / 4))},
            "surge": {"ondemand": surge},
        }
        zero = np.zeros(len(pair))
        return {
            name: np.column_stack([by_mode[name].get(mode, zero) for mode in MODES])
            for name in ATTRIBUTES
        }

    def truth(self, first: int, last: int) -> pa.Table:
        """A row for each of these markets: its keys, cluster, tastes and expected shares."""
        markets = self.describe(np.arange(first, last))
        return pa.table(
            {
                **_keys(markets, np.arange(last - first)),
                "cluster": markets.cluster,
                **{f"taste_{name}": values for name, values in markets.tastes.items()},
                **{f"share_{mode}": markets.shares[:, j] for j, mode in enumerate(MODES)},
            }
        )

    def trips(self, first: int, last: int) -> pa.Table:
        """The trips with these numbers, each with the attributes of its own mode only.

        They come in no order of market, as in a real trip file.
        """
        trip = np.arange(first, last)
        markets, cumulative_size = _whole(self)
        market = np.searchsorted(cumulative_size, self._uniform(trip, 50), side="right")
        cumulative_share = markets.shares[:, :-1].cumsum(axis=1)
        mode = (self._uniform(trip, 51)[:, None] >= cumulative_share[market]).sum(axis=1)
        columns = {name: values[market, mode] for name, values in markets.attributes.items()}
        columns["time"] = columns["time"] * (0.85 + 0.3 * self._uniform(trip, 52))
        columns["distance"] = markets.distance[market]
        return pa.table(
            {
                "trip": trip,
                **_keys(markets, market),
                "mode": pa.array(MODES).take(mode),
                **{name: values.round(2) for name, values in columns.items()},
                **{name: values[market] for name, values in markets.place.items()},
            }
        )


@lru_cache(maxsize=1)
def _whole(region: Region) -> tuple[Markets, Array]:
    """Every market, and the cumulative chance that a trip belongs to each."""
    numbers = np.arange(region.markets)
    size = np.exp(0.9 * region._normal(numbers, 5)).cumsum()
    return region.describe(numbers), size / size[-1]


def _degrees(x: Array, y: Array) -> tuple[Array, Array]:
    return (-76 + x / 82.0).round(5), (42.5 + y / 111.2).round(5)


def _keys(markets: Markets, rows: Array) -> dict[str, Array]:
    keys = {name: values[rows] for name, values in markets.keys.items()}
    return {**keys, "segment": pa.array(SEGMENTS).take(keys["segment"])}


def _utilities(tastes: dict[str, Array], attributes: dict[str, Array]) -> Array:
    """Eqs. 33-38, with times in hours: [market, mode]."""
    time = ("auto", "in_vehicle", "auto", "active", "active", "auto")
    utility = np.column_stack([tastes[f"time_{kind}"] for kind in time]) * attributes["time"] / 60
    for name in ("access", "egress"):
        utility += tastes[f"time_{name}"][:, None] * attributes[name] / 60
    for name in ("cost", "transfers", "surge"):
        utility += tastes[name][:, None] * attributes[name]
    for j, mode in enumerate(MODES[:-1]):
        utility[:, j] += tastes[f"asc_{mode}"]
    return utility
