"""One warehouse under both engines; and commits cut short by a kill, a full disk or Ctrl-C."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pandas as pd
import pyarrow as pa
import pytest
from commands import command, same, settings
from deltalake import DeltaTable
from studies import CONF

from glam_spark.backends import start_engine
from glam_spark.backends.spark.blocks import SparkBlocks
from glam_spark.backends.spark.engine import SparkEngine
from glam_spark.data.simulation import Region
from glam_spark.study.loading import load_study
from glam_spark.study.schema import Spark
from glam_spark.warehouse.lock import LEASE
from glam_spark.warehouse.runs import Run, new_run_id
from glam_spark.warehouse.store import Warehouse
from glam_spark.workflow.run import run_jobs

MARKETS = CONF / "markets.yaml"
ENGINES = ("embedded", "spark")
SPARK_TOO = ["embedded", pytest.param("spark", marks=pytest.mark.cluster)]


def exported(study, table, engine, *options):
    file = study.with_name("out.parquet")
    run = command("export", study, table, file, "--json", "--engine", engine, *options)
    return run["export"]["run_id"], pd.read_parquet(file)


@pytest.fixture
def study(tmp_path):
    """A small study, run once."""
    (file := tmp_path / "markets.yaml").write_text(
        json.dumps(load_study(MARKETS).record() | {"warehouse": "warehouse"})
    )
    command("estimate", file, "--engine", "embedded")
    return file


@pytest.mark.parametrize(("one", "other"), [ENGINES, ENGINES[::-1]])
def test_nights_take_turns_on_the_engines(spark, tmp_path, one, other):
    given = load_study(CONF / "nightly.yaml", [f"data.path={tmp_path / 'trips'}"]).record()
    given |= {"warehouse": "w", "estimate": {}, "nightly": {"date": "day", "days": 2, "keep": 2}}
    given["report"] = {"path": "report.html"}
    del given["assign"], given["policy"]
    given["nightly"]["max_accuracy_drop"] = 1
    (study := tmp_path / "study.yaml").write_text(json.dumps(given))

    def night(day, engine):
        (folder := tmp_path / "trips" / f"day=2026-01-0{day}").mkdir(parents=True)
        Region(100, 0).trips(day * 5000, (day + 1) * 5000).to_pandas().to_parquet(folder / "p")
        return command("nightly", study, "--json", "--engine", engine)

    first = night(1, one)
    assert (
        command("nightly", study, "--json", "--engine", other)["nightly"]["status"] == "unchanged"
    )
    second, third = night(2, other), night(3, one)
    for later in (second, third):
        assert (later["aggregate"]["aggregated_days"], later["aggregate"]["stored_days"]) == (1, 1)
    assert third["nightly"]["removed_runs"] == [first["nightly"]["run_id"]]
    fresh = settings(warehouse="fresh")
    command("nightly", study, "--engine", "embedded", *fresh)
    same(exported(study, "markets", other)[1], exported(study, "markets", "embedded", *fresh)[1])
    command("rollback", study, "--engine", other)
    assert exported(study, "tastes", one)[0] == second["nightly"]["run_id"]
    fourth = night(4, other)  # which expires a run of the first engine's own
    assert fourth["nightly"]["removed_runs"] == [second["nightly"]["run_id"]]
    runs = [command("runs", study, "--json", "--engine", engine)["runs"] for engine in ENGINES]
    assert runs[0] == runs[1]
    assert [run["engine"] for run in runs[0]] == [other, one]
    kept = {run["run_id"] for run in runs[0]}
    assert set(pd.DataFrame(DeltaTable(tmp_path / "w" / "tastes").partitions())["run_id"]) == kept


def test_the_engines_commit_at_once(spark, tmp_path):
    def run(number):
        given = load_study(MARKETS, [f"warehouse={tmp_path}", f"estimate.tolerance={number / 10}"])
        return run_jobs(start_engine(ENGINES[number % 2], Spark()), given, ["estimate"])["estimate"]

    def commit_often():
        warehouse, study = (
            Warehouse(start_engine("embedded", Spark()), str(tmp_path)),
            {"name": "other", "seed": 0},
        )
        while not all(fit.done() for fit in fits):
            warehouse.commit(Run(new_run_id(), study, {}, {}), {})
            others.append(1)
            time.sleep(0.5)

    with ThreadPoolExecutor(5) as pool:
        fits, others = [pool.submit(run, number) for number in range(1, 5)], []
        commit_often()
    for name in ENGINES:
        warehouse = Warehouse(start_engine(name, Spark()), str(tmp_path))
        assert len(warehouse.runs) == 4 + len(others)
        for fit in fits:
            run = warehouse.find("tastes", "markets", fit.result()["run_id"])
            rows = warehouse.read("tastes", run).collect().to_pylist()
            costs = [dict(row["tastes"])["cost"] for row in rows]
            assert sum(costs) / len(costs) == pytest.approx(fit.result()["mean_tastes"]["cost"])


def test_spark_reads_on_after_a_checkpoint_by_the_other_engine(spark, tmp_path):
    engines, path = [start_engine(name, Spark()) for name in ENGINES], str(tmp_path / "t")
    spark.range(1).write.option("delta.checkpointInterval", "2").save(path, "delta")
    row = engines[0].from_arrow(spark.range(1).toArrow())
    for engine in (engines[1], engines[1], engines[0], engines[0]):
        engine.delta.append(path, row, {})
    assert json.loads(engines[1].files.read(f"{path}/_delta_log/_last_checkpoint"))["version"] >= 3
    assert [engine.delta.read(path).count() for engine in engines] == [5, 5]


# Kills its own process group before or after the Nth thing that it does to the warehouse.
DYING = """
import os, signal, sys
from glam_spark.backends import start_engine
from glam_spark.cli import main
from glam_spark.study.schema import Spark

