"""Households, zones and skims joined by the study, against the same joined by pandas."""

import json
import os

import h5py
import numpy as np
import pandas as pd
import pytest
from commands import command
from pytest import approx
from studies import snippet
from survey_data import N, facts, fit, tastes

from glam_spark import InputError, Logit, ask

rng, ZONES = np.random.default_rng(3), np.array([30, 7, 12, 101, 5, 64])
SKIMS = {mode: rng.uniform(5, 60, (6, 6)).round(2) for mode in ("car", "bus")}
HOMES = pd.DataFrame(
    {"hh": np.arange(300) + 1, "taz": rng.choice(ZONES, 300), "income": rng.uniform(1, 9, 300)}
)
PAIRS = pd.DataFrame(
    {"o": ZONES.repeat(6), "d": np.tile(ZONES, 6)}
    | {f"time_{m}": s.ravel() for m, s in SKIMS.items()}
)
TOURS = pd.DataFrame({"hh": rng.choice(HOMES.hh, N), "to": rng.choice(ZONES, N)})
WHOLE = TOURS.merge(HOMES.add_prefix("home_"), "left", left_on="hh", right_on="home_hh")
WHOLE = WHOLE.merge(PAIRS, "left", left_on=["home_taz", "to"], right_on=["o", "d"])
GAP = 0.06 * (WHOLE.time_bus - WHOLE.time_car) + 0.1 * WHOLE.home_income + rng.logistic(size=N)
TOURS["mode"] = WHOLE["mode"] = np.where(GAP > 0, "car", "bus")
DATA = {"layout": "wide", "choice": "mode"}
TERMS = {"car": {"time": "time_car", "income": "home_income"}, "bus": {"time": "time_bus"}}
RIGHT = tastes(WHOLE, DATA, TERMS)
HOME, SKIM = {"keys": "hh", "prefix": "home_"}, {"keys": {"home_taz": "o", "to": "d"}}
JOINED = DATA | {"join": [HOME, SKIM]}


def omx(path, matrices=None, **lookups):
    with h5py.File(path, "w") as file:
        for name, values in (matrices or {f"time_{m}": s for m, s in SKIMS.items()}).items():
            file.create_dataset(f"data/{name}", data=values, compression="gzip", chunks=(2, 3))
        for name, ids in lookups.items():
            file[f"lookup/{name}"] = ids
    return str(path)


def study_in(folder, skims, **sections):
    TOURS.to_csv(folder / "tours.csv", index=False)
    HOMES.to_parquet(folder / "homes.parquet")
    data = DATA | {"path": "tours.csv", "join": [HOME | {"path": "homes.parquet"}, *skims]}
    study = {"data": data, "utilities": TERMS, "logit": {}, "warehouse": "w"} | sections
    (folder / "s.yaml").write_text(json.dumps(study))
    return folder / "s.yaml"


def skims_as(form, folder):
    ends = {"keys": ["home_taz", "to"]}
    if form == "omx":
        return [ends | {"path": omx(folder / "s.omx", TAZ=ZONES, kind=[b"a"] * 6)}]
    if form == "square":
        for mode, values in SKIMS.items():
            square = pd.DataFrame(values, ZONES, ZONES)
            square.sample(frac=1, random_state=0).to_csv(folder / f"time_{mode}.csv")
        return [ends | {"path": str(folder / f"time_{mode}.csv")} for mode in SKIMS]
    rows = PAIRS.astype({"o": float})
    if form == "long":
        rows = pd.wide_to_long(rows, "time", ["o", "d"], "by", "_", r"\w+").reset_index()
    rows.to_csv(folder / "s.csv", index=False)
    return [
        SKIM | {"path": str(folder / "s.csv")} | ({"alternative": "by"} if form == "long" else {})
    ]


@pytest.mark.parametrize("form", ["omx", "square", "long", "pairs"])
def test_each_form_of_skims(engine, tmp_path, form, monkeypatch):
    monkeypatch.setattr("glam_spark.data.joins._SMALL", 100)  # so that only some cells are read
    monkeypatch.setattr("glam_spark.data.matrices._BAND", 13)
    given = {"data": DATA | {"join": [HOME, *skims_as(form, tmp_path)]}, "utilities": TERMS}
    frame = engine.spark.createDataFrame(TOURS) if engine.name == "spark" else TOURS
    joins = [HOMES, *[None] * (len(given["data"]["join"]) - 1)]
    assert facts(Logit(given).fit(frame, joins=joins))["parameters"] == approx(RIGHT)


