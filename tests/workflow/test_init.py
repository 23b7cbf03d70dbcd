"""First contact: a study drafted from the data, and the schema for editors."""

import json
from pathlib import Path

import jsonschema
import pandas as pd
import pytest
import yaml
from commands import command
from studies import ROOT

from glam_spark import Glam, InputError, Logit
from glam_spark.backends import to_table
from glam_spark.data.simulation import Region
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
    write_draft(to_table(frame), str(tmp_path / "data.csv"), file, {})
    given, study = yaml.safe_load(file.read_text("utf-8")), load_study(file)
    EDITOR.validate(given)
    assert given["data"].items() >= (expected | {"path": "data.csv"}).items()
    assert study.utility("car")["time"].text == time
    model, job = (Logit, "logit") if study.logit else (Glam, "estimate")
    assert model(file).fit(frame).summary()[job]["converged"]


def test_what_cannot_be_guessed_is_asked_for(tmp_path):
    file = tmp_path / "study.yaml"
    summary = write_draft(to_table(TRIPS[["mode", "time"]]), "t.csv", file, {})
    assert [str(w).split(":")[0] for w in summary["warnings"]] == ["by", "fill", "utilities"]
    with pytest.raises(InputError, match=r"aggregate\.by"):
        load_study(file)
    with pytest.raises(InputError, match="cannot tell what was chosen"):
        write_draft(to_table(TRIPS[["time", "cost"]]), "t.csv", file, {})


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
