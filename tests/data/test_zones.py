"""Reading zones from GeoJSON."""

import json

import numpy as np
import pytest
from scipy.spatial import ConvexHull, Delaunay

from glam_spark import InputError
from glam_spark.data.zones import Zone, read_zones
from glam_spark.study.report_section import Report

SQUARE = [[0, 0], [4, 0], [4, 4], [0, 4], [0, 0]]
HOLE = [[1, 1], [2, 1], [2, 2], [1, 2], [1, 1]]


def read(document, encoding="utf-8", **keys):
    text = document if isinstance(document, str) else json.dumps(document, ensure_ascii=False)
    return read_zones(Report(zones="z.json", **keys), lambda _: text.encode(encoding))


def collection(*geometries):
    features = [
        {"type": "Feature", "properties": {"id": n, "Name": f"Pāua {n}"}, "geometry": geometry}
        for n, geometry in enumerate(geometries)
    ]
    return {"type": "FeatureCollection", "features": features}


def polygon(*rings):
    return {"type": "Polygon", "coordinates": rings}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_polygons_of_every_form_are_read_with_their_names(encoding):
    island = [[x + 9, y, 120] for x, y in SQUARE[:-1]]  # with heights, and not closed
    several = {"type": "MultiPolygon", "coordinates": [[SQUARE, HOLE], [island]]}
    mixed = {"type": "GeometryCollection", "geometries": [polygon(HOLE)]}
    zones = read(collection(several, None, mixed), encoding)
    assert [(zone.name, len(zone.rings)) for zone in zones] == [
        ("Pāua 0", 3),
        ("Pāua 1", 0),
        ("Pāua 2", 1),
    ]
    points = np.array([[3, 3], [1.5, 1.5], [10, 1], [6, 1]])
    assert zones[0].contains(points).tolist() == [True, False, True, False]
    assert read(collection(several), zone_name="id")[0].name == "0"


@pytest.mark.parametrize("seed", range(5))
def test_points_are_inside_where_a_triangulation_finds_them(seed):
    corners, points = np.split(np.random.default_rng(seed).normal(size=(320, 2)), [20])
    zone = Zone("", [corners[ConvexHull(corners).vertices]])
    assert (zone.contains(points) == (Delaunay(corners).find_simplex(points) >= 0)).all()


@pytest.mark.parametrize(
    ("document", "keys", "message"),
    [
        ("", {}, "is not GeoJSON"),
        ("[" * 100_000, {}, "is not GeoJSON"),
        ({"type": "Topology"}, {}, "needs a FeatureCollection"),
        (
            collection({"type": "Point", "coordinates": [0, 0]}),
            {},
            "no polygon among its 1 feature",
        ),
        (collection(polygon([["east", 1]])), {}, "not pairs of numbers"),
        (collection(polygon([[None, 1]])), {}, "not pairs of numbers"),
        (collection(polygon([1, 2])), {}, "not pairs of numbers"),
        (collection(polygon(SQUARE)), {"zone_name": "name"}, "did you mean 'Name'"),
        ('{"name": "é"}', {"encoding": "cp1252"}, "not UTF-8"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_is_refused_with_the_cause(document, keys, message):
    with pytest.raises(InputError, match=message):
        read(document, **keys)
