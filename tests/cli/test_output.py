"""What commands print for people, and what results print in a notebook."""

import os
import re
import shlex
import subprocess
import sys
from html import unescape
from pathlib import Path

import pandas as pd
import pytest
from commands import command, settings
from scipy.stats import norm
from studies import CONF

from glam_spark import Glam, LatentClass, Logit, RouteChoice, aggregate, ask, compare
from glam_spark.study.loading import load_study


def row(out, name):
    """Split the first row of a table that starts with a name into the cells after it."""
    line = next(line for line in out.splitlines() if line.startswith(f"  {name}  "))
    return re.split(" {2,}", line.strip())[1:]


def test_the_demo_is_brief_and_ends_with_what_to_do(tmp_path):
    """Standard error counts too, and so do the lines that a terminal of 120 columns would break."""
    done = subprocess.run(
        [sys.executable, "-m", "glam_spark", "demo"],
        cwd=tmp_path,
        env=os.environ | {"FORCE_COLOR": "1", "COLUMNS": "120"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        check=True,
    )
    out = re.sub(r"\x1b\[[\d;]*m", "", done.stdout)
    lines = [line for line in out.splitlines() if not line.startswith("compiling kernels")]
    assert len(lines) < 50  # a first run has that one more
    assert max(map(len, lines[:-1])) <= 120 and "Highs" not in out
    order = [
        "simulated",
        "estimate:",
        "Value of time",
        "Scenario",
        "Use with care",
        "warning:",
        "next:",
    ]
    assert sorted(order, key=out.index) == order
    assert Path(lines[-1].removeprefix("report: ")).read_text("utf-8").startswith("<!doctype html>")
    advised = shlex.split(re.search("glam-spark (export .*)", out)[1])
    subprocess.run([sys.executable, "-m", "glam_spark", *advised], cwd=tmp_path, check=True)
    assert len(pd.read_csv(tmp_path / advised[-1])) > 3000


def test_estimates_come_with_errors_t_and_p(tmp_path):
    call = ["logit", CONF / "choices.yaml", *settings(warehouse=str(tmp_path))]
    call += settings(logit__nests={"green": ["walk", "bus"]}, logit__fixed={"asc_walk": 0.5})
    call += settings(logit__value_of_time__hourly__unit="euros an hour")
    fit, out = command(*call, "--json")["logit"], command(*call)
    for label, name, value, neutral in (
        ("asc_bus", "asc_bus", fit["parameters"]["asc_bus"], 0),
        ("green (log-sum coefficient)", "green", fit["nests"]["green"], 1),
    ):
        error = fit["clustered_errors"][name]
        t = (value - neutral) / error
        found = list(map(float, row(out, label)))
        assert found[:2] == pytest.approx([value, error], rel=1e-3)
        assert found[2:] == pytest.approx([t, 2 * norm.sf(abs(t))], abs=0.005)
    assert row(out, "cost")[-1] == "<0.001" and row(out, "asc_walk") == ["0.5000", "-", "-", "-"]
    assert "likelihood ratio of logit against plain logit" in out
    assert "Nested logit fitted to 800 cases" in out and "in euros an hour" in out


@pytest.mark.parametrize(
    ("change", "errors"),
    [
        (
            "estimate.bootstrap={replicates: 5}",
            lambda fit: fit["bootstrap"]["errors"]["mean_tastes"],
        ),
        ("estimate={method: posterior}", lambda fit: fit["prior_errors"][0]),
    ],
)
def test_glams_tastes_have_their_errors_where_there_are_any(change, errors):
    study = load_study(CONF / "markets.yaml", [change, "data.holdout=null"]).record()
    result = Glam(study).fit(pd.read_csv(CONF / "markets.csv"))
    mean, error, t, *_ = row(repr(result), "time")
    assert float(error) == pytest.approx(errors(result.summary()["estimate"])["time"], rel=1e-3)
    assert float(t) == pytest.approx(float(mean) / float(error), abs=0.02)


def test_verbose_has_the_rest_and_every_warning(tmp_path):
    call = ["run", CONF / "markets.yaml", *settings(warehouse=str(tmp_path), compare={})]
    summaries, brief, full = (command(*call, *flag) for flag in (["--json"], [], ["--verbose"]))
    assert "fixed point gap" in full and "fixed point gap" not in brief
    texts = {text for summary in summaries.values() for text in summary["warnings"]}
    ends = {text.split(": ", 1)[-1][-60:] for text in texts}
    assert all(end in full for end in ends)
    unshown = int(re.search(r"(\d+) more warning", brief)[1])
    assert unshown == full.count("  warning: ") - brief.count("  warning: ") > 0
    assert all(text in brief for text in summaries["estimate"]["warnings"])


def test_users_text_cannot_steer_a_terminal():
    study = load_study(CONF / "choices.yaml").record()
    study["utilities"]["bus"]["\x1b[2Jbus\n速い"] = "income"
    lines = repr(Logit(study).fit(pd.read_csv(CONF / "choices.csv"))).splitlines()
    (own,), (other,) = ([line for line in lines if word in line] for word in ("速い", "asc_bus"))
    assert "\x1b" not in own and len(own) == len(other) - 2  # each of those two is twice as wide


def test_every_result_prints_the_same_tables_as_text_and_html():
    study, markets = CONF / "markets.yaml", pd.read_csv(CONF / "markets.csv")
    choices, glam = pd.read_csv(CONF / "choices.csv"), Glam(study).fit(markets)
    town = {
        name: pd.read_csv(CONF / "town" / f"{name}.csv") for name in ("links", "nodes", "paths")
    }
    classes = load_study(CONF / "choices.yaml", ["latent_class={classes: 2, starts: 2}"]).record()
    grouped = {"data": {"layout": "wide", "choice": "mode"}, "aggregate": {"by": "person"}}
    grouped["utilities"] = {"car": {}, "bus": {"asc_bus": 1}, "walk": {"asc_walk": 1}}
    for result, words in (
        (aggregate(grouped, choices), "1,000 trips in 200 markets"),
        (glam, "asc_walk"),
        (ask(study, glam, markets), "pounds per hour"),
        (compare(study, markets), "neighbours' shares"),
        (Logit(CONF / "choices.yaml").fit(choices), "clustered error"),
        (LatentClass(classes).fit(choices), "class 1"),
        (RouteChoice(CONF / "routes.yaml").fit(**town), "left_turn"),
    ):
        text, html = str(result), result._repr_html_()
        assert words in text and "<table>" in html and "object at" not in text
        assert unescape(re.sub("<[^>]*>", " ", html)).split() == text.split()
