"""The `compare` job on the command line, on both engines and real Delta."""

import pandas as pd
import pytest
import yaml
from commands import command, printed, same, same_summaries
from compare_data import ASSIGN, SAMPLES, simulate, study
from pytest import approx

from glam_spark import Glam, compare

MODELS = ["mnl", "nested", "ipdl", "rcl", "logit", "neighbour_shares"]
ESTIMATE = {"bootstrap": 3, "tune": {"neighbours": [2, 4]}}
SETTINGS = {"neighbours": [1], "rcl": {"random": "time", "markets": 15}}
ONLY_MNL, ONLY_GLAM = (("--set", f"compare.models=[{model}]") for model in ("mnl", "glam"))


class Example:
    """A study, run both by the command and in memory."""

    def __init__(self, folder):
        simulate(120, nesting={"road": 0.3, "hired": 0.2}).to_csv(folder / "m.csv", index=False)
        given = study(
            MODELS, {"path": "m.csv"}, settings=SETTINGS, estimate=ESTIMATE, assign=ASSIGN
        )
        self.study = folder / "study.yaml"
        self.study.write_text(yaml.safe_dump(given | {"warehouse": "w"}, sort_keys=False))
        self.summary = command("run", self.study, "--json")
        frame = pd.read_csv(folder / "m.csv")
        self.glam, self.comparison = Glam(self.study).fit(frame), compare(self.study, frame)


@pytest.fixture(scope="module")
def example(engine, tmp_path_factory):
    return Example(tmp_path_factory.mktemp("compare"))


def test_summaries_equal_those_in_memory(example):
    same_summaries(example.summary, example.glam.summary() | example.comparison.summary())
    found, tuning = example.summary["compare"], example.summary["estimate"]["tuning"]
    assert [found[model]["failure"] for model in (*MODELS, "glam")] == [None] * 7
    assert found["glam"]["neighbours"] == tuning["best"]["neighbours"]
    assert found["glam"]["out_of_sample"] == approx(example.summary["assign"]["out_of_sample"])


@pytest.mark.parametrize("table", ["comparison", "comparison_parameters", "bootstrap", "tuning"])
def test_exports_equal_the_tables_in_memory(example, table, tmp_path):
    expected = {
        "comparison": example.comparison.scores,
        "comparison_parameters": example.comparison.parameters,
        "bootstrap": example.glam.bootstrap,
        "tuning": example.glam.tuning,
    }[table]
    run = example.summary["compare"]["run_id"]
    command("export", example.study, table, tmp_path / "out.parquet", "--run", run)
    same(pd.read_parquet(tmp_path / "out.parquet"), expected)
    assert len(expected) and "fitted_model" not in expected


def test_summaries_read_well(example):
    out, found = printed(example.summary, example.study, verbose=True), example.summary["compare"]
    for model in found["models"]:
        numbers = [found[model][sample]["accuracy"] for sample in SAMPLES]
        for number in (*numbers, *found[model]["parameters"].values()):
            assert f"{number:.4g}" in out, model
    brief = printed(example.summary, example.study, verbose=False)
    assert f"GLAM logit {found['glam']['out_of_sample']['accuracy']:.1%}" in brief


def test_compare_alone_reads_the_stored_estimate(example):
    found = command("compare", example.study, *ONLY_MNL, "--json")["compare"]
    assert found["models"] == ["mnl", "glam"]
    same_summaries(found["glam"], example.summary["compare"]["glam"])


@pytest.mark.parametrize("change", ["bounds={time: {max: -2}}", "estimate.clusters=2"])
def test_a_stale_estimate_is_not_scored(example, change):
    out = command("compare", example.study, *ONLY_GLAM, "--set", change, code=2)
    assert "glam failed" in out and "has changed since `estimate` ran" in out


def test_without_a_stored_estimate_the_failure_reads_well(example, tmp_path):
    arguments = ["compare", example.study, "--set", f"warehouse={tmp_path / 'w'}"]
    out = command(*arguments, *ONLY_MNL, "--verbose")
    assert "warning: Comparison: glam failed" in out and "no `estimate` run" in out
    assert f"{example.summary['compare']['mnl']['parameters']['cost']:.4g}" in out
    assert "None" not in out and "{" not in out
