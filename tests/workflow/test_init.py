"""First contact: a study drafted from the data, and the schema for editors."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
import yaml
from commands import command
from studies import ROOT
from survey_data import COST, MODES, TIME, N, choices, long, wide

from glam_spark import Glam, InputError, Logit
from glam_spark.backends import to_table
from glam_spark.data.simulation import Region
from glam_spark.data.survey import Hints
from glam_spark.study.editors import json_schema
from glam_spark.study.loading import load_study
from glam_spark.workflow.draft import write_draft

CHOICES, MARKETS = (pd.read_csv(ROOT / "conf" / f"{n}.csv") for n in ("choices", "markets"))
TRIPS = Region(200, 0).trips(0, 9000).to_pandas()
EDITOR = jsonschema.Draft202012Validator(json.loads(json_schema()))


def long_choices():
    cases = CHOICES.assign(case=range(len(CHOICES))).query("mode != 'walk'")
    parts = (
        cases[["person", "case"]].assign(
            line=mode,
            chosen=cases["mode"] == mode,
            time=cases[f"{mode}_time"],
            cost=cases[f"{mode}_cost"],
        )
        for mode in ("car", "bus")
    )
    return pd.concat(parts).sort_values("case")


def long_counts():
    groups = TRIPS.groupby(["origin", "destination", "mode"], as_index=False)
    return groups.agg(
        **{"Trip count": ("trip", "size"), "Time (min)": ("time", "mean"), "Fare": ("cost", "mean")}
    )


def shares():
    modes = MARKETS[["car", "bus", "walk"]]
    return MARKETS.drop(columns=modes.columns).join(
        modes.div(modes.sum(axis=1), axis=0).add_prefix("share_")
    )


@pytest.mark.parametrize(
    ("frame", "expected", "time"),
    [
        (TRIPS, {"layout": "trips", "alternative": "mode"}, "time"),
        (CHOICES, {"layout": "wide", "id": ["person", "trip"], "choice": "mode"}, "car_time"),
        (
            MARKETS,
            {"id": ["origin", "destination"], "counts": {m: m for m in ("car", "bus", "walk")}},
            "car_minutes",
        ),
        (shares(), {"shares": {m: f"share_{m}" for m in ("car", "bus", "walk")}}, "car_minutes"),
        (long_choices(), {"id": ["case"], "alternative": "line", "choice": "chosen"}, "time"),
        (long_counts(), {"id": ["origin", "destination"], "count": "Trip count"}, "`Time (min)`"),
    ],
)
def test_a_draft_has_the_layout_and_fits(tmp_path, frame, expected, time):
    file = tmp_path / "study.yaml"
    write_draft(to_table(frame), str(tmp_path / "data.csv"), file, {}, Hints())
    given, study = yaml.safe_load(file.read_text("utf-8")), load_study(file)
    EDITOR.validate(given)
    assert given["data"].items() >= (expected | {"path": "data.csv"}).items()
    assert study.utility("car")["time"].text == time
    model, job = (Logit, "logit") if study.logit else (Glam, "estimate")
    assert model(file).fit(frame).summary()[job]["converged"]


def drafted(folder, frame, *flags, code=0):
    """The study that `init` writes and what `run` then gives, or else the error of `init`."""
    frame.to_csv(folder / "t.csv", index=False)
    (file := folder / "s.yaml").unlink(missing_ok=True)
    said = command("init", folder / "t.csv", file, *flags, code=code)
    if code:
        assert not file.exists()
        return said
    done = command("run", file, "--json", "--set", f"warehouse={folder / 'w'}")
    return yaml.safe_load(file.read_text("utf-8")), done


def test_what_cannot_be_guessed_is_asked_for_by_its_flag(tmp_path):
    assert "--by" in drafted(tmp_path, TRIPS[["mode", "time"]], code=2)
    assert "--choice" in drafted(tmp_path, TRIPS[["time", "cost"]], code=2)
    unmarked = TRIPS[["origin", "destination", "time", "cost"]].assign(kind=TRIPS["mode"].str[::-1])
    assert "perhaps kind" in drafted(
        tmp_path, unmarked.drop(columns=["origin", "destination"]), code=2
    )
    study, done = drafted(tmp_path, unmarked, "--choice", "kind")
    assert study["aggregate"]["by"] == ["origin", "destination"] and done["estimate"]["converged"]
    twice = (
        wide()
        .rename(columns={"mode": "first_choice"})
        .assign(second_choice=lambda f: f.first_choice[::-1].values)
    )
    assert "--choice first_choice" in drafted(tmp_path, twice, code=2)
    homes = pd.DataFrame(
        {"hh": range(99), "n_cars": np.arange(99) % 3, "n_workers": np.arange(99) % 4}
    )
    assert "cannot tell" in drafted(tmp_path, homes, code=2)


@pytest.mark.parametrize("seed", range(6))
def test_codes_are_matched_to_columns_in_any_style_and_order(tmp_path, seed):
    rng = np.random.default_rng(seed)
    style = ["{what}_{mode}", "{mode}.{what}", "{What}{Mode}"][seed % 3]
    names = {"car": "auto", "bus": "coach", "rail": "maglev"}
    codes = dict(zip(MODES, rng.permutation(3) + seed % 2, strict=True))
    frame = wide(resp=np.arange(N) // 6, av_car=1, av_bus=1, av_rail=rng.random(N) < 0.8)
    frame["av_rail"] = (frame.av_rail | (frame["mode"] == "rail")).astype(int)
    frame["mode"] = frame["mode"].map(codes).mask(np.arange(N) % 100 == 0, -9)

    def styled(what, mode):
        return style.format(
            what=what, mode=names[mode], What=what.title(), Mode=names[mode].title()
        )

    frame = frame.rename(
        columns={f"{w}_{m}": styled(w, m) for w in ("time", "cost", "av") for m in MODES}
    )
    study, done = drafted(tmp_path, frame)
    assert study["data"]["codes"] == {str(codes[m]): names[m] for m in MODES}
    assert study["data"]["panel"] == "resp" and len(study["data"]["available"]) == 3
    assert done["logit"]["excluded_rows"] == 9
    assert done["logit"]["parameters"]["time"] == pytest.approx(-0.05, abs=0.012)


def test_a_long_survey_marked_by_words_and_by_two_ids(tmp_path):
    frame = long(person=np.arange(N) // 9, task=np.arange(N) % 9).drop(columns="id")
    frame = frame.assign(bus=frame["mode"] == "bus", chosen=frame.chosen.map({1: "yes", 0: "no"}))
    study, done = drafted(tmp_path, frame)
    assert (study["data"]["id"], study["data"]["panel"]) == (["person", "task"], "person")
    assert done["logit"]["parameters"]["cost"] == pytest.approx(-0.3, abs=0.06)


def test_totals_and_a_zones_own_numbers_are_no_modes(tmp_path):
    rng, zones = np.random.default_rng(0), np.arange(15)
    flows = pd.DataFrame({"from": zones.repeat(15), "to": np.tile(zones, 15)})
    flows["residents"] = flows["from"] * 100 + 900
    modes = {"car": 60, "bus": 9, "train": 4, "walk": 3}
    flows = flows.assign(**{mode: rng.poisson(mean, 225) for mode, mean in modes.items()})
    flows = flows.assign(
        public=flows.bus + flows.train, everyone=flows[list(modes)].sum(axis=1) + 2
    )
    study, done = drafted(tmp_path, flows.replace({"walk": {0: None}}))
    assert list(study["data"]["counts"]) == list(modes) and done["estimate"]["converged"]


def test_long_flows_are_counted_without_their_total(tmp_path):
    rng, zones = np.random.default_rng(0), np.arange(8)
    flows = pd.DataFrame({"from": zones.repeat(8), "to": np.tile(zones, 8)})
    means = {"Car, alone": 9, "Bus": 4, "Walked": 60}
    flows = flows.assign(**{mode: rng.poisson(mean, 64) for mode, mean in means.items()})
    flows["Everyone"] = flows[list(means)].sum(axis=1)
    rows = flows.melt(["from", "to"], var_name="Mode of travel", value_name="Estimate")
    study, done = drafted(tmp_path, rows.assign(MOE=rows.Estimate**0.5))
    assert study["data"]["count"] == "Estimate" and study["utilities"]["*"] == {}
    assert done["estimate"]["mean_tastes"]["asc_Bus"] == pytest.approx(np.log(4 / 60), abs=0.2)
    assert study["data"]["where"] == '`Mode of travel` != "Everyone"'
    assert "--counts" in drafted(tmp_path, rows.rename(columns={"Estimate": "z"}), code=2)
    study, _ = drafted(tmp_path, flows, "--counts", "Car, alone,Bus")
    assert list(study["data"]["counts"].values()) == ["Car, alone", "Bus"]
    foreign = flows.set_axis(["from", "to", "a", "b", "c", "d"], axis=1)
    assert list(drafted(tmp_path, foreign)[0]["data"]["counts"]) == ["a", "b", "c"]


def test_shares_that_leave_a_part_have_an_outside_alternative(tmp_path):
    appeal = np.exp(-1 - 0.3 * COST[:60])
    rows = long()[:180].assign(shares=(appeal / (1 + appeal.sum(axis=1, keepdims=True))).ravel())
    study, done = drafted(tmp_path, rows[["id", "mode", "cost", "shares"]])
    assert study["data"]["outside"] == "outside" and done["estimate"]["converged"]
    assert all(f"asc_{mode}" in study["utilities"][mode] for mode in MODES)


def _numbered(**more):
    return pd.DataFrame(
        {f"{name}{j + 1}": v[:, j] for name, v in (("tt", TIME), ("fare", COST)) for j in range(3)}
    ).assign(**more)


def _with_a_total():
    rows = long()
    parts = {"ivt": rows.time * 0.7, "ovt": rows.time * 0.3}
    parts = {name: part.where(rows["mode"] != "rail", 0) for name, part in parts.items()}
    return rows.rename(columns={"time": "duration"}).assign(**parts, gc=rows.cost + rows.time / 7)


@pytest.mark.parametrize(
    "frame",
    [
        _numbered(**{f"y{j + 1}": (choices() == j) * 1 for j in range(3)}),
        _numbered(choice=[f"option{j + 1}" for j in choices()]),
        _numbered(
            choice=choices() + 1, **{f"departure_time{j}": j + COST[:, 0] for j in (1, 2, 3)}
        ),
        long().assign(chosen=lambda rows: 2 - rows.chosen),
        _with_a_total(),
        wide(dur_bus_walk=0.0, dur_bus_wait=0.0, dur_bus_change=0.0)
        .rename(columns=lambda name: name.replace("time_", "dur_").replace("dur_bus", "dur_bus_x"))
        .assign(mode=choices() + 1),
        wide().rename(columns=lambda name: name.replace("time", "zeit").replace("cost", "preis")),
    ],
    ids=["one of each", "words", "clock times", "1 and 2", "a total", "parts", "German"],
)
def test_surveys_of_many_shapes_give_the_true_tastes(tmp_path, frame):
    found = drafted(tmp_path, frame)[1]["logit"]["parameters"]
    assert (found["time"], found["cost"]) == pytest.approx((-0.05, -0.3), rel=0.2)


def test_levels_and_availability_are_told_by_their_values(tmp_path):
    rng = np.random.default_rng(1)
    seats, owns = rng.choice(["hard", "soft"], (N, 3), p=[0.6, 0.4]), rng.random(N) < 0.7
    extra = (seats == "soft") - 99 * np.outer(~owns, [1, 0, 0])
    frame = wide(extra, ok_car=owns * 1, **{f"seat_{m}": seats[:, j] for j, m in enumerate(MODES)})
    study, done = drafted(tmp_path, frame)
    assert study["data"]["available"] == {"car": "ok_car"}
    assert done["logit"]["parameters"]["seat_soft"] == pytest.approx(1, abs=0.25)
    done = drafted(tmp_path, long(seats == "soft").assign(seat=seats.ravel()))[1]
    assert done["logit"]["parameters"]["seat_soft"] == pytest.approx(1, abs=0.25)


def test_a_long_survey_is_told_which_column_it_lacks(tmp_path):
    assert "for --alternative" in drafted(tmp_path, long().drop(columns="mode"), code=2)
    assert "3 rows each" in drafted(tmp_path, long().drop(columns=["id", "mode"]), code=2)


@pytest.mark.parametrize(
    ("name", "codes"),
    [
        ("swissmetro.dat", ["train", "sm", "car"]),
        ("optima.dat", ["pt", "car", "other_2"]),
        ("apollo_modeChoiceData.csv", ["car", "bus", "air", "rail"]),
        ("Fishing.csv", []),
        ("travel2.dta", []),
    ],
)
def test_published_surveys_end_in_a_sensible_model(shared, tmp_path, name, codes):
    command("init", shared / "data" / "as_published" / name, file := tmp_path / "s.yaml")
    assert list(load_study(file).data.codes.values()) == codes
    done = command("run", file, "--json", "--set", f"warehouse={tmp_path / 'w'}")["logit"]
    assert done["converged"] and done["parameters"]["cost"] < 0
    assert done["parameters"].get("time", -1) < 0


def test_init_then_run(engine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CHOICES.to_csv("my choices.csv", sep=";", index=False)
    assert "utilities.walk: no column looks like its time" in command("init", "my choices.csv")
    assert "exists already" in command("init", "my choices.csv", code=2)
    assert Path("study.schema.json").read_text("utf-8") == command("schema")
    done = command("run", "study.yaml", "--json", "--set", "utilities.walk.time=12 * distance")
    assert done["policy"]["value_of_time"]["time"]["median"] > 0
    assert Path(done["report"]["path"]).is_file()


def test_the_published_schema_is_current():
    assert (ROOT / "docs" / "study.schema.json").read_text("utf-8") == json_schema()


def test_an_editor_passes_the_examples_and_flags_mistakes():
    for file in (*ROOT.glob("conf/*.yaml"), *ROOT.glob("glam_spark/data/*.yaml")):
        EDITOR.validate(yaml.safe_load(file.read_text("utf-8")))
    for mistake in ({"estimate": {"cluster": 2}}, {"estimate": {"method": "x"}}, {"sed": 1}):
        assert not EDITOR.is_valid(mistake)


def test_an_editor_passes_just_the_reference_studies_that_load(shared):
    verdicts = {}
    for file in shared.glob("studies/*.yaml"):
        try:
            verdicts[file] = bool(load_study(file))
        except InputError as error:
            assert "unknown key" in str(error)
            verdicts[file] = False
    assert {f: EDITOR.is_valid(yaml.safe_load(f.read_text("utf-8"))) for f in verdicts} == verdicts
    assert sum(verdicts.values()) >= 9
