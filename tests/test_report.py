"""The report's figures against the tables, and its page in a real browser."""

import json
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from commands import command, settings
from studies import CONF

from glam_spark import (
    Glam,
    GlamResult,
    InputError,
    LatentClass,
    Logit,
    RouteChoice,
    ask,
    compare,
    plots,
    write_report,
)
from glam_spark.data.simulation import Region
from glam_spark.engine.arrow_table import ArrowTable
from glam_spark.study.loading import load_study

SIMULATED = CONF.parent / "glam_spark" / "data" / "simulated_study.yaml"
STUDY = load_study(SIMULATED, ["estimate.tune={clusters: [1, 2], neighbours: [1, 3]}"]).record()
HOSTILE = '</script><img src=x onerror="document.title=1"><b>%{x}&amp;'


@pytest.fixture(scope="module")
def region():
    trips = Region(600, 0).trips(0, 60_000).to_pandas()
    model = Glam(STUDY).fit(trips)
    return model, ask(STUDY, model, trips), compare(STUDY, trips)


@pytest.fixture(scope="module")
def drawn(region):
    return plots(*region)


@pytest.fixture(scope="module")
def others():
    choices, study = pd.read_csv(CONF / "choices.csv"), CONF / "choices.yaml"
    town = {
        n: pd.read_csv(CONF / "town" / f"{n}.csv") for n in ("links", "nodes", "demand", "paths")
    }
    return (
        Logit(study).fit(choices),
        LatentClass(study).fit(choices),
        RouteChoice(CONF / "routes.yaml").fit(**town),
    )


def test_histograms_count_each_clusters_markets(region, drawn):
    for bar, (_, rows) in zip(
        drawn["tastes"].data, region[0].tastes.groupby("cluster"), strict=False
    ):
        half = (bar.x[1] - bar.x[0]) / 2
        edges = np.r_[bar.x - half, bar.x[-1] + half]
        assert list(bar.y) == np.histogram(rows["taste_time_auto"], edges)[0].tolist()


def test_marks_of_shares_keep_the_markets_means(region, drawn):
    for marks, rows, column in (
        (drawn["shares"].data[1], region[0].tastes, "fitted_transit"),
        (drawn["shares"].data[7], region[0].assignments, "predicted_transit"),
    ):
        found = [np.average(axis, weights=marks.customdata) / 100 for axis in (marks.x, marks.y)]
        assert found == pytest.approx(rows[["observed_transit", column]].dropna().mean().tolist())


def test_the_map_has_each_origins_ratio_of_means(region, drawn):
    places = region[0].markets.groupby("origin")[["origin_lon", "origin_lat"]].first()
    means = (
        region[0].tastes.groupby("origin")[["taste_time_auto", "taste_cost"]].mean().join(places)
    )
    expected = np.c_[means[places.columns], means["taste_time_auto"] / means["taste_cost"]]
    (dots,) = drawn["map of time_auto"].data
    found = np.c_[dots.x, dots.y, dots.marker.color]
    assert np.array(sorted(found.round(6).tolist())) == pytest.approx(
        np.array(sorted(expected.round(6).tolist()))
    )


def test_policy_and_comparison_figures_are_the_tables(region, drawn):
    _, answers, compared = region
    rows = answers.responses.query("name == 'fare' and grouping.isna()")
    assert list(drawn["elasticities"].data[0].z[0]) == rows["weighted_elasticity"].tolist()
    assert sum(filter(None, drawn["diversion"].data[0].z[0])) == pytest.approx(100)
    added = answers.discounts.query("chosen").groupby("budget")["added_trips"].sum()
    assert drawn["frontier"].data[0].y[1:] == pytest.approx(added.tolist())
    loss = answers.values.query("name == 'driving' and grouping.isna()")["weighted_median"].item()
    assert drawn["welfare of driving"].data[0].x[9] == loss
    scores = compared.scores["out_of_sample_accuracy"] * 100
    assert drawn["comparison"].data[1].y == tuple(compared.scores["model"])
    assert drawn["comparison"].data[1].x == pytest.approx(scores.tolist())
    assert list(drawn["tuning"].data[0].z) == region[0].tuning["accuracy"].tolist()


def test_classes_and_flows(others):
    found, flows = plots(*others), others[2].flows
    assert list(found["class_profiles"].data[0].y) == others[1].profiles["mean_income"][:2].tolist()
    busiest = flows.query("flow > 0.8 * flow.max()")
    assert sorted(found["flows"].data[-1].x[::3]) == sorted(busiest["from_x"])


def test_every_figure_names_its_axes(drawn, others):
    for name, figure in (drawn | plots(*others)).items():
        assert figure.layout.yaxis.title.text or name == "comparison"
        assert figure.layout.xaxis.title.text or name == "class_profiles"


