"""Zones' outlines, from a GeoJSON file."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.errors import InputError, counted, suggest
from glam_spark.study.report_section import Report

_KEY = "report.zones"


@dataclass(frozen=True)
class Zone:
    """A zone's name, which may be empty, and the rings of its outline, each [point, 2]."""

    name: str
    rings: list[Array]

    def contains(self, points: Array) -> Array:
        """Tell which points [point, 2] lie inside: those from which a ray crosses an odd number
        of edges.
        """
        inside = np.zeros(len(points), bool)
        for ring in self.rings:
            is_near = ((points >= ring.min(axis=0)) & (points <= ring.max(axis=0))).all(axis=1)
            (x0, y0), (x1, y1) = ring.T, np.roll(ring, -1, axis=0).T
            for n in np.flatnonzero(is_near):
                x, y = points[n]
                spans = (y0 > y) != (y1 > y)
                along = (y - y0[spans]) / (y1 - y0)[spans]
                inside[n] ^= bool((x0[spans] + along * (x1 - x0)[spans] > x).sum() % 2)
        return inside


def read_zones(settings: Report | None, read: Callable[[str], bytes]) -> list[Zone]:
    """Read the polygons of `report.zones`, if it is set. `read` gives the content of a path."""
    if not settings or not settings.zones:
        return []
    where = f"{_KEY}: {settings.zones}"
    features = _features(_document(settings.zones, read), where)
    names = _names(features, settings.zone_name)
    try:
        zones = [
            Zone(name, list(_rings(feature.get("geometry"))))
            for name, feature in zip(names, features, strict=True)
        ]
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{where} has a polygon whose coordinates are not pairs of numbers"
        ) from None
    if not any(zone.rings for zone in zones):
        raise InputError(f"{where} has no polygon among its {counted(len(zones), 'feature')}")
    return zones


def _document(path: str, read: Callable[[str], bytes]) -> Any:
    try:
        return json.loads(read(path))
    except OSError as error:
        raise InputError(f"{_KEY}: cannot read {path}: {error.strerror or error}") from None
    except UnicodeDecodeError:
        raise InputError(
            f"{_KEY}: {path} is not UTF-8 text; save it as GeoJSON, in UTF-8"
        ) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{_KEY}: {path} is not GeoJSON: {error}") from None


def _features(document: Any, where: str) -> list[dict[str, Any]]:
    match document:
        case {"type": "FeatureCollection", "features": [*features]} if all(
            isinstance(feature, dict) for feature in features
        ):
            return features
        case {"type": "Feature"}:
            return [document]
        case {"type": "Polygon" | "MultiPolygon" | "GeometryCollection"}:
            return [{"geometry": document}]
    raise InputError(f"{where} is not GeoJSON: it needs a FeatureCollection of polygons")


def _names(features: list[dict[str, Any]], wanted: str | None) -> list[str]:
    """Name each feature by the property asked for, or else by the first that looks like a name."""
    given = [feature.get("properties") for feature in features]
    properties = [each if isinstance(each, dict) else {} for each in given]
    keys = list(dict.fromkeys(key for each in properties for key in each))
    if wanted and wanted not in keys:
        raise InputError(f"report.zone_name: no zone has a '{wanted}': {suggest(wanted, keys)}")
    key = wanted or next((key for key in keys if "name" in key.lower()), None)
    return ["" if each.get(key) is None else str(each[key]) for each in properties]


def _rings(geometry: Any) -> Iterator[Array]:
    """Yield the closed rings of a geometry's polygons. Points and lines have none."""
    kind = geometry["type"] if geometry else None
    if kind == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _rings(part)
    elif kind in ("Polygon", "MultiPolygon"):
        polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
        for ring in (ring for polygon in polygons for ring in polygon if ring):
            points = np.array([(point[0], point[1]) for point in [*ring, ring[0]]], float)
            if not np.isfinite(points).all():
                raise ValueError
            yield points
