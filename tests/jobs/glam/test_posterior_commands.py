"""Posterior tastes and spatial transfer on the command line, on both engines and real Delta."""

import json

import pandas as pd
import pytest
from commands import command, leaves, settings
from posterior_data import MODES, PLACES, POLICY, markets, transferring

from glam_spark import Glam, ask

CLOSE = {"atol": 1e-6, "rtol": 1e-6}


class Example:
    """A projection's run, and then the posterior's jobs one at a time, in one warehouse."""

    def __init__(self, folder):
        frame = markets(300, 80, zonal=0.8)
        new = frame.head(5).drop(columns=list(MODES)).assign(id=["00000", *"abcd"], homes=50)
        frame.to_parquet(folder / "markets.parquet")
        new.to_parquet(folder / "new.parquet")
        given = transferring("posterior", "spatial")
        given |= {"policy": POLICY | {"trips": "homes"}, "warehouse": "w"}
        given["data"]["path"], given["assign"]["path"] = "markets.parquet", "new.parquet"
        self.folder, self.study = folder, folder / "study.yaml"
        self.study.write_text(json.dumps(given))
        plain = settings(estimate={}, assign=PLACES | {"path": "new.parquet"})
        self.first = command("estimate", self.study, "--json", *plain)["estimate"]["run_id"]
        self.refusal = command("assign", self.study, code=2)
        self.printed = {"estimate": command("estimate", self.study, "--verbose")}
        self.assigned = command("assign", self.study, "--json")["assign"]
        self.printed["policy"] = command("policy", self.study)
        self.projection = Glam(given | {"estimate": {}, "assign": PLACES}).fit(frame)
        self.model = Glam(given).fit(frame)
        self.new, self.answers = self.model.predict(new), ask(given, self.model, frame, new=new)

    def exported(self, table, *options):
        command("export", self.study, table, self.folder / "out.parquet", *options)
        return pd.read_parquet(self.folder / "out.parquet")


@pytest.fixture(scope="module")
def example(engine, tmp_path_factory):
    return Example(tmp_path_factory.mktemp("posterior"))


def close(found, expected):
    pd.testing.assert_frame_equal(
        found.reset_index(drop=True), expected, check_dtype=False, **CLOSE
    )


def test_both_methods_export_from_one_warehouse(example):
    close(example.exported("tastes"), example.model.tastes)
    close(example.exported("tastes", "--run", example.first), example.projection.tastes)


def test_assignments_equal_those_in_memory(example):
    found = example.exported("assignments")
    for sample, expected in (("holdout", example.model.assignments), ("new", example.new)):
        rows = found[found["sample"] == sample]
        close(*(t.filter(regex="^(market|taste_|predicted_)") for t in (rows, expected)))
    expected = example.model.summary()["assign"]["out_of_sample"]
    assert example.assigned["out_of_sample"] == pytest.approx(expected, abs=1e-6)


def test_policy_intervals_equal_those_in_memory(example):
    close(example.exported("policy_intervals"), example.answers.intervals)
    found = command("policy", example.study, "--json")["policy"]
    expected = example.answers.summary()["policy"]
    assert found["markets"] == 305
    assert leaves(found["intervals"]) == pytest.approx(leaves(expected["intervals"]), rel=1e-6)


def test_the_summaries_read_well(example):
    spread = example.model.summary()["estimate"]["prior_spreads"][0]["asc_bus"]
    assert "prior spread: time" in example.printed["estimate"]
    assert f"{spread:.4g}" in example.printed["estimate"]
    assert "90% interval" in example.printed["policy"]
    for out in example.printed.values():
        assert "None" not in out and "{" not in out


def test_spatial_transfer_refuses_tastes_that_were_not_estimated_for_it(example):
    assert "assign.method" in example.refusal