def test_a_scenario_changes_a_joined_column_and_a_changed_file_outdates_the_fit(engine, tmp_path):
    policy = {"scenarios": {"faster": {"changes": {"column": "time_bus", "multiply": 0.5}}}}
    file = study_in(tmp_path, skims_as("omx", tmp_path), policy=policy)
    found = command("run", file, "--json")["policy"]["scenarios"]["faster"]["trips_after"]
    whole = {"data": DATA, "utilities": TERMS, "logit": {}, "policy": policy}
    right = ask(whole, Logit(whole).fit(WHOLE), WHOLE).summary()["policy"]["scenarios"]["faster"]
    assert found == approx(right["trips_after"])
    if engine.name == "embedded":
        command("policy", file)
        os.utime(tmp_path / "s.omx", (1, 1))
        assert "data.join.1.path has changed" in command("policy", file, code=2)


def test_a_night_is_aggregated_afresh_when_a_joined_file_changes(tmp_path):
    sections = {"aggregate": {"by": ["home_taz", "to"]}, "estimate": {}, "nightly": {"date": "day"}}
    file = study_in(tmp_path, skims_as("omx", tmp_path), **sections)
    TOURS.assign(day=20250101 + np.arange(N) % 3).to_csv(tmp_path / "tours.csv", index=False)
    assert command("nightly", file, "--json")["aggregate"]["trips"] == N
    assert command("nightly", file, "--json")["nightly"]["status"] == "unchanged"
    os.utime(tmp_path / "s.omx", (1, 1))
    assert command("nightly", file, "--json")["aggregate"]["aggregated_days"] == 3


def test_new_cases_are_joined_too_unless_they_hold_the_columns():
    result = fit(TOURS, JOINED, TERMS, [HOMES, PAIRS])
    right = result.predictions["predicted_car"]
    for new in (TOURS, WHOLE, WHOLE[["time_car", "time_bus", "home_income"]]):
        assert list(result.predict(new)["predicted_car"]) == approx(list(right))
    slower = result.predict(TOURS, joins=[None, PAIRS.assign(time_bus=99)])
    assert (slower["predicted_car"] > right).all()


@pytest.mark.parametrize("seed", range(6))
def test_keys_match_by_value_whatever_their_types(seed):
    draw = np.random.default_rng(seed)
    kinds = [int, float, str, lambda n: f"{n}.0", np.int16]
    ours, theirs = (kinds[n] for n in draw.integers(0, len(kinds), 2))
    homes = HOMES.assign(hh=HOMES.hh.map(theirs)).sample(frac=1, random_state=seed)
    assert tastes(TOURS.assign(hh=TOURS.hh.map(ours)), JOINED, TERMS, [homes, PAIRS]) == approx(
        RIGHT
    )


def test_duplicate_keys_and_unmatched_rows_are_counted_and_named():
    with pytest.raises(
        InputError, match="has 2 duplicate keys, such as 1, 2, which would multiply"
    ):
        fit(TOURS, JOINED, TERMS, [pd.concat([HOMES, HOMES[:2]]), PAIRS])
    gone = TOURS.hh[0]
    fewer, count = HOMES[HOMES.hh != gone], (TOURS.hh == gone).sum()
    told = rf"{count} rows? with no match for hh in the frame of join 0, such as \d+ \('{gone}'\)"
    with pytest.raises(InputError, match=told):
        fit(TOURS, JOINED, TERMS, [fewer, PAIRS])
    found = facts(fit(TOURS, JOINED | {"where": f"hh != {gone}"}, TERMS, [fewer, PAIRS]))
    assert found["excluded_rows"] == count
    lenient = DATA | {"join": [HOME | {"unmatched": "missing"}]}
    terms = {"car": {"income": "coalesce(home_income, 5)"}, "bus": {}}
    [warning] = pd.Series(facts(fit(TOURS, lenient, terms, [fewer]))["warnings"])[-1:].str.match(
        told
    )
    assert warning


def test_a_column_in_both_tables_and_a_misspelt_one_are_named():
    with pytest.raises(InputError, match=r"both the data and .* 'time_car'.*`prefix`"):
        fit(TOURS.assign(time_car=1), JOINED, TERMS, [HOMES, PAIRS])
    with pytest.raises(InputError, match="did you mean 'time_bus'"):
        fit(TOURS, JOINED, TERMS | {"bus": {"time": "time_buss"}}, [HOMES, PAIRS])


def with_omx(path, **more):
    data = DATA | {"join": [HOME, {"keys": ["home_taz", "to"], "path": path} | more]}
    return tastes(TOURS, data, TERMS, [HOMES, None])


