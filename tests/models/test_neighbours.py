"""Nearest neighbours, against brute force."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from glam_spark import Glam, InputError
from glam_spark.engine.blocks import MemoryBlocks
from glam_spark.engine.cases import Cases, Design
from glam_spark.models import neighbours
from glam_spark.models.neighbours import Donors, find_neighbours

PLACES = {
    "scattered": lambda rng, n: rng.normal(size=(n, 4)),
    "grid": lambda rng, n: rng.integers(0, 6, (n, 2)).astype(float),
    "line": lambda rng, n: np.round(rng.lognormal(0, 2, (n, 1))),
    "one spot": lambda rng, n: np.ones((n, 3)),
}


@pytest.mark.parametrize(("box", "sample"), [(50_000, 50_000), (15, 200), (15, 12), (15, 0)])
@pytest.mark.parametrize("k", [1, 3, 20])
@pytest.mark.parametrize("places", PLACES)
def test_neighbours_are_exact(monkeypatch, places, k, box, sample):
    monkeypatch.setattr(neighbours, "BOX", box)
    monkeypatch.setattr(neighbours, "SAMPLE", sample)
    rng, size, asked = np.random.default_rng(k), 405, 90
    donors = Donors(
        rng.permutation(np.repeat(np.array(["a", "", "three", "two"], object), [300, 100, 3, 2])),
        PLACES[places](rng, size),
        rng.random(size),
        np.array([f"d{i}" for i in range(size)], object),
        rng.normal(size=(size, 2)),
    )
    segments = ["a", None, "a", "three", "two", "unseen"] * (asked // 6)
    queries = Cases(
        Design.of({"x": ["b"], "y": []}),
        pa.table({"market": [str(i) for i in range(asked)], "segment": segments}),
        np.zeros((asked, 1)),
        np.ones((asked, 2), bool),
        np.ones((asked, 2)),
        PLACES[places](rng, asked) * rng.choice([1, 1, 0.5, -3], (asked, 1)),
        np.ones(asked, bool),
        rng.random(asked),
        np.ones(asked),
        *np.zeros((3, asked, 0)),
    )
    blocks = find_neighbours(
        MemoryBlocks(Donors(*(f[i::3] for f in donors)) for i in range(3)),
        size,
        MemoryBlocks(map(queries.take, np.split(np.arange(asked), [1, 40]))),
        k,
    ).blocks
    assert sum(len(found.cases) for found in blocks) == asked
    for found in blocks:
        for row, name in enumerate(found.cases.labels["market"].to_pylist()):
            own = donors.segment == (segments[int(name)] or "")
            distance = np.linalg.norm(donors.place - queries.place[int(name)], axis=1)
            best = np.lexsort((donors.draw, distance, ~own & (own.sum() >= k)))[:k]
            assert found.fallback[row] == (own.sum() < k)
            assert_array_equal(found.market[row], donors.market[best])
            assert_array_equal(found.gift[row], donors.gift[best])
            assert_allclose(found.distance[row], distance[best])


def markets(size, seed=0, **columns):
    rng = np.random.default_rng(seed)
    drawn = {name: rng.uniform(1, 20, size) for name in ("n_car", "n_bus", "time", "u", "v")}
    ids = [f"m{seed}-{i:03}" for i in range(size)]
    return pd.DataFrame({"id": ids, "group": rng.choice(["a", "b"], size), **drawn, **columns})


def fit(frame, assign, **data):
    counts = {"car": "n_car", "bus": "n_bus"}
    study = {
        "data": {"layout": "wide", "id": ["id"], "counts": counts, **data},
        "utilities": {"car": {"b": "time", "asc": 1}, "bus": {}},
        "assign": assign,
    }
    return Glam(study).fit(frame)


def assert_mean_of_nearest(assigned, asked, donors, result):
    """Returns the expected share of car."""
    pairs = asked.merge(donors, on="group", suffixes=("", "_d"))
    pairs["d"] = np.hypot(pairs.u - pairs.u_d, 2 * (pairs.v - pairs.v_d))
    nearest = pairs.sort_values("d").groupby("id").head(3)
    nearest = nearest.join(result.tastes.set_index("id")[["taste_b", "taste_asc"]], on="id_d")
    mean = nearest.groupby("id")[["d", "time", "taste_b", "taste_asc"]].mean()
    car = 1 / (1 + np.exp(-mean.taste_b * mean.time - mean.taste_asc))
    assert assigned.id.tolist() == mean.index.tolist()
    assert_allclose(assigned.neighbour_distance, mean.d)
    assert_allclose(assigned[["taste_b", "taste_asc"]], mean[["taste_b", "taste_asc"]])
    assert_allclose(assigned.predicted_car, car)
    return car.to_numpy()


def test_the_holdout_takes_the_mean_tastes_of_its_neighbours_in_the_segment():
    frame = markets(200)
    result = fit(frame, {"features": ["u", "2 * v"]}, segment="group", holdout="time > 15")
    held = frame[frame.time > 15]
    car = assert_mean_of_nearest(result.assignments, held, frame[frame.time <= 15], result)
    error = np.abs(car - held.n_car / (held.n_car + held.n_bus)).mean()
    scores = result.summary()["assign"]["out_of_sample"]
    assert (scores["mae"], scores["accuracy"]) == pytest.approx((error, 1 - error))


def test_new_markets_need_no_outcomes():
    frame, new = markets(100), markets(30, seed=1).drop(columns=["n_car", "n_bus"])
    result = fit(frame, {"features": ["u", "2 * v"]}, segment="group")
    assert_mean_of_nearest(result.predict(new), new, frame, result)


def test_unseen_and_tiny_segments_search_all_and_are_counted():
    groups = ["a"] * 10 + ["tiny"] * 2 + ["a", "tiny", "unseen"]
    frame = markets(15, group=groups, u=np.arange(15.0))
    result = fit(frame, {"features": ["u"]}, segment="group", holdout="u >= 12")
    assert result.assignments.fallback.tolist() == [False, True, True]
    assert_allclose(result.assignments.neighbour_distance, [12 - 8, 13 - 10, 14 - 10])
    summary = result.summary()["assign"]
    assert summary["fallback_markets"] == 2
    assert "2 markets searched all segments" in summary["warnings"][0]


@pytest.mark.parametrize("latitude", [0, 60])
def test_locations_are_in_km_and_wrap_at_the_date_line(latitude):
    frame = markets(3, lon=[179.0, -179.95, 179.95], lat=latitude)
    assign = {"neighbours": 1, "locations": [["lon", "lat"], ["lon", "lat"]]}
    assigned = fit(frame, assign, holdout="lon > 179.5").assignments
    assert list(assigned.neighbours[0]) == [frame.id[1]]
    km = 11.12 * np.cos(np.radians(latitude))
    assert assigned.neighbour_distance[0] == pytest.approx(np.hypot(km, km), rel=1e-3)


def test_rounding_in_the_coordinates_does_not_choose_between_tied_neighbours():
    frame, rng = markets(200), np.random.default_rng(0)
    frame["u"] = 0.1 * frame.u.round()
    noisy = frame.assign(u=frame.u * (1 + 1e-15 * rng.normal(size=200)))
    found = [fit(f, {"features": ["u"]}, holdout=0.3).assignments for f in (frame, noisy)]
    assert_array_equal(*(np.stack(each.neighbours) for each in found))


def test_more_neighbours_than_markets_is_refused():
    with pytest.raises(InputError, match="5 is more than the 4 markets"):
        fit(markets(4), {"neighbours": 5, "features": ["u"]}).predict(markets(2, seed=1))
