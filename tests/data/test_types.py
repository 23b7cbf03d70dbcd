"""Types mean what they mean in pandas, which is the truth that they are tested against."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from survey_data import GENERIC, LONG, N, facts, fit, long, quietly, tastes

from glam_spark import Glam, InputError, LatentClass, Logit, aggregate, ask
from glam_spark.backends import to_table
from glam_spark.data import times
from glam_spark.data.dataset import prepare
from glam_spark.data.files import open_source
from glam_spark.data.values import Value
from glam_spark.engine import expr as x
from glam_spark.study.expression import Expression
from glam_spark.study.file_section import Files
from glam_spark.study.loading import check_study

rng, ROWS, BIG = np.random.default_rng(1), 40, 10**17
START = pd.Timestamp("2023-12-25") + pd.to_timedelta(rng.integers(0, 100 * 86400, ROWS), "s")
FRAME = pd.DataFrame(
    {
        "band": pd.Categorical.from_codes(np.arange(ROWS) % 3, ["low", "medium", "high"], True),
        "flag": np.arange(ROWS) % 2 == 0,
        "km": np.resize([0.3, 0.7, 1.1], ROWS).astype(np.float32),
        "whole": np.arange(ROWS),
        "person": BIG + np.arange(ROWS),
        "other": BIG + np.arange(ROWS) // 2 * 2,
        "start": START,
        "end": START + pd.to_timedelta(rng.integers(60, 90_000, ROWS), "s"),
        "day": pd.date_range("2024-03-01", periods=ROWS),
        "zoned": pd.date_range("2024-03-30 20:00", periods=ROWS, freq="25min", tz="Europe/Paris"),
        "trip": pd.to_timedelta(rng.integers(1, 4000, ROWS), "s"),
        "lon": rng.uniform(-170, 170, ROWS),
        "lat": rng.uniform(-80, 80, ROWS),
    }
)
FRAME["zoned_end"] = FRAME["zoned"] + pd.Timedelta("3h")
FRAME["clock"] = [f"{time.hour}:{time.minute:02}" for time in START]
FRAME["short"] = START.strftime("%Y-%m-%d ") + FRAME["clock"]
FRAME["code"] = (FRAME["whole"] % 3.0).astype(str)
FRAME["rank"] = pd.Categorical(FRAME["whole"] % 3, [2, 1, 0], True)
F = FRAME
ANYWHERE = {
    f"person != {BIG + 7}": F.person != BIG + 7,
    f"person > {BIG + 7}": F.person > BIG + 7,
    f'person == "{BIG + 7}"': F.person == BIG + 7,
    "person % 2": F.person % 2,
    f"person // 10 == {BIG // 10 + 1}": F.person // 10 == BIG // 10 + 1,
    "person == other": F.person == F.other,
    "whole % -7 + whole // 3": F.whole % -7 + F.whole // 3,
    'day <= "2024-03-05"': F.day <= "2024-03-05",
    'day in ["2024-03-02", "2024-03-03"]': F.day.isin(pd.to_datetime(["2024-03-02", "2024-03-03"])),
    'start > "2024-02-01 12:00"': F.start > "2024-02-01 12:00",
    'date(start) >= "2024-02-29"': F.start >= "2024-02-29",
    "minutes(end - start)": (F.end - F.start).dt.total_seconds() / 60,
    'days(start - "2024-01-01")': (F.start - pd.Timestamp("2024-01-01")) / pd.Timedelta("1D"),
    "hours(zoned_end - zoned)": F.whole * 0 + 3,
    "hour(zoned)": F.zoned.dt.hour,
    "minutes(trip)": F.trip.dt.total_seconds() / 60,
    **{
        f"{part}(start)": getattr(F.start.dt, part)
        for part in ("year", "month", "day", "weekday", "hour", "minute", "second")
    },
    'clock >= "09:30"': F.start.dt.hour * 60 + F.start.dt.minute >= 570,
    "hour(short)": F.start.dt.hour,
    'zoned >= "2024-03-31T03:00Z"': F.zoned >= "2024-03-31T03:00Z",
    'code != "2"': F.whole % 3 != 2,
    'flag != "TRUE"': ~F.flag,
    "planar_distance(lon, lat, 3, 4)": np.hypot(F.lon - 3, F.lat - 4),
    "distance(lon, lat, 0, 0)": 6371.0088
    * np.arccos(np.cos(np.radians(F.lat)) * np.cos(np.radians(F.lon))),
}
TYPED = {
    "person - other": F.person - F.other,
    'band >= "medium"': F.band >= "medium",
    '"high" > band': F.band < "high",
    'coalesce(band, "low") >= "medium"': F.band >= "medium",
    '(band if flag else "high") > "low"': (F.band > "low") | ~F.flag,
    "km >= 0.7": F.km >= 0.7,
    "km in [0.3, 1.1]": (F.km == 0.3) | (F.km == 1.1),
    'whole < "10"': F.whole < 10,
    'trip > "30min"': F.trip > "30min",
    "start < day": F.start < F.day,
    'zoned >= "2024-03-31 03:00"': F.zoned >= "2024-03-31 03:00",
}


def values(table, texts):
    terms = {f"p{n}": text for n, text in enumerate(texts)}
    study = check_study({"data": LONG | {"id": "whole"}, "utilities": {"*": terms}})
    data = prepare(table, "the rows", study)
    scope = data.scope(study)
    columns = {n: x.number(scope.bind(Expression.parse(text), n)) for n, text in terms.items()}
    found = data.table.select(columns | {"whole": x.number(data.table["whole"])}).collect()
    return dict(zip(texts, found.sort_by("whole").to_pydict().values(), strict=False))


def same_as_pandas(table, truths):
    found = values(table, list(truths))
    assert found == {text: approx(list(truth.astype(float))) for text, truth in truths.items()}


@pytest.mark.parametrize("rows_for_arrow", [-1, 99])
def test_a_frames_types(rows_for_arrow, monkeypatch):
    monkeypatch.setattr("glam_spark.backends.embedded.at_hand.MOST_ROWS", rows_for_arrow)
    for text, truth in (ANYWHERE | TYPED | {'rank >= "1"': F["rank"] >= 1}).items():
        same_as_pandas(to_table(FRAME), {text: truth})


@pytest.mark.parametrize("name", ["t.parquet", "t.csv"])
def test_a_files_types(engine, tmp_path, name):
    FRAME.to_parquet(tmp_path / "t.parquet", coerce_timestamps="us")
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    table = open_source(engine, str(tmp_path / name), None, "data.path", Files()).table
    same_as_pandas(table, ANYWHERE | (TYPED if name == "t.parquet" else {}))


def test_a_spark_frames_durations(spark):
    table = to_table(spark.createDataFrame(FRAME[["whole", "trip"]]))
    same_as_pandas(
        table, {text: (ANYWHERE | TYPED)[text] for text in ("minutes(trip)", 'trip > "30min"')}
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('band > "top"', "one of its levels"),
        ('flag == "yes"', "True and False"),
        ("trip / 60", r"as in minutes\(trip\)"),
        ("trip > 30", '"30min"'),
        ('day > "05/03/2024"', "like 2026-01-31"),
        ('start > "12:00"', r"hour\(column\)"),
        ("rank >= 1", 'rank >= "1"'),
        ("day > 20240305", "quote 20240305"),
    ],
)
def test_what_has_no_meaning_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        values(to_table(FRAME), [text])


def test_nanoseconds_that_a_study_scales_itself_are_numbers():
    same_as_pandas(to_table(FRAME), {"trip / 6e10": ANYWHERE["minutes(trip)"]})


def test_text_that_is_no_time_is_named():
    frame = long(when=["2024-01-31 08:00"] * (N - 1) + ["31/01/2024"])
    with pytest.raises(InputError, match=r"3 rows with no time in 'when'.*31/01/2024"):
        fit(frame, LONG, GENERIC | {"car": {"late": "hour(when)"}})


def test_terms_mean_what_conditions_do():
    by_case = {name: np.resize(FRAME[name].array, N) for name in ("flag", "km", "person")}
    frame = long(**by_case)
    frame["band"] = pd.cut(frame.id, [-1, 99, 500, 1000])
    tests = {
        "km >= 0.7": frame.km >= 0.7,
        "person % 2": frame.person % 2,
        'band > "(-1, 99]"': frame.id > 99,
    }
    for text, truth in tests.items():
        found, right = (
            tastes(frame.assign(truth=truth), LONG, GENERIC | {"car": {"p": term}})
            for term in (text, "truth")
        )
        assert found == approx(right), text
    assert list(facts(fit(frame, logit={"by": "band"}))["segments"]) == sorted(
        map(str, frame.band.unique())
    )


@pytest.mark.parametrize(
    "term",
    ["0 if missing(wait) else wait", 'wait if mode != "car" else 0', "wait if public else 0"],
)
def test_a_blank_behind_a_guard_is_not_needed(term):
    frame = long().assign(public=lambda f: f["mode"] != "car")
    frame["wait"] = np.where(frame.public, np.arange(len(frame)) % 13, np.nan)
    found, right = (
        tastes(frame, LONG, {"*": {"time": "time", "wait": t}}) for t in (term, "coalesce(wait, 0)")
    )
    assert found == approx(right)


@pytest.mark.parametrize(
    "frame", [pd.DataFrame(), long()[:0], pd.DataFrame(columns=long().columns)]
)
def test_an_empty_frame_is_named(frame):
    with pytest.raises(InputError, match="the frame has 0 rows"):
        fit(frame)
    with pytest.raises(InputError, match="the frame has 0 rows"):
        fit(long()).predict(frame)


TRIPS = pd.DataFrame({"zone": 1, "mode": "car", "purpose": [1, 3, 3, 1], "cost": [2.0, 4, 6, 8]})


@pytest.mark.parametrize(
    ("term", "mean"),
    [
        ("purpose == 2", 0),
        ("purpose != 2", 1),
        ("purpose in [2, 3]", 0.5),
        ("purpose == 1 and cost > 3", 0.25),
        ("not purpose == 1", 0.5),
        ("cost if purpose == 3 else 0", 2.5),
    ],
)
def test_a_code_is_tested_trip_by_trip(term, mean):
    data = {"layout": "trips", "alternative": "mode"}
    study = {
        "data": data,
        "aggregate": {"by": "zone"},
        "utilities": {"car": {"p": term}, "bus": {}},
    }
    assert aggregate(study, TRIPS).markets.set_index("alternative").loc["car", term] == mean


def test_a_toll_reaches_only_the_trips_that_pay():
    frame = long(zone=np.arange(N) // 30, free=np.arange(N) % 2)
    policy = {
        "scenarios": {"toll": {"changes": {"alternative": "car", "column": "cost", "add": 2}}}
    }

    def lost(term, changes):
        study = {"data": LONG, "aggregate": {"by": "zone"}, "utilities": {"*": {"cost": term}}}
        study |= {"logit": {"fixed": {"cost": -0.5}}, "policy": changes}
        found = ask(study, Logit(study).fit(frame), frame).summary()["policy"]["scenarios"]["toll"]
        return found["trips_after"]["car"] - found["trips_before"]["car"]

    frame["paid"] = frame.cost * (1 - frame.free)
    half = {"scenarios": {"toll": {"changes": {"alternative": "car", "column": "paid", "add": 1}}}}
    assert lost("cost if free == 0 else 0", policy) == approx(lost("paid", half))


@pytest.mark.parametrize(
    ("model", "more"), [(Logit, {}), (LatentClass, {"latent_class": {"classes": 1}})]
)
def test_a_level_that_the_fit_never_saw_is_not_the_base(model, more, tmp_path):
    frame = long(purpose=np.resize(["work", "school", "shop"], N))
    study = {"data": LONG, "utilities": GENERIC | {"car": {"work": 'purpose == "work"'}}} | more
    result = model(study).fit(frame)
    result.save(tmp_path / "m")
    assert len(quietly(result.predict, frame)) == N
    for each in (result, type(result).load(tmp_path / "m")):
        with pytest.raises(
            InputError, match=r"3 rows with a level of 'purpose'.*Work.*school, shop"
        ):
            each.predict(frame[:3].assign(purpose="Work"))


def test_new_levels_of_a_key_and_of_the_holdout_are_warned_of():
    frame = long(purpose=np.resize(["work", "school"], N), east=np.arange(N)).assign(
        n=lambda f: f.chosen * 9 + 1
    )
    terms = GENERIC | {"car": {"work": 'purpose == "work"'}}
    data = {"layout": "long", "id": ["id", "purpose"], "alternative": "mode", "count": "n"}
    result = Glam({"data": data, "utilities": terms, "assign": {"features": ["east"]}}).fit(frame)
    with pytest.warns(UserWarning, match="level of 'purpose' that the fit never saw"):
        result.predict(frame[:3].assign(purpose="fun"))
    frame.loc[frame.id < 5, "purpose"] = "fun"
    found = fit(frame, LONG | {"holdout": "id < 100"}, terms)
    assert "15 held-out rows" in facts(found)["warnings"][-1]


def test_dates_in_another_form_are_not_ordered_as_text():
    frame = long(when=["31/01/2024", "01/02/2024"] * (N // 2))
    with pytest.raises(InputError, match="no time in 'when'"):
        fit(frame, LONG, GENERIC | {"car": {"late": 'when >= "2024-02-01"'}})


def test_the_quick_test_of_a_date_passes_only_real_ones():
    texts = [f"2023-{month:02}-{day:02}" for month in range(14) for day in range(33)]
    frame = pd.DataFrame({"when": texts})
    table = to_table(frame)
    seconds = times.like("2024-02-01", Value(table["when"]))
    passed = table.where(~x.is_null(seconds)).collect()["when"].to_pylist()
    assert passed == list(pd.date_range("2023-01-01", "2023-12-31").strftime("%F"))


def test_an_order_outlives_a_file_that_has_lost_it():
    band = pd.Categorical.from_codes(np.arange(N) % 3, ["low", "mid", "high"], True)
    frame = long(band=band)
    result = fit(frame, LONG, GENERIC | {"car": {"rich": 'band >= "mid"'}})
    assert result.predict(frame.astype({"band": str})).equals(result.predict(frame))


def test_an_unseen_level_is_found_behind_coalesce():
    frame = long(aim=["work", "shop", None] * (N // 3))
    result = fit(frame, LONG, GENERIC | {"car": {"work": 'coalesce(aim, "none") == "work"'}})
    with pytest.raises(InputError, match="never saw"):
        result.predict(frame.assign(aim="school"))


def test_a_bare_condition_is_tested_trip_by_trip():
    frame = long(zone=np.arange(N) % 30, free=np.arange(N) % 7 == 0)
    bare, spelt = (
        tastes(frame, LONG, {"*": {"time": "time", "cost": term}}, aggregate={"by": ["zone"]})
        for term in ("0 if free else cost", "0 if free == 1 else cost")
    )
    assert bare == approx(spelt)


def test_codes_and_thresholds_match_32_bit_floats():
    frame = long(km=np.float32([-99.9, 0.3, 0.7] * (N // 3)))
    data = LONG | {"missing": {"km": [-99.9]}, "derive": {"least": 0.7}}
    assert facts(fit(frame, data | {"where": "not missing(km)"}))["cases"] == 2 * N // 3
    assert facts(fit(frame, data | {"where": "coalesce(km, 0) >= least"}))["cases"] == N // 3


@pytest.mark.parametrize(
    ("term", "codes", "is_told"),
    [
        ("size", [9998, 9999], True),
        ("size if size < 3 else 3", [-999], True),
        ("max(size - 3, 0)", [9999], True),
        ("max(size, 0)", [-999], False),
        ("0 if size == 9999 else size", [9999], False),
    ],
)
def test_a_code_is_told_unless_the_term_deals_with_it(term, codes, is_told):
    frame = long(size=np.r_[codes, np.arange(N - len(codes)) % 6])
    said = facts(fit(frame, LONG, GENERIC | {"car": {"size": term}}))["warnings"]
    assert any("missing: {size" in text for text in said) == is_told


def test_codes_in_a_skim_table_are_missing_or_told():
    trips = pd.DataFrame({"zone": [1, 2, 2], "mode": ["car", "car", "bus"], "time": [9, 8, 20]})
    skims = pd.DataFrame({"zone": [1, 2], "mode": "bus", "time": [-999, 21]})
    data, fill = {"layout": "trips", "alternative": "mode"}, {"skims": {"keys": ["zone"]}}
    study = {"aggregate": {"by": ["zone"], "fill": fill}, "utilities": {"*": {"time": "time"}}}
    unnamed, named = (
        aggregate(study | {"data": data | more}, trips, skims=skims).summary()["aggregate"]
        for more in ({}, {"missing": [-999]})
    )
    assert "'time' is -999" in unnamed["warnings"][0] and named["attributes"]["unavailable"] == 1


def test_one_alternative_may_be_written_with_and_without_decimals():
    frame = long().replace({"mode": {"car": "1", "bus": "2", "rail": "3"}})
    mixed = frame.assign(mode=frame["mode"] + np.where(frame.id % 2, ".0", ""))
    assert facts(fit(mixed))["alternatives"] == ["1", "2", "3"]


def test_a_change_to_a_column_that_is_compared_with_a_word_is_refused():
    frame, change = long(free=np.arange(N) % 2 == 0), {"column": "free", "set": 1}
    study = {"data": LONG, "utilities": GENERIC | {"car": {"free": 'free == "true"'}}, "logit": {}}
    study["policy"] = {"scenarios": {"all": {"changes": change}}}
    with pytest.raises(InputError, match="compare it with its code"):
        ask(study, Logit(study).fit(frame), frame)


def test_a_count_that_is_a_code_is_told():
    frame = long().assign(n=np.r_[9999, np.arange(3 * N - 1) % 7])
    data = {"layout": "long", "id": "id", "alternative": "mode", "count": "n"}
    assert "'n' is 9999" in " ".join(facts(fit(frame, data))["warnings"])
