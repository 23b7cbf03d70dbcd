"""Maps drawn from the data's own coordinates, with no tiles to fetch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure

from glam_spark.data.packing import KM_IN
from glam_spark.data.zones import Zone
from glam_spark.engine.cases import EARTH_KM, Array
from glam_spark.errors import counted
from glam_spark.report.drawing import RED, RISING, figure, label
from glam_spark.report.panels import Findings
from glam_spark.report.places import Measures, Places, places_of
from glam_spark.report.text import amount, percent

_MOST_FLOWS, _WIDTHS = 30, 3
_MOST_VERTICES = 20_000  # of all the outlines in a map
_MARGIN = 0.08  # of a map's extent, on each side
_KM_IN_DEGREE = EARTH_KM * np.pi / 180


@dataclass(frozen=True)
class Ground:
    """What lies under a map's marks: its extent, its scale and any zones."""

    low: Array  # east and north
    high: Array
    axes: tuple[str, str]
    km: float | None  # in one unit north, if that is known
    is_degrees: bool
    zones: Sequence[Zone]  # those within the extent, in the map's coordinates
    note: str  # what a caption must say of the zones

    @classmethod
    def of_degrees(cls, points: Array, zones: Sequence[Zone]) -> "Ground":
        if points[:, 0].max() > 180:  # the map's longitudes run from 0 to 360
            zones = [
                Zone(zone.name, [np.c_[ring[:, 0] % 360, ring[:, 1]] for ring in zone.rings])
                for zone in zones
            ]
        axes = "longitude, degrees", "latitude, degrees"
        return cls.around(points, zones, axes, _KM_IN_DEGREE, is_degrees=True)

    @classmethod
    def around(
        cls,
        points: Array,
        zones: Sequence[Zone],
        axes: tuple[str, str],
        km: float | None = None,
        is_degrees: bool = False,
    ) -> "Ground":
        """Make the ground for some points [point, 2]."""
        low, high = points.min(axis=0), points.max(axis=0)
        margin = _MARGIN * (high - low).max() or 0.01
        low, high = low - margin, high + margin
        near = [
            zone
            for zone in zones
            if any(((r.max(axis=0) >= low) & (r.min(axis=0) <= high)).all() for r in zone.rings)
        ]
        note = ""
        if zones and not near:
            note = (
                " None of report.zones lies here, so none is drawn; give that file the data's own "
                "coordinates, east before north."
            )
        elif len(near) < len(zones):
            left_out = counted(len(zones) - len(near), "feature")
            note = f" Not drawn: {left_out} of report.zones with no outline within the map."
        return cls(low, high, axes, km, is_degrees, near, note)

    def figure(self) -> Figure:
        """Start a map, on which a kilometre is as long in both directions."""
        narrowing = np.cos(np.radians((self.low + self.high)[1] / 2)) if self.is_degrees else 1.0
        made = figure(*self.axes, 600)
        made.update_xaxes(range=[self.low[0], self.high[0]])
        made.update_yaxes(
            range=[self.low[1], self.high[1]], scaleanchor="x", scaleratio=1 / narrowing
        )
        if self.zones:
            east, north = self._outlines().T
            line = {"color": "#b5b5b5", "width": 0.8}
            made.add_scatter(
                x=east, y=north, mode="lines", line=line, name="zones", hoverinfo="skip"
            )
        if self.km:
            self._add_scale(made, self.km * narrowing)
        return made.update_layout(showlegend=True, legend_itemsizing="trace")

    def names(self, points: Array) -> list[str]:
        """Name the zone that holds each point, or leave it empty."""
        names = np.full(len(points), "", object)
        for zone in self.zones:
            if zone.name:
                names[zone.contains(points)] = zone.name
        return names.tolist()

    def _outlines(self) -> Array:
        """Join the rings into one line with gaps, thinned until it is short enough to store."""
        rings = [ring for zone in self.zones for ring in zone.rings]
        step = (self.high - self.low).max() / 8000
        while True:
            parts = []
            for ring in rings:
                moves = np.diff(np.round(ring / step), axis=0).any(axis=1)
                if moves.any():
                    parts += [ring[:1], ring[1:][moves], np.full((1, 2), np.nan)]
            if sum(map(len, parts)) <= _MOST_VERTICES:
                return np.concatenate([np.empty((0, 2)), *parts]).astype(np.float32)
            step *= 1.5

    def _add_scale(self, made: Figure, km_east: float) -> None:
        """Draw a bar of a round number of kilometres in the lower left corner."""
        quarter = (self.high - self.low)[0] * km_east / 4
        decade = 10 ** np.floor(np.log10(quarter))
        km = decade * max(step for step in (1, 2, 5) if step * decade <= quarter * (1 + 1e-9))
        east, north = self.low + 0.02 * (self.high - self.low)
        end = east + km / km_east
        made.add_shape(type="line", x0=east, x1=end, y0=north, y1=north, line_width=3, name="scale")
        made.add_annotation(
            x=(east + end) / 2, y=north, text=f"{km:g} km", showarrow=False, yanchor="bottom"
        )


