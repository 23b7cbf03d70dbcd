"""Maps: their places, names, flows, scale and zones."""

import json

import numpy as np
import pandas as pd
import pytest
from commands import command, settings
from sklearn.metrics.pairwise import haversine_distances
from studies import CONF

from glam_spark import Glam, ask, write_report
from glam_spark.study.loading import load_study

TOWNS = {"Ash": (0.0, 0.0), "Birch": (0.3, 0.1), "Cedar": (0.1, 0.4), "Dale": (0.5, 0.5)}


def markets(east, north, scale=1):
    """Make a market for each purpose and pair of towns, in a region with its corner at a point."""
    at = {name: (east + scale * x, north + scale * y) for name, (x, y) in TOWNS.items()}
    rows = pd.DataFrame(
        [(p, b, a, *at[a], *at[b]) for p in ("work", "shop") for a in at for b in at],
        columns=["purpose", "to", "from", "x0", "y0", "x1", "y1"],
    )
    rng = np.random.default_rng(0)
    return rows.assign(**{name: rng.integers(5, 900, len(rows)) for name in ("car", "bus")})


def drawn(rows, report=None, **assign):
    study = {
        "data": {"layout": "wide", "id": ["purpose", "to", "from"]},
        "utilities": {"car": {}, "bus": {"asc_bus": 1}},
        "assign": {"locations": [["x0", "y0"], ["x1", "y1"]], **assign},
        "report": report or {},
    }
    study["data"]["counts"] = {"car": "car", "bus": "bus"}
    result = Glam(study).fit(rows)
    return result, result.plots()["map of markets"]


def zones_file(folder, east, north, scale=1):
    """Write a square around each town but the last."""
    corners = 0.05 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
    features = [
        {
            "type": "Feature",
            "properties": {"code": name[0], "ZONE_NAME": f"Greater {name}"},
            "geometry": {
                "type": "Polygon",
                "coordinates": [(scale * (corners + at) + (east, north)).tolist()],
            },
        }
        for name, at in list(TOWNS.items())[:-1]
    ]
    (folder / "z.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return str(folder / "z.json")


def test_dots_and_arrows_are_the_sums_of_the_markets_under_their_names():
    rows = markets(10, 60)
    dots, *arrows = drawn(rows)[1].data
    leading = rows[["car", "bus"]].sum().idxmax()
    rows["trips"] = rows.car + rows.bus
    for x, y, share, text in zip(dots.x, dots.y, dots.marker.color, dots.text, strict=True):
        own = rows[np.isclose(rows.x0, x) & np.isclose(rows.y0, y)]
        assert share == pytest.approx(100 * own[leading].sum() / own.trips.sum())
        assert f"<b>{own['from'].iloc[0]}</b>" in text and f"{own.trips.sum():,} trips" in text
    flows = rows.query("`from` != to").groupby(["from", "to", "x0", "x1"]).trips.sum()
    expected = {(f"{a} to {b}<br>{n:,} trips", x0, x1) for (a, b, x0, x1), n in flows.items()}
    found = {
        (text, round(x0, 6), round(x1, 6))
        for line in arrows
        for text, x0, x1 in zip(line.text[::4], line.x[::4], line.x[2::4], strict=True)
    }
    assert found == expected


@pytest.mark.parametrize("corner", [(10, 60), (179.8, -17), (-70, 0)])
def test_the_scale_bar_is_as_long_as_it_says(corner):
    figure = drawn(markets(*corner))[1]
    (bar,), (words,) = figure.layout.shapes, figure.layout.annotations
    middle = np.mean(figure.layout.yaxis.range)
    km = 6371 * haversine_distances(np.radians([[middle, bar.x0], [middle, bar.x1]]))[0, 1]
    assert km == pytest.approx(float(words.text.removesuffix(" km")), rel=1e-3)
    assert np.ptp(figure.layout.xaxis.range) < 1  # in one piece, even across 180°


@pytest.mark.parametrize(
    ("place", "assign", "km"),
    [((10, 60), {}, 1), ((4e5, 5e6, 1e5), {}, 1e-3), ((40, 50, 90), {"units": "kilometres"}, 1)],
)
def test_zones_are_drawn_and_name_the_dots_within_them(tmp_path, place, assign, km):
    report = {"zones": zones_file(tmp_path, *place)}
    outlines, dots, *_ = drawn(markets(*place), report, **assign)[1].data
    names = {text.partition("</b>")[0].removeprefix("<b>") for text in dots.text}
    assert names == {*(f"Greater {name} ({name})" for name in list(TOWNS)[:-1]), "Dale"}
    assert np.isnan(outlines.x).sum() == 3
    assert np.mean(outlines.x[:4]) == pytest.approx(km * place[0], rel=1e-6)


def test_zones_that_lie_elsewhere_are_reported(tmp_path):
    result, figure = drawn(markets(10, 60), {"zones": zones_file(tmp_path, 60, 10)})
    write_report(tmp_path / "r.html", result)
    assert figure.data[0].name == "places"
    assert "None of report.zones lies here" in (tmp_path / "r.html").read_text("utf-8")


def test_a_bad_file_of_zones_costs_the_run_nothing(tmp_path):
    options = settings(warehouse=str(tmp_path / "w"), report__zones=str(tmp_path / "z.json"))
    study = CONF / "markets.yaml"
    assert "report.zones" in command("run", study, *options, code=2)
    (tmp_path / "z.json").write_text("zone,x,y")
    assert "is not GeoJSON" in command("validate", study, *options, code=2)
    out = command("run", study, *options)
    assert "the run is committed, but has no report: report.zones" in out


def test_a_value_of_time_that_is_no_ratio_of_tastes_is_not_mapped_as_one(tmp_path):
    places = "assign={neighbours: 2, locations: [[km, fare]]}"
    rows = pd.read_csv(CONF / "markets.csv")
    for term, is_mapped in (("fare", True), ("log(fare)", False)):
        study = load_study(CONF / "markets.yaml", [places, f"utilities.bus.cost={term}"]).record()
        answers = ask(study, Glam(study).fit(rows), rows)
        assert ("map of time" in answers.plots()) == is_mapped
