"""The two promises: what commit 4a3485a gave is still given, and what it stored still opens."""

import json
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


def tables_in(folder):
    return {file.stem: pd.read_parquet(file) for file in folder.glob("*.parquet")}


@pytest.mark.parametrize("name", examples.EXAMPLES)
def test_an_example_gives_its_golden_values(engine, released, laid_out, tmp_path, name):
    summaries = examples.run_example(laid_out, name, "--engine", engine.name)
    golden = json.loads((released / "golden" / name / "summary.json").read_text())
    same_summaries(without_unpinned(summaries), without_unpinned(golden))
    assert {job: set(summary) for job, summary in summaries.items()} == {
        job: set(summary) for job, summary in golden.items()
    }
    if "report" in golden:
        assert summaries["report"]["figures"] == golden["report"]["figures"]

    examples.export_tables(laid_out, name, tmp_path / "found")
    found, expected = tables_in(tmp_path / "found"), tables_in(released / "golden" / name)
    assert found.keys() == expected.keys()
    for table, rows in expected.items():
        assert found[table].dtypes.to_dict() == rows.dtypes.to_dict(), table
        if table != "class_trace":
            commands.same(
                *(t.drop(columns=[*UNPINNED], errors="ignore") for t in (found[table], rows))
            )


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
    assert report["figures"] == golden["report"]["figures"]
    assert "tastes sit on a bound" in Path(report["path"]).read_text("utf-8")
    same_summaries(command("policy", study, *options, "--json")["policy"], golden["policy"])


def test_the_released_models_load_and_equal_new_fits(released):
    for name, result in examples.fit_models(CONF).items():
        loaded = getattr(glam_spark, name).load(released / "models" / name)
        same_summaries(without_unpinned(result.summary()), without_unpinned(loaded.summary()))
        assert list(loaded.plots()) == list(result.plots())
        if name != "RouteChoiceResult":
            new = pd.read_csv(CONF / ("markets.csv" if name == "GlamResult" else "choices.csv"))
            commands.same(loaded.predict(new), result.predict(new))
