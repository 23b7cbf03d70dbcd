"""The two promises: what commit 4a3485a gave is still given, and what it stored still opens."""

import json
import re
import shutil
from pathlib import Path

import commands
import pandas as pd
import pytest
from commands import command, same_summaries, settings
from studies import CONF

import examples
import glam_spark
from glam_spark.workflow.registry import TABLES

HERE = Path(__file__).parent
# The way to a maximum depends on rounding. So do ids, times and paths, and these few figures.
UNPINNED = {"current", "previous", "fixed_point_gap", "gap", "seconds", "passes", "start_spread"}
LATER = re.compile("predicted totals miss|markets are small|the floor|units decide the tastes")
# The remedy that has since been added to the end of each released warning with these words.
REMEDIES = {
    "tastes sit on a bound": "if they are many, check those terms or widen `bounds`",
    "zero shares raised": "make larger markets, or rely on the model `logit`, which takes zeros as "
    "they are",
    "weak instruments": "give stronger ones in instruments.columns or instruments.from_groups",
    "no market meets": "check its values",
    "inflates the worth": "bound that taste further from zero, or rely on trips and revenue",
    "outside the valid range": "try other `groups`, or stronger `instruments`",
}
LATER_FIGURES = {"map of markets"}
LATER_TABLES = {"class_candidates", "route_scales"}
# The first release's posterior was biased, so only the form of its results is pinned.
CORRECTED = {"nightly"}


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    for archive in HERE.glob("*.tar.xz"):
        shutil.unpack_archive(archive, folder)
    shutil.copytree(CONF, folder / "conf")
    command("simulate", folder / "glam-demo", *examples.SIZE, "--engine", "embedded")
    return folder