@dataclass(frozen=True)
class MarketMap:
    """The estimated markets as dots where they start, with the largest flows between places."""

    places: Places
    ground: Ground
    located_by: str  # the columns of the first location

    @classmethod
    def of(cls, findings: Findings, measures: Measures) -> "MarketMap | None":
        """Sum some measures of GLAM's markets by place; None if none has a place."""
        study = findings.studies["estimate"]
        if not (study.assign and study.assign.locations):
            return None
        locations = study.assign.locations
        places = places_of(findings.tables["tastes"], len(locations), study.keys, measures)
        if places.starts.empty:
            return None
        points = np.concatenate([_points(places.starts), _points(places.ends)])
        if places.is_flat:
            km = KM_IN[study.assign.units or "metres"]
            zones = [Zone(zone.name, [km * ring for ring in zone.rings]) for zone in findings.zones]
            ground = Ground.around(points, zones, ("east, km", "north, km"), km=1)
        else:
            ground = Ground.of_degrees(points, findings.zones)
        return cls(places, ground, " and ".join(part.text for part in locations[0]))

    def figure(self, values: Array, unit: str, ends: Sequence[float]) -> Figure:
        """Draw the map, with a value for each start, whose colours stop at the two `ends`."""
        starts, made = self.places.starts, self.ground.figure()
        largest = np.clip(240 / np.sqrt(len(starts)), 9, 28)
        made.add_scatter(
            x=starts["east"],
            y=starts["north"],
            text=[
                f"<b>{name}</b><br>{amount(value)} {label(unit)}<br>{counted(trips, 'trip')} in "
                f"{counted(markets, 'market')}"
                for name, value, trips, markets in zip(
                    self._names(starts), values, starts["trips"], starts["markets"], strict=True
                )
            ],
            hoverinfo="text",
            mode="markers",
            name="places",
            showlegend=False,
            marker={
                "size": 4 + (largest - 4) * np.sqrt(starts["trips"] / (starts["trips"].max() or 1)),
                "line": {"color": "white", "width": 0.5},
                "opacity": 1,
                "color": values,
                "colorscale": RISING,
                "cmin": ends[0],
                "cmax": ends[1],
                "colorbar": {"title": {"text": label(unit), "side": "right"}, "thickness": 14},
            },
        )
        self._add_flows(made)
        return made

    @property
    def caption(self) -> str:
        """The sentences that explain the dots and the arrows."""
        starts, flows = self.places.starts, self.places.flows.head(_MOST_FLOWS)
        merged = "merged into" if self.places.is_merged else "at"
        said = (
            f"{starts['markets'].sum():,.0f} estimated markets, placed by {self.located_by} "
            f"{merged} {counted(len(starts), 'dot')}; any held out are not drawn. A larger dot has "
            "more trips."
        )
        if len(flows):
            share = percent(flows["trips"].sum() / starts["trips"].sum())
            largest = counted(len(flows), "largest flow")
            said += f" The arrows are the {largest}, with {share} of the trips."
        return said + self.ground.note

    def _names(self, places: pd.DataFrame) -> list[str]:
        """Name places by their key and the zone that holds them, or else by their coordinates."""
        points = _points(places)
        zones = [""] * len(places) if self.places.is_merged else self.ground.names(points)
        names = []
        for key, zone, (east, north) in zip(places["name"], zones, points, strict=True):
            name = f"{zone} ({key})" if zone and key and zone != key else zone or key
            names.append(label(name or f"{east:.4f}, {north:.4f}"))
        return names

    def _add_flows(self, made: Figure) -> None:
        flows = self.places.flows.head(_MOST_FLOWS)
        if flows.empty:
            return
        starts, ends = self.places.starts.loc[flows["start"]], self.places.ends.loc[flows["end"]]
        texts = np.array(
            [
                f"{start} to {end}<br>{counted(trips, 'trip')}"
                for start, end, trips in zip(
                    self._names(starts), self._names(ends), flows["trips"], strict=True
                )
            ],
            object,
        )
        trips = flows["trips"].to_numpy()
        edges = np.linspace(trips.min(), trips.max(), _WIDTHS + 1)
        band = np.searchsorted(edges[1:-1], trips)
        for n in np.unique(band):
            own = band == n
            span = " to ".join(dict.fromkeys(map(amount, (trips[own].min(), trips[own].max()))))
            arrows = _arrows(_points(starts)[own], _points(ends)[own], texts[own], 1 + 1.5 * n)
            made.add_scatter(name=f"{span} trips", **arrows)


def _points(places: pd.DataFrame) -> Array:
    return places[["east", "north"]].to_numpy(float)


def _arrows(starts: Array, ends: Array, texts: Array, width: float) -> dict[str, Any]:
    """Make a trace of lines, each with an arrowhead midway that shows its text on hover."""
    heads = starts + 0.6 * (ends - starts)
    east, north = np.stack([starts, heads, ends, np.full_like(ends, np.nan)], 1).reshape(-1, 2).T
    return {
        "x": east,
        "y": north,
        "text": np.repeat(texts, 4).tolist(),
        "hoverinfo": ["skip", "text", "skip", "skip"] * len(texts),
        "mode": "lines+markers",
        "opacity": 0.75,
        "line": {"color": RED, "width": width},
        "marker": {
            "symbol": "arrow",
            "angleref": "previous",
            "size": [0, 7 + 2 * width, 0, 0] * len(texts),
            "line_width": 0,
            "opacity": 1,
        },
    }
