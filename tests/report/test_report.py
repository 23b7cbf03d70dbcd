"""The report's figures against the tables, and its page in a real browser."""

import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from browser import rendered
from commands import command, settings
from studies import CONF

from glam_spark import (
    Glam,
    GlamResult,
    InputError,
    LatentClass,
    ask,
    write_report,
)
from glam_spark.backends.spark.table import SparkTable
from glam_spark.data.simulation import Region
from glam_spark.jobs.model_names import MODEL_NAMES
from glam_spark.jobs.outcome import small_table
from glam_spark.study.loading import load_study

HOSTILE = '</script><img src=x onerror="document.title=1"><b>%{x}&amp;$y$'


def plots(*results):
    return {name: figure for result in results for name, figure in result.plots().items()}


def test_histograms_count_each_clusters_markets(region, drawn):
    for bar, (_, rows) in zip(
        drawn["tastes"].data, region[0].tastes.groupby("cluster"), strict=False
    ):
        half = (bar.x[1] - bar.x[0]) / 2
        edges = np.r_[bar.x - half, bar.x[-1] + half]
        assert list(bar.y) == np.histogram(rows["taste_time_auto"], edges)[0].tolist()


def test_marks_of_shares_keep_the_markets_means(region, drawn):
    for marks, rows, column in (
        (drawn["shares in sample"].data[1], region[0].tastes, "fitted_transit"),
        (drawn["shares held out"].data[1], region[0].assignments, "predicted_transit"),
    ):
        found = [np.average(axis, weights=marks.customdata) / 100 for axis in (marks.x, marks.y)]
        assert found == pytest.approx(rows[["observed_transit", column]].dropna().mean().tolist())


def test_the_map_has_each_origins_ratio_of_means(region, drawn):
    places = region[0].markets.groupby("origin")[["origin_lon", "origin_lat"]].first()
    means = (
        region[0].tastes.groupby("origin")[["taste_time_auto", "taste_cost"]].mean().join(places)
    )
    expected = np.c_[means[places.columns], means["taste_time_auto"] / means["taste_cost"]]
    dots = drawn["map of time_auto"].data[0]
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
    assert drawn["comparison"].data[1].y == tuple(compared.scores["model"].map(MODEL_NAMES))
    assert drawn["comparison"].data[1].x == pytest.approx(scores.tolist())
    assert list(drawn["tuning"].data[0].z) == region[0].tuning["accuracy"].tolist()


def test_classes_and_flows(others, others_drawn):
    found, flows = others_drawn, others[2].flows
    assert list(found["class_profiles"].data[0].y) == others[1].profiles["mean_income"][:2].tolist()
    busiest = flows.query("flow > 0.8 * flow.max()")
    assert sorted(found["flows"].data[-1].x[::3]) == sorted(busiest["from_x"])


def test_whiskers_are_the_tables_errors(others, others_drawn):
    for result, name, error in (
        (others[0], "logit", "clustered_error"),
        (others[1], "class_estimates", "robust_error"),
        (others[2], "route_choice", "robust_error"),
    ):
        rows = result.parameters.query("kind in ['taste', 'value_of_time']").sort_values("estimate")
        marks = sorted(others_drawn[name].data, key=lambda mark: mark.x)
        assert [mark.x[0] for mark in marks] == rows["estimate"].tolist()
        assert [mark.error_x.array[0] or 0 for mark in marks] == pytest.approx(
            (1.96 * rows[error].fillna(0)).tolist()
        )


