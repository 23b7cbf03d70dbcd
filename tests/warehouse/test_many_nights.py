"""A warehouse that is read while nights remove its runs, and that lasts for many of them."""

from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pytest
from commands import command
from studies import CONF

from glam_spark import InputError
from glam_spark.backends.embedded.engine import EmbeddedEngine
from glam_spark.backends.spark.engine import SparkEngine
from glam_spark.jobs.outcome import small_table
from glam_spark.warehouse import store, upkeep
from glam_spark.warehouse.retention import expire
from glam_spark.warehouse.runs import Run
from glam_spark.warehouse.store import Warehouse

EMBEDDED = EmbeddedEngine()


@pytest.fixture(autouse=True)
def as_on_a_remote_store(monkeypatch):
    """Make Spark keep the small tables too, as it must on a remote store."""
    monkeypatch.setattr(SparkEngine, "for_small_tables", lambda engine, folder: engine)


def night(engine, folder, number, keep=None):
    warehouse, name = Warehouse(engine, str(folder)), f"night{number}"
    run = Run(name, {"name": "s", "seed": 0}, {}, {"nightly": {"warnings": []}}, publishes=name)
    warehouse.commit(run, {"tastes": small_table(pa.table({"night": [number]}))})
    if keep:
        expire(warehouse, "s", keep, ["tastes"])


def files_in(folder):
    return sum(path.is_file() for path in folder.rglob("*"))


def stored(engine, folder):
    warehouse = Warehouse(engine, str(folder))
    return [warehouse.read("tastes", run).collect()["night"][0].as_py() for run in warehouse.runs]


def test_files_stop_growing_with_the_nights(tmp_path):
    counts = []
    for number in range(90):
        night(EMBEDDED, tmp_path, number, keep=3)
        counts.append(files_in(tmp_path))
    assert max(counts[60:]) <= max(counts[:60])


def test_either_engine_goes_on_from_a_trimmed_log(engine, tmp_path, monkeypatch):
    monkeypatch.setattr(upkeep, "_BETWEEN_CHECKPOINTS", 2)
    for number in range(8):
        night(engine if number == 7 else EMBEDDED, tmp_path, number, keep=2)
    assert min(upkeep.versions_in(Warehouse(EMBEDDED, str(tmp_path)).folder / "runs").values()) > 0
    assert stored(EMBEDDED, tmp_path) == [7, 6]


def test_runs_are_merged_into_few_files(engine, tmp_path, monkeypatch):
    monkeypatch.setattr(upkeep, "_MOST_FILES", 3)
    for number in range(6):
        night(engine if number == 4 else EMBEDDED, tmp_path, number)
    assert len(list(tmp_path.glob("runs/*.parquet"))) == 3
    assert stored(EMBEDDED, tmp_path) == [5, 4, 3, 2, 1, 0]


def test_a_run_that_is_removed_while_it_is_read_commits_nothing(engine, tmp_path):
    night(EMBEDDED, tmp_path, 0)
    reader = Warehouse(engine, str(tmp_path))
    (first,) = reader.runs
    night(EMBEDDED, tmp_path, 1, keep=1)
    with pytest.raises(InputError, match="removed the run night0"):
        tables = {"copy": reader.read("tastes", first)}
        reader.commit(Run("late", first.study, {}, {}), tables)
    assert stored(EMBEDDED, tmp_path) == [1]


@pytest.mark.parametrize("job", ["export", "report", "policy"])
@pytest.mark.parametrize("is_opened", [False, True])
def test_no_command_takes_a_removed_run_for_an_empty_one(tmp_path, monkeypatch, job, is_opened):
    study, read = [CONF / "markets.yaml", "--set", f"warehouse={tmp_path / 'w'}"], Warehouse.read

    def racing(warehouse, table, run):
        rows = read(warehouse, table, run) if is_opened else None
        for name in ("runs", *run.tables):
            warehouse.delete(name, [run.run_id])
        return rows or read(warehouse, table, run)

    command("estimate", *study)
    monkeypatch.setattr(Warehouse, "read", racing)
    more = ["tastes", tmp_path / "tastes.csv"] if job == "export" else []
    assert "removed the run" in command(job, *study, *more, code=2)
    assert not (tmp_path / "tastes.csv").exists()


def test_a_run_follows_one_that_was_committed_meanwhile_by_a_fast_clock(tmp_path, monkeypatch):
    slow = Warehouse(EMBEDDED, str(tmp_path))
    assert slow.runs == []

    class Fast(datetime):
        @classmethod
        def now(cls, zone):
            return datetime.now(UTC) + timedelta(hours=1)

    with monkeypatch.context() as patched:
        patched.setattr(store, "datetime", Fast)
        night(EMBEDDED, tmp_path, 0)
    slow.commit(Run("later", {"name": "s", "seed": 0}, {}, {}), {})
    assert [run.run_id for run in slow.runs] == ["later", "night0"]
