"""The command line, on both engines and real Delta."""

import gzip
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from commands import with_engine
from deltalake import DeltaTable, write_deltalake
from studies import ROOT

from glam_spark import Glam, GlamResult
from glam_spark.cli import main
from glam_spark.data.simulation import Region
from glam_spark.study.loading import load_study
from glam_spark.warehouse.store import Warehouse


@pytest.fixture
def command(engine, capfd):
    def run(*arguments, code=0):
        capfd.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main(with_engine(arguments))
        out, err = capfd.readouterr()
        assert stopped.value.code == code, err
        return err if code else json.loads(out) if "--json" in arguments else out

    return run


@pytest.fixture(scope="module")
def demo(engine, tmp_path_factory):
    """A demo's study file, its run committed."""
    folder = tmp_path_factory.mktemp("demo") / "with space"
    with pytest.raises(SystemExit, match="0"):
        main(with_engine(["demo", folder, "--trips", "40000", "--markets", "400"]))
    return folder / "study.yaml"


@pytest.fixture(scope="module")
def in_memory(demo):
    return Glam(demo).fit(Region(400, 0).trips(0, 40_000).to_pandas())


def same(found, expected):
    found = found.sort_values(
        list(found.columns.intersection(["market", "alternative"])), ignore_index=True
    )
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, atol=1e-6)


@pytest.mark.parametrize("table", ["markets", "tastes", "priors", "assignments"])
def test_stored_tables_equal_the_pandas_fit(command, demo, in_memory, table, tmp_path):
    command("export", demo, table, tmp_path / "out.parquet")
    found = pd.read_parquet(tmp_path / "out.parquet")
    if table == "markets":  # the command also keeps the toll's condition, for `policy`
        found = found.drop(columns="where: -75.89 < dest_lon < -75.82")
    pd.testing.assert_frame_equal(found, getattr(in_memory, table), check_dtype=False, atol=1e-6)


def test_runs_and_another_delta_reader(command, demo, in_memory, tmp_path):
    (run,) = command("runs", demo, "--json")["runs"]
    assert run["run_id"] in command("runs", demo)
    assert (run["format_version"], run["seed"], run["study"]["estimate"]["clusters"]) == (1, 0, 2)
    assert run["inputs"]["data.path"]["bytes"] == sum(
        f.stat().st_size for f in demo.with_name("trips").glob("*.parquet")
    )
    rows = (
        DeltaTable(demo.with_name("warehouse") / "tastes")
        .to_pyarrow_table()
        .to_pandas()
        .sort_values("market")
    )
    assert set(rows.run_id) == {run["run_id"]}
    assert np.allclose([dict(t)["cost"] for t in rows.tastes], in_memory.tastes.taste_cost)
    command("export", demo, "assignments", tmp_path / "out.csv", "--run", run["run_id"])
    assert list(pd.read_csv(tmp_path / "out.csv").neighbours) == list(
        in_memory.assignments.neighbours.map("; ".join)
    )
    assert "no run 'x'" in command(
        "export", demo, "tastes", tmp_path / "out.csv", "--run", "x", code=2
    )


def test_jobs_one_at_a_time_read_the_warehouse(command, demo, in_memory, tmp_path):
    new = (
        in_memory.markets.head(12)
        .drop(columns=["count", "share"])
        .rename(columns={"alternative": "mode"})
    )
    new.to_csv(tmp_path / "new.csv", index=False)
    options = [
        "--set",
        f"warehouse={tmp_path / 'w'}",
        "--set",
        f"assign.path={tmp_path / 'new.csv'}",
    ]
    assert "no `aggregate` run" in command("estimate", demo, *options, code=2)
    assert list(command("aggregate", demo, *options, "--json")) == ["aggregate"]
    expected = in_memory.summary()
    found = command("estimate", demo, *options, "--json")["estimate"]
    assert found["objective"] == pytest.approx(expected["estimate"]["objective"], rel=1e-9)
    found = command("assign", demo, *options, "--json")["assign"]
    assert found["out_of_sample"] == pytest.approx(expected["assign"]["out_of_sample"], rel=1e-6)
    assert found["new_markets"] == 2
    changed = command("assign", demo, *options, "--set", "bounds.cost.max=-1", code=2)
    assert "bounds has changed since `estimate` ran" in changed
    wider = command(
        "estimate", demo, *options, "--set", "utilities.biking.km=distance * access", code=2
    )
    assert "need more than `aggregate` stored" in wider


