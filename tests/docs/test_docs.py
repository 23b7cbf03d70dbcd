"""The manual's examples run, and its reference is complete."""

import json
import re
import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from studies import ROOT, snippet

from glam_spark import Glam, LatentClass, Logit, ask, compare
from glam_spark.data.simulation import Region
from glam_spark.study.editors import json_schema


def test_the_python_page_runs(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(snippet("docs/python.md", "python"), names)
    assert names["predicted"].filter(like="predicted_").sum(axis=1).round(9).tolist() == [1] * 12
    assert names["routes"].summary()["route_choice"]["converged"]
    assert len(names["shares"]) == len(names["choices"])
    assert names["classes"].summary()["latent_class"]["classes"] == 2


@pytest.mark.parametrize("page", ["logit", "nested_mixed", "latent_class"])
def test_the_method_pages_settings_fit(page):
    job, model = ("latent_class", LatentClass) if page == "latent_class" else ("logit", Logit)
    study = yaml.safe_load((ROOT / "conf" / "choices.yaml").read_text("utf-8"))
    study |= yaml.safe_load(snippet(f"docs/{page}.md", "yaml"))
    summary = model(study).fit(pd.read_csv(ROOT / "conf" / "choices.csv")).summary()[job]
    assert summary["converged"]
    assert all(test["statistic"] is not None for test in summary["tests"])


def test_the_pages_on_the_simulated_study_run():
    study = yaml.safe_load(
        (ROOT / "glam_spark" / "data" / "simulated_study.yaml").read_text("utf-8")
    )
    for page in ("endogeneity", "compare", "policy"):
        study |= yaml.safe_load(snippet(f"docs/{page}.md", "yaml"))
    trips = Region(400, 0).trips(0, 40_000).to_pandas()
    assert compare(study, trips).scores["failure"].isna().all()
    answers = ask(study, Glam(study).fit(trips), trips).summary()["policy"]["scenarios"]
    assert answers["toll"]["surplus_change"] < 0 < answers["faster_bus"]["surplus_change"]
    congested = study | {"policy": yaml.safe_load(snippet("docs/congestion.md", "yaml"))["policy"]}
    toll = ask(congested, Glam(study).fit(trips), trips).summary()["policy"]["scenarios"]["toll"]
    assert toll["equilibrium"]["converged"]
    assert answers["toll"]["trips_before"] == pytest.approx(toll["trips_before"])
    study |= yaml.safe_load(snippet("docs/forecasts.md", "yaml"))
    calibration = ask(study, Glam(study).fit(trips), trips).summary()["policy"]["calibration"]
    assert calibration["shares_after"]["student"]["transit"] == pytest.approx(0.1)


def test_the_posterior_page_runs():
    study = yaml.safe_load((ROOT / "conf" / "trips.yaml").read_text("utf-8"))
    study |= yaml.safe_load(snippet("docs/posterior.md", "yaml"))
    summary = Glam(study).fit(Region(400, 0).trips(0, 40_000).to_pandas()).summary()
    assert summary["estimate"]["converged"]
    assert summary["assign"]["out_of_sample"]["accuracy"] > 0.8


def test_the_weekly_frequency_example_recovers_its_classes():
    example = runpy.run_path(str(ROOT / "examples" / "weekly_frequency.py"))
    assert len(example["STUDY"]["utilities"]) == 21
    found = LatentClass(example["STUDY"]).fit(example["simulate"]()).parameters
    for of, truth in example["TRUE_TASTES"].items():
        rows = found[found["name"].str.startswith(f"{of}_")]
        assert len(rows) == 6
        assert (
            abs(rows["estimate"] - np.take(truth, rows["class"])) < 3.5 * rows["robust_error"]
        ).all()


def test_the_example_studies_of_trips_fit():
    trips = Region(400, 0).trips(0, 40_000).to_pandas()
    two_modes = trips.assign(mode=trips["mode"].map({"driving": "car", "transit": "bus"})).dropna()
    for study, frame in (
        (ROOT / "conf" / "trips.yaml", trips),
        (
            yaml.safe_load(snippet("README.md", "yaml")),
            two_modes.rename(columns={"time": "minutes", "distance": "km"}),
        ),
    ):
        summary = Glam(study).fit(frame).summary()
        assert summary["estimate"]["converged"]
        assert summary["assign"]["out_of_sample"]["accuracy"] > 0.6


def test_every_study_key_is_documented():
    page = "".join((ROOT / "docs" / f"{name}.md").read_text("utf-8") for name in ("study", "joins"))
    sections = json.loads(json_schema())
    sections = [sections, *sections["$defs"].values()]
    keys = {key for section in sections for key in section.get("properties", ())}
    assert {"saturation", "replicates", "unmatched"} <= keys  # which lie deep within a study
    assert sorted(key for key in keys if not re.search(f"`(\\w+\\.)*{key}[`:]", page)) == []
