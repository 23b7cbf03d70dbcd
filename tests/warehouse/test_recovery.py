"""Checkpoints, locks, old and new formats, and credentials. test_crashes.py kills drivers."""

import json
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from commands import command, settings
from deltalake import DeltaTable, write_deltalake
from studies import CONF, ROOT

from glam_spark import InputError
from glam_spark.credentials import hidden_in_errors, hiding
from glam_spark.engine.files import Folder
from glam_spark.engine.tallies import Examples, Tally
from glam_spark.study.loading import load_study
from glam_spark.warehouse import codec
from glam_spark.warehouse.checkpoint import Checkpoint
from glam_spark.warehouse.lock import LEASE, Lock

pytestmark = pytest.mark.usefixtures("engine")
MARKETS = CONF / "markets.yaml"


@pytest.mark.parametrize(
    ("study", "job", "table", "options"),
    [
        ("markets", "estimate", "tastes", {"estimate__clusters": 2, "estimate__max_passes": 6}),
        (
            "choices",
            "latent_class",
            "class_fits",
            {"latent_class": {"classes": 2, "starts": 2, "max_passes": 8}},
        ),
        ("routes", "route_choice", "route_paths", {"route_choice__holdouts": 0}),
    ],
)
def test_a_fit_whose_commit_failed_resumes(tmp_path, study, job, table, options):
    call = job, CONF / f"{study}.yaml", "--json"
    call += (*settings(warehouse=str(tmp_path), spark__checkpoint_seconds=0, **options),)
    (tmp_path / table).write_text("in the way")
    assert "cannot write" in command(*call, code=2)
    (tmp_path / table).unlink()
    saved = sorted(tmp_path.glob("_checkpoints/*/*.npz"), key=lambda p: int(p.name.split("-")[0]))
    saved[-1].write_bytes(saved[-1].read_bytes()[:99])
    summary = command(*call)[job]
    assert summary["resumed_rounds"] == len(saved) - 1 >= summary["passes"] - 1
    assert not list(tmp_path.glob("_checkpoints/*"))


def test_a_checkpoint_answers_only_the_same_question(engine, tmp_path):
    def answers(key, *points):
        checkpoint = Checkpoint(Folder(engine.files, str(tmp_path)), lambda: key, 0)
        return [checkpoint([partial(print, np.array(x))], time.monotonic) for x in points]

    first = answers("a", [1.0, 2], [3.0, 4], [5.0, 6])
    again = answers("a", [1.0, 2 + 1e-13], [4.0, 3], [5.0, -6])
    assert np.equal(first, again).tolist() == [True, False, False]
    assert answers("b", [1.0, 2]) != first[:1]


def test_a_checkpoint_that_names_a_moved_class_starts_afresh(engine, tmp_path):
    asked, moved = ["array", 0], ["glam_spark.pipeline.assign:_Totals", [1, 2]]
    content = codec.dump(["list", [["tuple", [1, asked, moved]]]], [np.array([3.0])])
    (folder := Folder(engine.files, str(tmp_path)) / "a").write("1-old.npz", content)
    checkpoint = Checkpoint(Folder(engine.files, str(tmp_path)), lambda: "a", 0)
    assert checkpoint([partial(print, 3.0)], lambda: "afresh") == "afresh"
    assert (checkpoint.resumed, len(folder.entries())) == (0, 2)


def test_sums_come_back_as_they_were_and_nothing_else_does():
    sums, arrays = [Tally({(1, "a"): Examples(2, ("x",))}), np.float32(2), -np.inf, None], []
    back = codec.load(codec.dump(codec.encode(sums, arrays), arrays))
    assert back == sums
    assert list(map(type, back)) == list(map(type, sums))
    for name in ("collections:OrderedDict", "glam_spark.cli:main", "set"):
        with pytest.raises(TypeError, match="cannot be stored"):
            codec.load(codec.dump([name, []], []))


def test_a_lock_admits_one_at_a_time(engine, tmp_path):
    inside = []

    def enter(n):
        with Lock(Folder(engine.files, str(tmp_path))):
            inside.append(n)
            time.sleep(0.2)
            inside.append(n)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(enter, range(4)))
    assert inside[::2] == inside[1::2]
    assert sorted(inside[::2]) == [0, 1, 2, 3]


def test_a_lapsed_lock_is_taken_and_its_holder_finds_out(engine, tmp_path):
    with Lock(Folder(engine.files, str(tmp_path))) as stalled:
        (file,) = tmp_path.glob("[!.]*")
        os.utime(file, (time.time() - LEASE - 2,) * 2)
        with Lock(Folder(engine.files, str(tmp_path))) as next_one:
            next_one.confirm()
            with pytest.raises(InputError, match="lost its lock"):
                stalled.confirm()