left, engine = int(sys.argv[1]), start_engine(sys.argv[2], Spark())
type(engine).for_small_tables = lambda self, path: self  # as for a warehouse on HDFS or S3

def step():
    global left
    left -= 1
    if left < 0:
        os.killpg(0, signal.SIGKILL)

def watched(function):
    def call(*arguments):
        step()
        function(*arguments)
        step()
    return call

for owner, name in ((engine.files, "touch"), (engine.delta, "append"), (engine.files, "remove")):
    setattr(type(owner), name, watched(getattr(type(owner), name)))
main([*sys.argv[3:], "--engine", sys.argv[2]])
"""


@pytest.mark.parametrize("name", SPARK_TOO)
def test_a_process_killed_at_each_step_of_a_commit(study, name):
    before, outcomes = exported(study, "tastes", "embedded"), []
    for steps in count():
        call = [sys.executable, "-c", DYING, str(steps), name, "estimate", study]
        done = subprocess.run(call, capture_output=True, text=True, start_new_session=True)
        assert done.returncode in (0, -signal.SIGKILL), done.stderr
        for lock in study.parent.glob("warehouse/_locks/*/[!.]*"):
            os.utime(lock, (time.time() - LEASE - 2,) * 2)
        after = exported(study, "tastes", "embedded")
        same(after[1], before[1])
        assert exported(study, "priors", "embedded")[0] == after[0]
        outcomes.append(after[0] != before[0])
        before = after
        if not done.returncode:
            break
    # Two steps each: taking the lock, clearing the last one's, and the two tables. The run stands
    # from the step after its row of `runs`, and still has to give up its lock.
    assert outcomes[:9] == [False] * 9
    assert len(outcomes) > 11 and all(outcomes[9:])
    assert not list(study.parent.glob("warehouse/_locks/*/[!.]*"))


@pytest.fixture
def small_disk(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=400k", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("this user may not mount a small disk")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.mark.parametrize("free", [0, 8192, 20_480])
def test_a_full_disk_is_one_line_and_loses_nothing(engine, study, small_disk, free):
    options = settings(warehouse=str(small_disk / "w"))
    shutil.copytree(study.with_name("warehouse"), small_disk / "w")
    before = exported(study, "tastes", engine.name, *options)
    (small_disk / "filler").write_bytes(bytes(shutil.disk_usage(small_disk).free - free))
    message = command("estimate", study, *options, code=2)
    assert message.splitlines()[-1].startswith(
        f"error: the disk is full: make room for {small_disk}"
    )
    assert "Traceback" not in message
    (small_disk / "filler").unlink()
    assert exported(study, "tastes", engine.name, *options)[0] == before[0]
    again = command("estimate", study, *options, "--json")["estimate"]["run_id"]
    after = exported(study, "tastes", engine.name, *options)
    assert after[0] == again
    same(after[1], before[1])


@pytest.mark.parametrize("name", SPARK_TOO)
@pytest.mark.parametrize("during", ["aggregate: reading", "estimate: pass 1", "warehouse: writing"])
def test_ctrl_c_is_one_line_and_loses_nothing(tmp_path, name, during):
    command("simulate", tmp_path, "--trips", 400_000, "--markets", 40_000, "--engine", "embedded")
    call = ["run", tmp_path / "study.yaml", "--only", "aggregate,estimate", "--engine", name]
    driver = subprocess.Popen(
        [sys.executable, "-m", "glam_spark", *call, "--json"],  # which logs every step
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert any(line.startswith(during) for line in driver.stderr)
    time.sleep(0.1)
    os.killpg(driver.pid, signal.SIGINT)
    rest = [line for line in driver.stderr if not line.startswith(("estimate:", "aggregate:"))]
    assert driver.wait() == 130
    assert len(rest) == 1 and rest[0].startswith("interrupted."), "".join(rest)
    assert command("runs", tmp_path / "study.yaml", "--json", "--engine", "embedded") == {
        "runs": []
    }
    assert not list(tmp_path.glob("warehouse/_locks/*/[!.]*"))


def test_results_go_by_way_of_the_driver_only_while_they_are_small(spark, monkeypatch):
    engine, schema = SparkEngine(spark), pa.schema([("n", pa.int64())])
    blocks = SparkBlocks(spark.sparkContext.parallelize(range(4), 2))
    table = engine.from_blocks(blocks, lambda n: [pa.table({"n": [n] * 100})], schema)
    fetched = table.at_hand_if_small()
    assert fetched.engine.name == "embedded"
    assert fetched.collect().equals(table.collect())
    monkeypatch.setattr("glam_spark.backends.spark.table._MOST_FETCHED", 3000)  # of 3,200 bytes
    assert table.at_hand_if_small() is table
