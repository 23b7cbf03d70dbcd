"""Trips to markets, against pandas and against values worked by hand."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from commands import command
from pyarrow import parquet

from glam_spark import aggregate

MODES = ["bus", "car", "walk"]
FEW = pd.DataFrame(
    [
        ("A", "old", "car", 1, 10),
        ("A", "old", "car", 1, 14),
        ("A", "young", "bus", 1, 20),
        ("B", "old", "bus", 3, 40),
        ("B", "young", "car", 3, 30),
        ("C", "old", "car", 5, 48),
        ("C", "old", "walk", 5, 90),
    ],
    columns=["od", "age", "mode", "km", "t"],
)
SKIMS = pd.DataFrame({"od": ["A", "A"], "mode": ["walk", "car"], "t": [25.0, 11.0]})
FILLS = {"skims": {"keys": "od"}, "coarser": ["od"], "regression": "km"}


def study(data=(), **section):
    return {
        "data": {"layout": "trips", "alternative": "mode", **dict(data)},
        "utilities": {m: {"time": "t"} for m in MODES},
        "aggregate": {"by": "od", **section},
    }


@pytest.fixture
def trips():
    rng, n = np.random.default_rng(0), 600
    frame = pd.DataFrame({f"t_{m}": rng.uniform(5, 50, n) for m in MODES})
    frame = frame.assign(od=rng.choice(["01", "1", "a|b", "NA"], n), mode=rng.choice(MODES, n))
    frame = frame.assign(trip=range(n), w=rng.integers(1, 4, n), age=rng.integers(18, 90, n))
    return frame.assign(t=[row[f"t_{row['mode']}"] for row in frame.to_dict("records")])


def grouped(rows, keys, chosen=1):
    rows = rows.assign(count=rows.w * chosen, t=rows.w * rows.t)
    sums = rows.groupby([*keys, "mode"])[["count", "t", "w"]].sum()
    share = sums["count"] / sums.groupby(keys)["count"].transform("sum")
    return np.column_stack([sums["count"], share, sums.t / sums.w])


def found(result, keys):
    return result.markets.sort_values([*keys, "alternative"])[["count", "share", "t"]]


def test_trips_layout(trips):
    result = aggregate(study({"weight": "w"}), trips)
    np.testing.assert_allclose(found(result, ["od"]), grouped(trips, ["od"]))
    assert result.summary()["aggregate"]["trips"] == trips.w.sum()


def test_wide_and_long_layouts_average_over_all_who_had_the_alternative(trips):
    parts = [trips.assign(chosen=trips["mode"] == m, mode=m, t=trips[f"t_{m}"]) for m in MODES]
    long = pd.concat(parts).query("chosen or mode != 'car' or age > 30")
    expected = grouped(long, ["od"], long.chosen)
    data = {"layout": "long", "id": "trip", "choice": "chosen", "weight": "w"}
    np.testing.assert_allclose(found(aggregate(study(data), long), ["od"]), expected)
    data = {"layout": "wide", "alternative": None, "choice": "mode", "weight": "w"}
    data["available"] = {"car": "mode == 'car' or age > 30"}
    wide = study(data) | {"utilities": {m: {"time": f"t_{m}"} for m in MODES}}
    markets = aggregate(wide, trips).markets.sort_values(["od", "alternative"])
    markets["t"] = markets.filter(like="t_").sum(axis=1)
    np.testing.assert_allclose(markets[["count", "share", "t"]], expected)


def test_weights_equal_repeated_rows(trips):
    repeated = aggregate(study(), trips.loc[trips.index.repeat(trips.w)]).markets
    pd.testing.assert_frame_equal(aggregate(study({"weight": "w"}), trips).markets, repeated)


def test_a_segment_expression_splits_markets(trips):
    result = aggregate(study({"weight": "w", "segment": "'old' if age >= 65 else 'young'"}), trips)
    trips["segment"], keys = np.where(trips.age >= 65, "old", "young"), ["od", "segment"]
    np.testing.assert_allclose(found(result, keys), grouped(trips, keys))


def test_min_trips_drops_and_counts():
    result = aggregate(study(min_trips=3), FEW)
    summary = result.summary()["aggregate"]
    assert set(result.markets.od) == {"A"}
    assert [summary[k] for k in ("trips", "dropped_markets", "dropped_trips")] == [3, 2, 4]


@pytest.mark.parametrize(
    ("ways", "filled"),
    [
        ([], {}),
        (["skims"], {"A|old walk": 25, "A|young walk": 25, "A|young car": 11}),
        (["coarser"], {"A|old bus": 20, "A|young car": 12, "B|old car": 30, "B|young bus": 40}),
        (
            ["regression"],  # bus = 10 + 10 km, car = 3 + 9 km; walk is seen at one distance
            {
                "A|old bus": 20,
                "B|young bus": 40,
                "C|old bus": 60,
                "A|young car": 12,
                "B|old car": 30,
            },
        ),
    ],
)
def test_each_fill(ways, filled):
    given = study(by=["od", "age"], fill={way: FILLS[way] for way in ways})
    result = aggregate(given, FEW, skims=SKIMS if "skims" in ways else None)
    markets = result.markets.set_index(result.markets.market + " " + result.markets.alternative)
    assert markets.query("available and count == 0").t.to_dict() == pytest.approx(filled)
    assert markets.t["A|old car"] == 12
    counts = {k: n for k, n in result.summary()["aggregate"]["attributes"].items() if n}
    assert counts == {"observed": 6, "unavailable": 9 - len(filled)} | dict.fromkeys(
        ways, len(filled)
    )


def test_fills_apply_in_order():
    result = aggregate(study(by=["od", "age"], fill=FILLS), FEW, skims=SKIMS)
    counts = {"observed": 6, "skims": 3, "coarser": 3, "regression": 1, "unavailable": 2}
    assert result.summary()["aggregate"]["attributes"] == counts


def test_an_unavailable_alternative_is_not_filled():
    given = study({"available": {"bus": "od != 'C'"}}, fill={"regression": "km"})
    bus = aggregate(given, FEW).markets.query("alternative == 'bus'")
    assert list(bus.available) == [True, True, False]


def test_spark_equals_pandas(spark):
    given = study(by=["od", "age"], fill=FILLS)
    expected = aggregate(given, FEW, skims=SKIMS)
    result = aggregate(given, spark.createDataFrame(FEW), skims=SKIMS)
    markets = result.markets.toPandas().sort_values(["market", "alternative"], ignore_index=True)
    pd.testing.assert_frame_equal(markets, expected.markets)
    assert result.summary() == expected.summary()


def test_the_alternative_may_be_derived():
    trips = pd.DataFrame({"zone": "a", "mode": ["taxi", "car", "bus", "bus"], "time": [1, 3, 4, 6]})
    merged = {"main": '"car" if mode == "taxi" else mode'}
    study = {
        "data": {"layout": "trips", "alternative": "main", "derive": merged},
        "aggregate": {"by": "zone"},
        "utilities": {"car": {"time": "time"}, "bus": {"time": "time"}},
    }
    markets = aggregate(study, trips).markets
    assert markets[["alternative", "count", "time"]].to_numpy().tolist() == [
        ["bus", 2, 5],
        ["car", 2, 2],
    ]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, None])
def test_a_value_that_is_not_finite_matters_only_to_a_mode_that_uses_it(tmp_path, trips, bad):
    given = study() | {"warehouse": "warehouse"}
    given["data"]["path"] = "trips.parquet"
    given["utilities"]["bus"] = {"time": "t", "wait": "wait"}
    path = tmp_path / "study.yaml"
    path.write_text(json.dumps(given))

    def spoil_a_trip_by(mode):  # in a file, since a frame's NaN is null before an engine sees it
        wait = [2.0] * len(trips)
        wait[np.flatnonzero(trips["mode"] == mode)[0]] = bad
        rows = pa.Table.from_pandas(trips).append_column("wait", pa.array(wait))
        parquet.write_table(rows, tmp_path / "trips.parquet")

    spoil_a_trip_by("car")
    command("aggregate", path)
    command("export", path, "markets", tmp_path / "markets.csv")
    assert set(pd.read_csv(tmp_path / "markets.csv").query("alternative == 'bus'")["wait"]) == {2}
    spoil_a_trip_by("bus")
    refusal = command("aggregate", path, code=2)
    assert "1 row with a missing, NaN or infinite value of 'wait'" in refusal