def test_choices_are_banded_by_their_predicted_share(others, others_drawn):
    samples = others[0].predictions.groupby("sample")
    for marks, sample in zip(
        others_drawn["shares of logit"].data, ("training", "holdout"), strict=False
    ):
        rows = samples.get_group(sample)
        means = rows.groupby(rows["predicted_car"] // 0.1)[["observed_car", "predicted_car"]].mean()
        assert np.c_[marks.x, marks.y] == pytest.approx(100 * means.to_numpy())


def test_convergence_and_class_elasticities_are_the_tables(region, drawn, others, others_drawn):
    first = region[0].priors.query("cluster == 0")
    assert list(drawn["convergence"].data[1].y) == first["gap"].tolist()
    assert list(drawn["priors"].data[0].y) == first["prior_time_auto"].tolist()
    best = others[1].trace.query("classes == 2 and best")
    assert list(others_drawn["class_convergence"].data[-1].y) == best["log_likelihood"].tolist()
    (cells,) = others_drawn["class_elasticities"].data
    rows = others[1].elasticities.query("parameter == 'cost' and alternative == 'bus'")
    assert list(cells.z[cells.y.index("cost of bus")]) == rows["elasticity_bus"].tolist()


def test_intervals_are_drawn(tmp_path):
    sweep = "policy.sweeps={toll: {alternative: driving, column: cost, add: [0.5, 2]}}"
    study = load_study(CONF / "nightly.yaml", [sweep, "policy.draws=4"]).record()
    trips = Region(100, 0).trips(0, 10_000).to_pandas()
    answers = ask(study, Glam(study).fit(trips), trips)
    rows = answers.intervals
    rows = rows[[(key[0], key[-1]) == ("sweeps", "trips") for key in rows["answer"]]]
    line = answers.plots()["sweep toll"].data[0]
    assert np.add(line.y, line.error_y.array) == pytest.approx(rows["high"].tolist())
    assert np.subtract(line.y, line.error_y.arrayminus) == pytest.approx(rows["low"].tolist())


def test_each_segment_has_its_own_figures():
    settings = ["latent_class.by=odd", "latent_class.classes=2", "latent_class.starts=2"]
    choices = pd.read_csv(CONF / "choices.csv")
    study = load_study(CONF / "choices.yaml", settings).record()
    result = LatentClass(study).fit(choices.assign(odd=pd.factorize(choices["person"])[0] % 2))
    found = result.plots()
    for segment, rows in result.trace.query("best").groupby("segment"):
        line = found[f"class_convergence, {segment}"].data[-1]
        assert list(line.y) == rows["log_likelihood"].tolist()


def test_every_figure_names_its_axes_and_needs_no_webgl(drawn, others_drawn):
    for name, figure in (drawn | others_drawn).items():
        axes = figure.layout.xaxis.title.text, figure.layout.yaxis.title.text
        by_name = name in ("logit", "class_estimates", "class_profiles", "route_choice")
        assert (any if by_name else all)(axes), name
        assert {trace.type for trace in figure.data} <= {"scatter", "bar", "heatmap"}


def test_spark_draws_what_memory_does(spark, region, drawn, others, others_drawn):
    def on_spark(result, *names):
        frames = {n: spark.createDataFrame(result._tables[n].collect()) for n in names}
        tables = {name: SparkTable(frame.repartition(2)) for name, frame in frames.items()}
        return type(result)(result._study, result._summary, result._tables | tables)

    model, answers = on_spark(region[0], "tastes", "assignments"), on_spark(region[1])
    answers._model = model
    found = plots(model, answers, on_spark(others[0], "logit_predictions"))
    for name in (
        "tastes",
        "shares in sample",
        "shares held out",
        "map of time_auto",
        "shares of logit",
    ):
        for ours, theirs in zip(found[name].data, (drawn | others_drawn)[name].data, strict=True):
            expected = pytest.approx(np.c_[theirs.x, theirs.y], nan_ok=True)
            assert np.c_[ours.x, ours.y] == expected
            assert ours.text == theirs.text


def test_a_million_markets_stay_under_ten_megabytes(region, tmp_path):
    model, answers, _ = region
    rows = pa.concat_tables([model._tables["tastes"].collect()] * 2200)
    assert len(rows) > 1_000_000
    # Spread over a continent, with tastes and shares in every cell.
    rng = np.random.default_rng(0)
    points = pa.FixedSizeListArray.from_arrays(rng.uniform(1000, 5000, 6 * len(rows)), 6)
    rows = rows.drop_columns("place").append_column("place", points)
    rows = rows.set_column(
        rows.column_names.index("fitted"), "fitted", rows["fitted"].take(rng.permutation(len(rows)))
    )
    large = GlamResult(model._study, model._summary, model._tables | {"tastes": small_table(rows)})
    write_report(tmp_path / "r.html", large, answers)
    assert f"{len(rows):,} estimated markets" in (tmp_path / "r.html").read_text("utf-8")
    assert (tmp_path / "r.html").stat().st_size < 10e6


def test_every_figure_draws_in_a_browser_without_fetching(
    chromium, region, others, drawn, others_drawn, tmp_path
):
    write_report(tmp_path / "r.html", *region, *others)
    page, console = rendered(chromium, tmp_path / "r.html")
    assert console == []  # where the page's policy would report any attempt to fetch
    assert "default-src 'none'" in page
    assert page.count('class="cartesianlayer"') == len(drawn | others_drawn) >= 25
    first_screen = page[: page.index("</header>")]
    assert "tastes sit on a bound" in first_screen and "shares raised to the floor" in first_screen


def test_users_text_stays_text_in_a_browser(chromium, tmp_path):
    given = load_study(CONF / "markets.yaml").record() | {
        "report": {"title": HOSTILE, "note": HOSTILE}
    }
    given["data"]["counts"][HOSTILE] = given["data"]["counts"].pop("bus")
    given["utilities"][HOSTILE] = given["utilities"].pop("bus") | {HOSTILE: "km"}
    given["policy"] |= {"units": {"money": HOSTILE}, "compensating_variation": [HOSTILE]}
    given["policy"]["responses"] = {HOSTILE: {"column": "fare"}}
    given["policy"]["sweeps"] = {HOSTILE: {"alternative": HOSTILE, "column": "fare", "add": [0, 1]}}
    given["policy"]["scenarios"] = {HOSTILE: {"remove": HOSTILE}}
    given["policy"]["by"] = ["origin"]
    given["assign"] = {"neighbours": 2, "locations": [["km", "fare"], ["parking", "km"]]}
    square = [[[-99, -89], [99, -89], [99, 89], [-99, 89]]]
    zone = {"properties": {"name": HOSTILE}, "geometry": {"type": "Polygon", "coordinates": square}}
    (tmp_path / "zones.json").write_text(json.dumps({"type": "Feature", **zone}))
    given["report"]["zones"] = str(tmp_path / "zones.json")
    markets = pd.read_csv(CONF / "markets.csv").replace({"origin": {"A": HOSTILE}})
    model = Glam(given).fit(markets)
    write_report(tmp_path / "r.html", model, ask(given, model, markets))
    page, console = rendered(chromium, tmp_path / "r.html")
    shown = re.sub(r' (data-unformatted|aria-label)="[^"]*"', "", page)
    assert console == []
    assert "<img" not in shown
    assert not any("<img" in text for text in model.plots()["map of markets"].data[1].text)
    assert "<img" not in model._repr_html_() + ask(given, model, markets)._repr_html_()
    assert shown.count("onerror") == shown.count("&gt;&lt;b&gt;%{x}&amp;amp;$y$") > 15


def test_accuracy_is_not_called_a_share_of_trips(region, drawn):
    """Every market weighs the same in it, so it differs from the share of trips predicted."""
    rows = region[0].assignments
    observed, predicted = (rows.filter(regex=f"^{kind}_") for kind in ("observed", "predicted"))
    overlap = np.minimum(observed.to_numpy(), predicted.to_numpy()).sum(axis=1)
    plotted = drawn["comparison"].data[1].x[-1] / 100
    assert plotted == pytest.approx(overlap.mean())
    assert plotted != pytest.approx(np.average(overlap, weights=rows["trips"]), rel=1e-3)
    assert drawn["comparison"].layout.xaxis.title.text == "accuracy in the mean market, %"


@pytest.mark.parametrize(("term", "unit"), [("fare", "pounds"), ("fare / 100", "units of fare")])
def test_a_discounts_budget_is_in_the_unit_of_its_column(term, unit):
    discount = "{alternative: bus, column: fare, rate: 0.5, zones: origin, budget: 500}"
    changes = [f"utilities.bus.cost={term}", f"policy.discount={discount}"]
    study = load_study(CONF / "markets.yaml", changes).record()
    markets = pd.read_csv(CONF / "markets.csv")
    answers = ask(study, Glam(study).fit(markets), markets)
    assert answers.plots()["frontier"].layout.xaxis.title.text == f"revenue given up, {unit}"


def test_the_api_wants_results_that_belong_together(region, tmp_path):
    other = Glam(CONF / "markets.yaml").fit(pd.read_csv(CONF / "markets.csv"))
    for given, message in (
        ((), "one or more results"),
        ((region[0],) * 2, "two of the results"),
        ((other, region[1]), "answered by another `estimate`"),
        ((other,), "cannot write"),
    ):
        with pytest.raises(InputError, match=message):
            write_report(tmp_path / "absent" / "r.html", *given)


def test_plotly_is_imported_only_when_needed():
    code = "import sys, glam_spark.cli.commands, glam_spark.api; assert 'plotly' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_command_shows_only_what_belongs_together(engine, tmp_path):
    study, options = CONF / "markets.yaml", ["--json", *settings(warehouse=str(tmp_path))]
    assert "no run of the study" in command("report", study, *options, code=2)
    first = command("run", study, *options, *settings(report={}))["report"]
    assert first["path"] == str(tmp_path / "reports" / f"{first['run_id']}.html")
    markets = pd.read_csv(CONF / "markets.csv")
    model = Glam(study).fit(markets)
    expected = plots(model, ask(study, model, markets))
    assert sorted(first["figures"]) == sorted(expected)

    # A report that cannot be written costs the run nothing.
    again = ["--only", "estimate,report", *settings(report__path=str(tmp_path))]
    failed = command("run", study, *options, *again)["report"]
    assert failed["path"] is None
    assert "the run is committed" in failed["warnings"][0]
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
    assert again["report"]["figures"] == first["figures"]
    assert "it is a folder" in command(
        "report", study, *options, *settings(report__path=str(tmp_path)), code=2
    )
