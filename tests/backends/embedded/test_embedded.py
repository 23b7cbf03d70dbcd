"""What is the embedded engine's own: its SQL, its memory, and results that travel."""

import gzip
import json
import mmap
import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from commands import command, same, same_summaries, settings
from studies import CONF

from glam_spark import Glam, InputError
from glam_spark.backends.embedded import plan, spill, text
from glam_spark.backends.embedded.database import database
from glam_spark.backends.embedded.engine import EmbeddedEngine
from glam_spark.data.files import open_source
from glam_spark.data.simulation import Region
from glam_spark.engine import batches
from glam_spark.engine import expr as x
from glam_spark.engine.base import MALFORMED
from glam_spark.study.file_section import Files


def table_at(path):
    return open_source(EmbeddedEngine(), str(path), None, "data.path", Files()).table


def test_no_text_of_a_study_or_a_file_is_in_any_statement(tmp_path, monkeypatch):
    statements, start = [], plan.Statement.__init__

    def watched(statement, *arguments, **options):
        start(statement, *arguments, **options)
        statements.append(statement.sql)

    monkeypatch.setattr(plan.Statement, "__init__", watched)
    (folder := tmp_path / "USERS" / "USERS_day=USERS").mkdir(parents=True)
    rows = {"USERS_zone": ["USERS1", "USERS2"] * 6, "USERS_mode": ["USERS_a"] * 5 + ["USERS_b"] * 7}
    pd.DataFrame(rows | {"USERS_x": range(12)}).to_csv(folder / "USERS.csv", index=False)
    data = {"path": "USERS", "layout": "trips", "alternative": "USERS_mode"}
    study = {
        "data": data | {"where": "USERS_day in ['USERS', \"'; USERS\"]"},
        "aggregate": {"by": "USERS_zone"},
        "utilities": {"*": {"USERS_b": "USERS_x"}},
        "estimate": {},
        "warehouse": "USERS_warehouse",
    }
    (file := tmp_path / "USERS.yaml").write_text(json.dumps(study))
    command("run", file)
    command("export", file, "markets", tmp_path / "out.csv")
    assert len(statements) > 10
    assert [sql for sql in statements if "USERS" in sql.upper()] == []


def test_duckdb_may_fetch_no_extension():
    wanted = "SELECT value FROM duckdb_settings() WHERE name LIKE 'auto%_known_extensions'"
    assert database().cursor().sql(wanted).fetchall() == [("false",), ("false",)]


def is_mapped(array):
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, mmap.mmap)


def test_a_mapped_block_is_the_same_and_shares_what_is_mapped_already():
    values, labels = np.random.default_rng(0).random((3000, 3)), pa.table({"id": range(3000)})
    first = spill.mapped((values, labels, "name"))
    assert (first[0] == values).all() and first[1:] == (labels, "name")
    assert is_mapped(first[0]) and first[0].flags.writeable and first[0].flags.aligned
    assert np.shares_memory(spill.mapped([first[0]])[0], first[0])


def test_blocks_beyond_memory_are_mapped_and_give_the_same_fit(monkeypatch):
    trips, mapped = Region(400, 0).trips(0, 40_000).to_pandas(), []
    monkeypatch.setattr(batches, "BLOCK_ROWS", 700)
    monkeypatch.setattr(spill, "_FILE_BYTES", 1 << 16)
    monkeypatch.setattr(
        spill, "mapped", lambda b, move=spill.mapped: mapped.append(move(b)) or mapped[-1]
    )
    expected = Glam(CONF / "trips.yaml").fit(trips)
    assert not mapped
    monkeypatch.setattr(database(), "memory", 0)
    found = Glam(CONF / "trips.yaml").fit(trips)
    assert any(is_mapped(block.values) for block in mapped if hasattr(block, "design"))
    same_summaries(found.summary(), expected.summary(), rel=1e-9, abs=1e-9)
    same(found.assignments, expected.assignments)


def test_a_run_in_little_memory_spills_and_agrees(tmp_path):
    command("simulate", tmp_path, "--trips", 600_000, "--markets", 60_000)
    call = ["run", tmp_path / "study.yaml", "--only", "aggregate,logit", "--json"]
    small = subprocess.run(
        [sys.executable, "-m", "glam_spark", *call],
        env=os.environ | {"GLAM_SPARK_MEMORY": "256m"},
        capture_output=True,
        text=True,
    )
    assert small.returncode == 0, small.stderr
    same_summaries(json.loads(small.stdout), command(*call, *settings(warehouse="other")))


def test_a_result_can_be_pickled_and_outlives_changes_to_its_frame():
    trips = Region(200, 0).trips(0, 20_000).to_pandas()
    result, expected = (Glam(CONF / "trips.yaml").fit(frame) for frame in (trips, trips.copy()))
    trips.loc[:, ["time", "cost"]] = 0.0
    for found in (result, pickle.loads(pickle.dumps(result))):
        same(found.markets, expected.markets)
        same(found.tastes, expected.tastes)


def test_decimals_in_a_later_part_are_not_rounded_to_the_first_parts_type(tmp_path):
    pd.DataFrame({"cost": [1, 2], "Cost": 0}).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"cost": [0.5], "Cost": 0}).to_parquet(tmp_path / "b.parquet")
    assert table_at(tmp_path).collect().to_pydict() == {"cost": [1, 2, 0.5], "Cost": [0, 0, 0]}


def test_a_quote_left_open_in_the_last_field_swallows_no_lines(tmp_path):
    (tmp_path / "t.csv").write_text("id,note\n" + "0,a\n" * 100_000 + '1,"open\n2,b\n3,"c"\n')
    assert table_at(tmp_path / "t.csv").count() == 100_003


def test_stretches_of_a_file_meet_without_loss(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_STRETCH", 37)
    frame = pd.DataFrame({"id": map(str, range(300)), "name": ["é, ü", "plain", 'a "b"'] * 100})
    frame.to_csv(tmp_path / "t.csv", index=False)
    found = table_at(tmp_path / "t.csv").collect().to_pandas()
    assert found.pop(MALFORMED).isna().all()
    pd.testing.assert_frame_equal(found, frame)


def test_a_zipped_file_cut_short_is_refused(tmp_path):
    rows = "".join(f"{n},{n * n}\n" for n in range(300_000))
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(f"id,x\n{rows}".encode())[:-999])
    with pytest.raises(InputError, match=r"cannot read .*t\.csv\.gz: .*check that it is whole"):
        table_at(tmp_path / "t.csv.gz").count()


def test_only_the_files_that_are_wanted_are_read(tmp_path):
    for day in "12":
        (tmp_path / f"day={day}").mkdir()
        (tmp_path / f"day={day}" / "t.csv").write_text("id,x\na,1\n")
    table = table_at(tmp_path)
    (tmp_path / "day=1" / "t.csv").unlink()
    second = table.skipping_all_but([f"file:{tmp_path}/day=2/t.csv"])
    assert second.where(x.among(table["day"], ["2"])).count() == 1