def test_overlapping_runs_keep_their_own_results(engine, tmp_path):
    from glam_spark.workflow.run import run_jobs

    def run(name):
        given = [f"warehouse={tmp_path}", f"utilities.bus={{{name}: 1, cost: fare}}"]
        return run_jobs(engine, load_study(MARKETS, given), ["estimate"])["estimate"]

    with ThreadPoolExecutor() as pool:
        summaries = list(pool.map(run, ["one", "other"]))
    for summary in summaries:
        file = tmp_path / "out.parquet"
        options = settings(warehouse=str(tmp_path))
        command("export", MARKETS, "tastes", file, "--run", summary["run_id"], *options)
        means = pd.read_parquet(file).filter(like="taste_").mean().to_dict()
        assert means == pytest.approx({f"taste_{k}": v for k, v in summary["mean_tastes"].items()})


FIXTURE = ROOT / "tests" / "released" / "format_1"


@pytest.fixture
def stored(tmp_path):
    """The study of a warehouse that an earlier commit wrote."""
    shutil.unpack_archive(FIXTURE / "warehouse.tar.gz", tmp_path)
    return shutil.copy(FIXTURE / "study.yaml", tmp_path)


def test_a_stored_warehouse_opens_whole_and_takes_another_night(stored, tmp_path):
    runs = command("runs", stored, "--json")["runs"]
    assert [(list(run["summary"])[-1], run["current"]) for run in runs] == [
        ("nightly", True),
        ("assign", False),
    ]
    for run in runs:
        for table in set(run["tables"]) - {"day_sums"}:
            file = tmp_path / f"{table}.parquet"
            rows = command("export", stored, table, file, "--run", run["run_id"], "--json")
            held = DeltaTable(tmp_path / "warehouse" / table).to_pyarrow_table()["run_id"]
            assert rows["export"]["rows"] == held.to_pylist().count(run["run_id"]) > 0
        cost = pd.read_parquet(tmp_path / "tastes.parquet")["taste_cost"].mean()
        assert cost == pytest.approx(run["summary"]["estimate"]["mean_tastes"]["cost"])
    night = command("nightly", stored, "--json")
    assert night["nightly"]["previous"] == runs[0]["run_id"]
    assert max(abs(row["change"]) for row in night["nightly"]["drift"]) < 1e-5


@pytest.mark.parametrize("job", ["nightly", "rollback", "run", "runs"])
def test_a_newer_format_is_refused(stored, tmp_path, job):
    table = tmp_path / "warehouse" / "runs"
    rows = DeltaTable(table).to_pyarrow_table().slice(0, 1)
    index = rows.schema.get_field_index("format_version")
    write_deltalake(
        table, rows.set_column(index, "format_version", pa.array([99], pa.int32())), mode="append"
    )
    assert "has format 99" in command(job, stored, code=2)


@pytest.mark.parametrize(
    "uri",
    [
        "s3a://AKIA:hunter2/hunter2@bucket/trips",
        "ftp://me:hunter2@files.example/trips.csv",
        "https://hunter2@files.example/trips.csv",
        "abfss://c@a.example/trips?sv=1&sig=hunter2",
    ],
)
@pytest.mark.parametrize("key", ["warehouse", "data.path", "spark.delta_jars"])
def test_a_uri_with_a_credential_is_refused_without_repeating_it(uri, key):
    value = json.dumps([uri] if key.endswith("jars") else uri)
    message = command("run", MARKETS, "--set", f"{key}={value}", code=2)
    assert "holds a credential" in message
    assert "hunter2" not in message


@pytest.mark.parametrize(
    "uri", ["hdfs://name:8020/a@b", "abfss://c@a.example/key=1/x", "s3a://b/t?.csv"]
)
def test_other_uris_pass(uri):
    assert load_study(MARKETS, [f"warehouse='{uri}'"]).warehouse == uri


def test_secret_settings_reach_neither_messages_nor_the_warehouse(tmp_path):
    conf = {"spark.hadoop.fs.s3a.secret.key": "hunter2", "spark.app.name": "warehouse"}
    options = settings(spark__conf=conf, warehouse=str(tmp_path))
    printed = json.dumps(command("estimate", MARKETS, *options, "--json"))
    assert "hunter2" not in printed + str(
        DeltaTable(tmp_path / "runs").to_pyarrow_table().to_pylist()
    )
    message = command("estimate", MARKETS, *options, "--set", "data.id=hunter2", code=2)
    assert "no column '***'" in message
    with (
        pytest.raises(RuntimeError, match=r"refused \*\*\* at warehouse"),
        hidden_in_errors(hiding(conf)),
    ):
        raise OSError("refused hunter2 at warehouse")