@pytest.mark.parametrize(("update", "partitions"), [("converged", 5), ("msa", 3)])
def test_spark_frames_give_the_pandas_numbers(spark, update, partitions, tmp_path):
    study = yaml.safe_load((ROOT / "glam_spark" / "data" / "simulated_study.yaml").read_text())
    study["estimate"] |= {"update": update, "max_passes": 5 if update == "msa" else 200}
    trips = Region(400, 0).trips(0, 40_000).to_pandas()
    expected = Glam(study).fit(trips)
    spark.conf.set("spark.sql.shuffle.partitions", partitions)
    try:
        found = Glam(study).fit(spark.createDataFrame(trips.sample(frac=1, random_state=0)))
        same(found.tastes.toPandas(), expected.tastes)
    finally:
        spark.conf.set("spark.sql.shuffle.partitions", 2)
    if update == "converged":
        new = expected.markets.head(30).rename(columns={"alternative": "mode"})
        new = new.dropna(axis=1, how="all")  # Spark before 4.2 cannot tell such a column's type
        found.save(tmp_path / "model")
        loaded = GlamResult.load(tmp_path / "model")
        same(loaded.predict(spark.createDataFrame(new)).toPandas(), expected.predict(new))


MARKETS = "id,car,bus,time\n01,5,3,1.5\n1,2,6,0.5\n002,4,4,1.0\n"
STUDY = {
    "data": {"path": "m.csv", "layout": "wide", "id": "id", "counts": {"car": "car", "bus": "bus"}},
    "utilities": {"car": {"time (h)": "time"}, "bus": {}},
    "estimate": {},
}


@pytest.fixture
def small(tmp_path):
    (tmp_path / "m.csv").write_text(MARKETS)
    (tmp_path / "s.yaml").write_text(yaml.safe_dump(STUDY | {"warehouse": "w"}))
    return tmp_path / "s.yaml"


def test_csv_parquet_and_delta_agree(command, small):
    folder, frame = small.parent, pd.read_csv(small.with_name("m.csv"), dtype={"id": str})
    frame.to_parquet(folder / "m.parquet")
    write_deltalake(folder / "delta", frame)
    saved = "\ufeff" + MARKETS.replace(",", "; ").replace("\n", "\r\n")
    (folder / "m [1].csv.gz").write_bytes(gzip.compress(saved.encode()))
    expected = Glam(STUDY).fit(frame).summary()["estimate"]
    assert expected["markets"] == 3  # 01 and 1 are different markets
    for path in ("m.csv", "m.parquet", "delta", "m [1].csv.gz"):
        found = command("run", small, "--set", f"data.path={path}", "--json")["estimate"]
        assert found["priors"][0] == pytest.approx(expected["priors"][0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            MARKETS + "7,1,1,slow\n",
            "1 row with text in the number column 'time', such as 7 ('slow')",
        ),
        (MARKETS + "7,1,1,5d\n", "such as 7 ('5d')"),
        (
            MARKETS + "7,1,1,inf\n8,1,1,\n",
            "2 rows with a missing, NaN or infinite value of 'time', such as 7, 8",
        ),
        (MARKETS + "7,-1,1,2\n", "1 row with a negative count in column 'car', such as 7"),
        (MARKETS + "01,1,1,2\n", "2 rows with a duplicate id, such as 01"),
        (MARKETS + "7,1,1,2,5\n", "1 row with too many or too few fields"),
        (MARKETS.replace("time", "tme"), "no column 'time': did you mean 'tme'?"),
        (MARKETS + "Total,11,13,3\n", "1 row with a total in column 'id'"),
        ("id,car,bus,time\n", "has 0 rows"),
        (b"PAR1 and no more", "cannot read"),
    ],
)
def test_bad_data_is_named_and_nothing_is_written(command, small, content, message):
    small.with_name("m.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    assert message in command("run", small, code=2)
    assert not small.with_name("w").exists()


def test_a_later_jobs_failure_commits_nothing(command, small):
    options = [
        "--set",
        "data.holdout=id == '002'",
        "--set",
        "assign={features: [time], neighbours: 3}",
    ]
    assert "3 is more than the 2 markets" in command("run", small, *options, code=2)
    found = command("validate", small, *options, "--json")["validate"]
    assert (found["training_markets"], found["holdout_markets"]) == (2, 1)
    assert not small.with_name("w").exists()


def test_rows_of_an_uncommitted_run_are_invisible(engine, command, small):
    assert "time (h)" in command("run", small)
    folder = small.with_name("w")
    shutil.copytree(folder / "runs", folder / "before")
    command("run", small, "--set", "estimate.tolerance=0.1")
    shutil.rmtree(folder / "runs")  # as if the second run had died just before its commit
    (folder / "before").rename(folder / "runs")
    assert len(DeltaTable(folder / "tastes").to_pyarrow_table()) == 6
    warehouse = Warehouse(engine, str(folder))
    tastes = warehouse.read("tastes", warehouse.find("tastes", load_study(small).name))
    assert tastes.collect()["tolerance"].to_pylist() == [0.5] * 3


def test_a_newer_format_is_refused(command, small):
    write_deltalake(small.with_name("w") / "runs", pd.DataFrame({"format_version": [2]}))
    assert "has format 2" in command("run", small, code=2)


def test_simulate_spares_a_folder_of_other_files(command, small):
    assert "has other files" in command("simulate", small.parent, code=2)
