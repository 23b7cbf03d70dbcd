"""The `policy` job on the command line, on both engines and real Delta."""

import subprocess
import sys

import pandas as pd
import pytest
import yaml
from commands import command, printed, same, same_summaries
from studies import CONF

from glam_spark import Glam, ask

FARE = {"alternative": "bus", "column": "fare"}
QUESTIONS = {
    "by": ["origin", ["origin", "destination"]],
    "trips": "homes * 2",
    "compensating_variation": ["car"],
    "tolls": [2],
    "sweeps": {"fares": FARE | {"multiply": [0, 1.5], "where": "km > 2"}},
    "discount": FARE | {"rate": 0.5, "zones": "destination", "budget": [100, 250]},
}
TABLES = {name: name for name in ("responses", "values", "scenarios", "discounts")} | {
    "markets": "by_market"
}


class Example:
    """The example study with new markets and more questions, by the command and in memory."""

    def __init__(self, folder):
        self.frame = pd.read_csv(CONF / "markets.csv")
        self.new = self.frame.head(3).drop(columns=["car", "bus", "walk"])
        self.new = self.new.assign(origin=["A", "E", "E"], homes=[10, 20, 30])
        self.frame.to_csv(folder / "markets.csv", index=False)
        self.new.to_csv(folder / "new.csv", index=False)
        self.given = yaml.safe_load((CONF / "markets.yaml").read_text()) | {"warehouse": "w"}
        self.given["policy"] |= QUESTIONS
        self.given["assign"]["path"] = "new.csv"
        self.study = folder / "study.yaml"
        self.study.write_text(yaml.safe_dump(self.given, sort_keys=False))
        self.summary = command("run", self.study, "--json")
        self.model = Glam(self.study).fit(self.frame)
        self.answers = ask(self.study, self.model, self.frame, new=self.new)


@pytest.fixture(scope="module")
def example(engine, tmp_path_factory):
    return Example(tmp_path_factory.mktemp("policy"))


def test_the_summary_equals_that_in_memory(example):
    assert list(example.summary) == ["estimate", "assign", "policy"]
    assert example.summary["policy"]["markets"] == 15
    same_summaries(example.summary["policy"], example.answers.summary()["policy"])


@pytest.mark.parametrize(("table", "name"), TABLES.items())
def test_exports_equal_the_tables_in_memory(example, table, name, tmp_path):
    run = example.summary["policy"]["run_id"]
    command("export", example.study, f"policy_{table}", tmp_path / "out.parquet", "--run", run)
    expected = getattr(example.answers, name)
    same(pd.read_parquet(tmp_path / "out.parquet"), expected)
    assert len(expected)


def test_the_summary_reads_well(example):
    out, found = printed(example.summary, example.study, verbose=True), example.summary["policy"]
    for number in (
        found["elasticities"]["fare"]["bus"],
        found["diversion"]["fare"]["car"],
        found["value_of_time"]["time"]["median"],
        found["compensating_variation"]["car"]["median"],
        found["scenarios"]["dearer_parking"]["shares_after"]["car"],
        found["sweeps"]["fares"][0]["trips"],
        found["discount"]["added_trips"],
    ):
        assert f"{number:.4g}" in out
    assert "pounds per hour" in out
    brief = printed(example.summary, example.study, verbose=False)
    assert f"time {found['value_of_time']['time']['weighted_median']:.4g}" in brief
    assert f"{found['scenarios']['dearer_parking']['shares_after']['car']:.1%}" in brief


def test_policy_alone_puts_other_questions_to_the_stored_model(example):
    other = {
        "cost_parameter": "cost",
        "scenarios": {"no_bus": {"remove": "bus", "where": "km < 3"}},
    }
    found = command("policy", example.study, "--set", f"policy={other}", "--json")
    expected = ask(example.given | {"policy": other}, example.model, example.frame).summary()
    same_summaries(found, expected)
    assert found["policy"]["scenarios"]["no_bus"]["affected_markets"] == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("bounds.time.max=-1", "bounds has changed since `estimate` ran"),
        ("assign.neighbours=1", "assign.neighbours has changed since `assign` ran"),
        (
            "policy={model: logit, responses: {fare: {column: fare}}}",
            "no `logit` run of this study",
        ),
    ],
)
def test_a_stale_or_missing_model_is_refused(example, change, message):
    assert message in command("policy", example.study, "--set", change, code=2)


def test_new_markets_that_changed_since_they_were_assigned(example, tmp_path):
    example.new.assign(km=5.5).to_csv(tmp_path / "new.csv", index=False)
    out = command("policy", example.study, "--set", f"assign.path={tmp_path / 'new.csv'}", code=2)
    assert "`assign`" in out


NOISY_DISCOUNT = """
import numpy as np
from glam_spark.policy.discount import choose_zones

rng = np.random.default_rng(17)
loss = rng.lognormal(5, 1, 60)
choose_zones(loss * rng.uniform(0.1, 0.3, 60), loss, loss.sum() / 3, None)
print("{}")
"""


def test_the_solver_prints_nothing(monkeypatch):
    """HiGHS prints on these zones, into a buffer of the C library that outlives the run."""
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    call = [sys.executable, "-c", NOISY_DISCOUNT]
    assert subprocess.check_output(call, stderr=subprocess.STDOUT, text=True) == "{}\n"