def test_an_omx_file_with_several_lookups_must_be_told(tmp_path):
    path = omx(tmp_path / "s.omx", TAZ=ZONES.astype("S5"), rank=np.arange(6))
    with pytest.raises(InputError, match="`lookup: TAZ`"):
        with_omx(path)
    with pytest.raises(InputError, match="did you mean 'TAZ'"):
        with_omx(path, lookup="TAZS")
    assert with_omx(path, lookup="TAZ") == approx(RIGHT)


def test_only_the_matrices_that_are_used_are_read(tmp_path):
    path = omx(tmp_path / "s.omx", TAZ=ZONES)
    with h5py.File(path, "a") as file:
        file.create_dataset("data/notes", data=np.full((6, 6), b"x"))  # which cannot be read
    assert with_omx(path) == approx(RIGHT)


def test_an_omx_file_past_the_limits_or_leading_elsewhere_is_refused(tmp_path):
    with h5py.File(tmp_path / "huge.omx", "w") as file:
        file.create_dataset("data/time_car", (10**6, 10**6), "f4", chunks=(1, 100))
    with pytest.raises(InputError, match="over 100,000 zones"):
        with_omx(str(tmp_path / "huge.omx"))
    with h5py.File(tmp_path / "link.omx", "w") as file:
        file["data/time_car"] = h5py.ExternalLink(omx(tmp_path / "s.omx"), "data/time_car")
    with pytest.raises(InputError, match="no matrices"):
        with_omx(str(tmp_path / "link.omx"))


@pytest.mark.parametrize("seed", range(8))
def test_an_omx_file_cut_short_is_refused(tmp_path, seed):
    omx(path := tmp_path / "s.omx", TAZ=ZONES)
    content = path.read_bytes()
    path.write_bytes(content[: np.random.default_rng(seed).integers(8, len(content))])
    with pytest.raises(InputError, match="cannot be read"):
        with_omx(str(path))


def test_the_manuals_example(tmp_path):
    study = tmp_path / "s.yaml"
    study.write_text(snippet("docs/joins.md", "yaml") + "warehouse: w")
    tours = TOURS.replace({"mode": {"car": "1", "bus": "2"}})
    tours.set_axis(["household", "destination", "mode"], axis=1).to_csv(tmp_path / "tours.csv")
    HOMES.set_axis(["household", "zone", "income"], axis=1).to_csv(tmp_path / "households.csv")
    omx(tmp_path / "skims.omx", {f"{m}_time": s for m, s in SKIMS.items()}, zone=ZONES)
    assert command("run", study, "--json")["logit"]["parameters"]["time"] == approx(-0.06, abs=0.01)


def test_a_change_to_a_key_is_refused():
    terms = TERMS | {"bus": {"time": "time_bus", "centre": "to == 5"}}
    policy = {"scenarios": {"moved": {"changes": {"column": "to", "set": 5}}}}
    study = {"data": JOINED, "utilities": terms, "logit": {}, "policy": policy}
    with pytest.raises(InputError, match="does not join again"):
        ask(study, Logit(study).fit(TOURS, joins=[HOMES, PAIRS]), TOURS)


def test_times_in_two_zones_match_by_the_moment():
    hours = pd.date_range("2024-03-01", periods=301, freq="h", tz="UTC")
    homes, tours = HOMES.assign(hh=hours[HOMES.hh]), TOURS.assign(hh=hours[TOURS.hh])
    tours["hh"] = tours.hh.dt.tz_convert("Europe/Paris")
    assert tastes(tours, JOINED, TERMS, [homes, PAIRS]) == approx(RIGHT)


def test_skims_by_mode_keep_their_codes_and_durations():
    rows = PAIRS.rename(columns={"time_car": 1, "time_bus": 2}).melt(["o", "d"], var_name="mode")
    rows["time"] = pd.to_timedelta(rows.pop("value"), "min")
    data = DATA | {"join": [HOME, SKIM | {"alternative": "mode"}], "codes": {1: "car", 2: "bus"}}
    terms = {mode: own | {"time": f"minutes(time_{mode})"} for mode, own in TERMS.items()}
    assert tastes(TOURS, data, terms, [HOMES, rows]) == approx(RIGHT)


def test_new_cases_that_hold_a_joins_columns_need_no_match():
    result = fit(TOURS, JOINED, TERMS, [HOMES, PAIRS])
    own = TOURS.assign(to=-5, time_car=WHOLE.time_car, time_bus=WHOLE.time_bus)
    assert result.predict(own).equals(result.predict(TOURS))
