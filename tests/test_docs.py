"""The manual's examples run, and its reference is complete."""

import re
import shutil
from pathlib import Path

import yaml

from glam_spark import Glam
from glam_spark.data.simulation import Region
from glam_spark.study import schema
from glam_spark.study.fields import Section

ROOT = Path(__file__).resolve().parents[1]


def snippet(page, language):
    return re.search(f"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)[1]


def test_the_python_page_runs(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(snippet("docs/python.md", "python"), names)
    assert names["predicted"].filter(like="predicted_").sum(axis=1).round(9).tolist() == [1] * 12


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
    page = (ROOT / "docs" / "study.md").read_text("utf-8")
    sections = [s for s in vars(schema).values() if isinstance(s, type) and issubclass(s, Section)]
    assert [key for s in sections for key in s.model_fields if f"`{key}`" not in page] == []