@pytest.fixture(scope="module")
def laid_out(engine, tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    examples.lay_out(folder)
    return folder


def without_unpinned(value):
    if isinstance(value, dict):
        return {key: without_unpinned(item) for key, item in value.items() if key not in UNPINNED}
    return list(map(without_unpinned, value)) if isinstance(value, list) else value


def as_released(found, golden):
    """A summary without what has been added since: keys, and the warnings in `LATER`."""
    if isinstance(golden, dict):
        kept = {key: as_released(found[key], item) for key, item in golden.items()}
        if "warnings" in golden:
            kept["warnings"] = [text for text in found["warnings"] if not LATER.search(text)]
        return kept
    if isinstance(golden, list) and len(found) == len(golden):
        return list(map(as_released, found, golden))
    return found


def with_remedies(golden):
    """A released summary, with each warning followed by its remedy in `REMEDIES`."""
    if isinstance(golden, dict):
        found = {key: with_remedies(item) for key, item in golden.items()}
        if "warnings" in golden:
            found["warnings"] = [
                "; ".join([text, *(remedy for words, remedy in REMEDIES.items() if words in text)])
                for text in golden["warnings"]
            ]
        return found
    return list(map(with_remedies, golden)) if isinstance(golden, list) else golden


def same_as_released(found, golden):
    expected = without_unpinned(with_remedies(golden))
    same_summaries(without_unpinned(as_released(found, golden)), expected)


def tables_in(folder):
    return {file.stem: pd.read_parquet(file) for file in folder.glob("*.parquet")}


@pytest.mark.parametrize("name", examples.EXAMPLES)
def test_an_example_gives_its_golden_values(engine, released, laid_out, tmp_path, name):
    summaries = examples.run_example(laid_out, name, "--engine", engine.name)
    golden = json.loads((released / "golden" / name / "summary.json").read_text())
    assert summaries.keys() == golden.keys()
    for job, expected in golden.items():
        assert summaries[job].keys() >= expected.keys()
        if job == "aggregate" or (name not in CORRECTED and job != "report"):
            same_as_released(summaries[job], expected)
    if "report" in golden:
        assert {*summaries["report"]["figures"]} - LATER_FIGURES == {*golden["report"]["figures"]}

    examples.export_tables(laid_out, name, tmp_path / "found")
    found, expected = tables_in(tmp_path / "found"), tables_in(released / "golden" / name)
    assert found.keys() - LATER_TABLES == expected.keys()
    for table, rows in expected.items():
        kept = found[table].iloc[:, : rows.shape[1]]  # later columns come last
        assert kept.dtypes.to_dict() == rows.dtypes.to_dict(), table
        if table != "class_trace" and (name not in CORRECTED or table == "markets"):
            commands.same(*(t.drop(columns=[*UNPINNED], errors="ignore") for t in (kept, rows)))


def test_the_released_warehouse_has_every_table_of_its_release(released):
    held = {folder.name for folder in (released / "warehouse").glob("[!_]*")}
    assert len(held) == 37
    assert held <= {*TABLES, "runs", "day_sums"}


@pytest.mark.parametrize("name", examples.EXAMPLES)
def test_the_released_warehouse_exports_what_it_did(released, tmp_path, name):
    examples.export_tables(released, name, tmp_path / "found")
    found, expected = tables_in(tmp_path / "found"), tables_in(released / "golden" / name)
    assert found.keys() == expected.keys()
    for table, rows in expected.items():
        pd.testing.assert_frame_equal(found[table], rows, check_exact=True, obj=table)


@pytest.mark.parametrize("name", examples.EXAMPLES)
def test_each_released_summary_reads_well(released, name):
    golden = json.loads((released / "golden" / name / "summary.json").read_text())
    study = released / examples.EXAMPLES[name][0][1]
    for verbose in (False, True):
        out = commands.printed(golden, study, verbose)
        assert all(f"{job}: " in out for job in golden.keys() - {"report"})


def test_the_released_warehouse_is_reported_on_and_built_on(engine, released, tmp_path):
    shutil.copytree(released / "warehouse", tmp_path / "warehouse")
    study, options = (
        released / "glam-demo" / "study.yaml",
        settings(warehouse=str(tmp_path / "warehouse")),
    )
    golden = json.loads((released / "golden" / "demo" / "summary.json").read_text())
    runs = command("runs", study, *options, "--json")["runs"]
    assert (len(runs), {run["engine"] for run in runs}) == (11, {"spark"})
    report = command("report", study, *options, "--json")["report"]
    assert {*report["figures"]} - LATER_FIGURES == {*golden["report"]["figures"]}
    assert "tastes sit on a bound" in Path(report["path"]).read_text("utf-8")
    same_as_released(command("policy", study, *options, "--json")["policy"], golden["policy"])


def test_the_released_warehouse_takes_a_mixed_logits_further_columns(engine, released, tmp_path):
    shutil.copytree(released / "warehouse", tmp_path / "warehouse")
    study = released / "conf" / "choices.yaml"
    options = settings(warehouse=str(tmp_path / "warehouse"))
    options += settings(logit__random={"time": "normal"}, logit__draws=16, logit__starts=1)
    found = command("logit", study, *options, "--json")["logit"]
    command("export", study, "logit_parameters", tmp_path / "rows.csv", *options)
    errors = pd.read_csv(tmp_path / "rows.csv").set_index("name").simulation_error
    assert errors["spread_time"] == pytest.approx(found["simulation"]["errors"]["spread_time"])


def test_the_released_posterior_answers_questions_and_starts_a_night(released, tmp_path):
    shutil.copytree(released / "warehouse", tmp_path / "warehouse")
    command("simulate", released / "glam-days", *examples.SIZE, "--days", 4)
    study, options = (
        released / "conf" / "nightly.yaml",
        settings(warehouse=str(tmp_path / "warehouse")),
    )
    golden = json.loads((released / "golden" / "nightly" / "summary.json").read_text())["policy"]
    found = command("policy", study, *options, "--json")["policy"]
    assert (found["markets"], found["unpredicted_markets"]) == (golden["markets"], 0)
    assert "run `estimate` again" in found["warnings"][0] and "unassigned_markets" not in found
    value, (low, high) = (
        part["value_of_time"]["time"]["ratio_of_means"] for part in (golden, found["intervals"])
    )
    assert low < value < high
    night = command("nightly", study, *options, *settings(nightly__max_accuracy_drop=1), "--json")
    assert night["estimate"]["warm_start"] and night["estimate"]["converged"]


def test_the_released_models_load_and_equal_new_fits(released):
    for name, result in examples.fit_models(CONF).items():
        loaded = getattr(glam_spark, name).load(released / "models" / name)
        same_as_released(result.summary(), loaded.summary())
        assert repr(loaded).splitlines()[0] == repr(result).splitlines()[0]
        assert list(loaded.plots()) == list(result.plots())
        if name != "RouteChoiceResult":
            new = pd.read_csv(CONF / ("markets.csv" if name == "GlamResult" else "choices.csv"))
            commands.same(loaded.predict(new), result.predict(new))