def test_a_million_markets_stay_under_ten_megabytes(region, tmp_path):
    model, answers, _ = region
    rows = pa.concat_tables([model._tables["tastes"].collect()] * 2200)
    assert len(rows) > 1_000_000
    # Spread over a continent, with tastes and shares in every cell.
    rng = np.random.default_rng(0)
    points = pa.FixedSizeListArray.from_arrays(rng.uniform(1000, 5000, 3 * len(rows)), 3)
    rows = rows.drop_columns("place").append_column("place", points)
    rows = rows.set_column(
        rows.column_names.index("fitted"), "fitted", rows["fitted"].take(rng.permutation(len(rows)))
    )
    large = GlamResult(model._study, model.summary(), model._tables | {"tastes": ArrowTable(rows)})
    write_report(tmp_path / "r.html", large, answers)
    assert f"{len(rows):,} estimated markets" in (tmp_path / "r.html").read_text("utf-8")
    assert (tmp_path / "r.html").stat().st_size < 10e6


def rendered(chromium, path):
    """The page once its scripts have run, less those; and what it wrote to the console."""
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    )
    flags += " disable-component-update dump-dom enable-logging=stderr virtual-time-budget=9000"
    flags += " no-sandbox" * (os.geteuid() == 0)
    call = [
        chromium,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={path.parent}/profile",
    ]
    done = subprocess.run(
        [*call, path.as_uri()], capture_output=True, text=True, check=True, timeout=300
    )
    page = re.sub(r"<script.*?</script>", "", done.stdout, flags=re.S)
    return page, [line for line in done.stderr.splitlines() if "CONSOLE" in line]


def test_every_figure_draws_in_a_browser_without_fetching(chromium, region, others, tmp_path):
    write_report(tmp_path / "r.html", *region, *others)
    page, console = rendered(chromium, tmp_path / "r.html")
    assert console == []  # where the page's policy would report any attempt to fetch
    assert "default-src 'none'" in page
    assert page.count('class="cartesianlayer"') == len(plots(*region, *others)) > 15
    assert (
        page.index("tastes sit on a bound")
        < page.index("shares raised to the floor")
        < page.index("Estimates")
    )


def test_users_text_stays_text_in_a_browser(chromium, tmp_path):
    given = load_study(CONF / "markets.yaml").record() | {
        "report": {"title": HOSTILE, "note": HOSTILE}
    }
    given["data"]["counts"][HOSTILE] = given["data"]["counts"].pop("bus")
    given["utilities"][HOSTILE] = given["utilities"].pop("bus") | {HOSTILE: "km"}
    given["policy"] |= {"units": {"money": HOSTILE}, "compensating_variation": [HOSTILE]}
    given["policy"]["responses"] = {HOSTILE: {"column": "fare"}}
    given["policy"]["sweeps"] = {HOSTILE: {"alternative": HOSTILE, "column": "fare", "add": [0, 1]}}
    markets = pd.read_csv(CONF / "markets.csv")
    model = Glam(given).fit(markets)
    write_report(tmp_path / "r.html", model, ask(given, model, markets))
    page, console = rendered(chromium, tmp_path / "r.html")
    shown = re.sub(r' (data-unformatted|aria-label)="[^"]*"', "", page)
    assert console == []
    assert "<img" not in shown
    assert shown.count("onerror") == shown.count("&gt;&lt;b&gt;%{x}&amp;amp;") > 15


def test_the_api_wants_results_of_different_jobs(region):
    for given, message in (((), "one or more results"), ((region[0],) * 2, "two of the results")):
        with pytest.raises(InputError, match=message):
            plots(*given)


def test_the_command_shows_only_what_belongs_together(spark, tmp_path):
    study, options = CONF / "markets.yaml", ["--json", *settings(warehouse=str(tmp_path))]
    assert "no run of the study" in command("report", study, *options, code=2)
    first = command("run", study, *options, *settings(report={}))["report"]
    assert first["path"] == str(tmp_path / "reports" / f"{first['run_id']}.html")
    markets = pd.read_csv(CONF / "markets.csv")
    model = Glam(study).fit(markets)
    expected = plots(model, ask(study, model, markets))
    assert first["figures"] == list(expected)
    assert command("report", study, *options)["report"]["figures"] == list(expected)
    stored = re.findall(
        '<script type="application/json">(.*?)</script>', Path(first["path"]).read_text("utf-8")
    )
    bars = [json.loads(text)["data"][0]["y"] for text in (stored[1], expected["tastes"].to_json())]
    assert bars[0] == bars[1]

    command("estimate", study, *options)
    later = command("run", study, "--only", "report", *options)["report"]
    assert later["warnings"] == [
        f"`{job}` is left out: `estimate` has run since it did" for job in ("assign", "policy")
    ]
    again = command(
        "report",
        study,
        "--run",
        first["run_id"],
        *options,
        *settings(report__path=str(tmp_path / "r.html")),
    )
    assert again["report"]["figures"] == list(expected)
    assert "it is a folder" in command(
        "report", study, *options, *settings(report__path=str(tmp_path)), code=2
    )
