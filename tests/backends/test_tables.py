"""Both engines keep the promises of the Table interface, against pandas; and read alike."""

from hashlib import sha256
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import write_deltalake

from glam_spark import InputError
from glam_spark.backends import start_engine
from glam_spark.backends.spark.files import HadoopFiles
from glam_spark.data.files import open_source
from glam_spark.engine import expr as x
from glam_spark.engine.base import MALFORMED
from glam_spark.study.file_section import Files
from glam_spark.study.schema import Spark

EMBEDDED = start_engine("embedded", Spark())
ODD = "a b [1] é #%20+,;=@'~^{x}"


def frame_of(seed):
    rng = np.random.default_rng(seed)
    value = np.where(rng.random(200) < 0.3, np.nan, rng.integers(-9, 9, 200))
    return pd.DataFrame(
        {"k": rng.choice([*"abcde"], 200), "K": rng.integers(4, size=200), "v": value}
    )


def rows_of(table):
    rows = table if isinstance(table, pd.DataFrame) else table.collect().to_pandas()
    return sorted(
        map(repr, rows[sorted(rows)].astype(object).where(rows.notna(), None).values.tolist())
    )


def opened(engine, path):
    return open_source(engine, str(path), None, "data.path", Files())


@pytest.mark.parametrize("seed", range(2))
def test_relational_operations(tables, seed):
    frame = frame_of(seed)
    table = tables.from_arrow(pa.Table.from_pandas(frame, preserve_index=False))
    value, by = x.number(table["v"]), frame.groupby(["k", "K"], as_index=False)["v"]
    grouped = table.group(table.pick(["k", "K"]), {"low": ("min", value), "v": ("sum", value)})
    sums = by.sum(min_count=1).assign(low=by.min()["v"])
    assert rows_of(grouped) == rows_of(sums)
    windowed = table.window([table["k"]], {"top": ("max", value)})
    assert rows_of(windowed) == rows_of(frame.assign(top=frame.groupby("k")["v"].transform("max")))
    lender = grouped.where(grouped["low"] < -7)
    joined = table.join(lender.select(lender.pick(["K", "low", "k"])), ["k", "K"])
    assert rows_of(joined) == rows_of(
        frame.merge(sums[sums.low < -7].drop(columns="v"), how="left")
    )
    stacked = table.stack([{"k": table["k"], "v": value + n} for n in (0, 1)])
    both = table.select({"v": value + 1, "k": table["k"]}).union(
        table.select(table.pick(["k", "v"]))
    )
    assert (
        rows_of(stacked)
        == rows_of(both)
        == rows_of(pd.concat([frame.assign(v=frame.v + n)[["k", "v"]] for n in (0, 1)]))
    )
    assert table.where(x.FALSE).totals({"v": ("sum", value)}) == {"v": 0}


def test_keys_of_any_type_are_spelt_alike(tables):
    """A market's id decides whether it is held out."""
    times = pd.to_datetime(["2026-01-31 08:00:00", "2026-02-01 00:00:00.5"], format="ISO8601")
    given = {
        "time": pa.array(times.as_unit("us").tz_localize("UTC")),
        "day": times.date,
        "real": [2.0, 1 / 3],
        "whole": [-7, 2**60],
        "flag": [True, False],
        "text": [" a|b ", "c"],
    }
    table = tables.from_arrow(pa.table(given))
    ids = table.select({"id": x.identifier([x.text(table[name]) for name in given])}).collect()
    assert ids["id"].to_pylist() == [
        "2026-01-31 08:00:00|2026-01-31|2|-7|True|a\\|b",
        f"2026-02-01 00:00:00.5|2026-02-01|0.333333333|{2**60}|False|c",
    ]


def parts_of(folder):
    for zone in ("01", "a%2Fb c"):
        (folder / f"zone={zone}").mkdir(parents=True)
    return [folder / f"zone={zone}" / f"{ODD}.part" for zone in ("01", "a%2Fb c")]


@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx", "pattern", "file uri"])
def test_rows_and_digests_agree_between_engines(spark, tmp_path, form):
    for seed, part in enumerate(parts_of(tmp_path / ODD.strip("{x}").replace("[1]", ""))):
        frame = frame_of(seed).drop(columns="K")
        if form == "xlsx":
            frame.to_excel(part.with_suffix(".xlsx"), index=False)
        else:
            (frame.to_parquet if form == "parquet" else frame.to_csv)(part, index=False)
    (folder,) = tmp_path.iterdir()
    path = {"pattern": f"{folder}/zone={{01,none}}/*.pa?t", "file uri": f"file://{folder}"}.get(
        form, folder
    )
    ours, theirs = opened(EMBEDDED, path), opened(start_engine("spark", Spark()), path)
    assert ours.fingerprint == theirs.fingerprint
    assert rows_of(ours.table) == rows_of(theirs.table)
    assert ours.table.count() == (200 if form == "pattern" else 400)
    if form in ("csv", "parquet"):  # the first release named each file as Spark lists it
        assert set(ours.table.collect()["zone"].to_pylist()) == {"01", "a/b c"}
        assert ours.fingerprint["sha256"] == released_digest(spark, theirs.table.frame)


def released_digest(spark, frame, decode=unquote):
    found = {name: HadoopFiles(spark).status(decode(name)) for name in sorted(frame.inputFiles())}
    lines = (f"{name} {file.size} {file.modified}\n" for name, file in found.items())
    return sha256("".join(lines).encode()).hexdigest()


@pytest.mark.parametrize("mapping", ["none", "name"])
def test_a_delta_table_with_deleted_rows_and_changed_columns(spark, tmp_path, mapping):
    path, frame = str(tmp_path / "a b é"), frame_of(0).rename(columns={"K": "n"})
    options = {"delta.enableDeletionVectors": "true", "delta.columnMapping.mode": mapping}
    frame["k"] = frame["k"].replace("a", "a/b c%")
    spark.createDataFrame(frame).write.options(**options).save(path, "delta", partitionBy="k")
    more = spark.createDataFrame(frame.head(9).assign(added=1.5))
    more.write.save(path, "delta", "append", mergeSchema="true")
    spark.sql(f"DELETE FROM delta.`{path}` WHERE n = 2")
    if mapping == "name":
        spark.sql(f"ALTER TABLE delta.`{path}` RENAME COLUMN v TO renamed")
    ours, theirs = opened(EMBEDDED, path), opened(start_engine("spark", Spark()), path)
    assert rows_of(ours.table) == rows_of(theirs.table)
    assert ours.table.count() == (frame.n != 2).sum() + (frame.head(9).n != 2).sum()
    assert ours.fingerprint == theirs.fingerprint
    # The first release's digest was of the files alone, which deleting rows leaves as they were.
    assert ours.fingerprint["sha256"] != released_digest(spark, theirs.table.frame, str)


def test_a_delta_table_without_deletion_vectors_keeps_its_digest(spark, tmp_path):
    write_deltalake(tmp_path, pd.DataFrame({"n": [1, 2]}))
    found = opened(start_engine("spark", Spark()), tmp_path)
    assert found.fingerprint["sha256"] == released_digest(spark, found.table.frame, str)


def test_thousands_of_operations_give_what_a_few_do(spark):
    cells = {f"a.{n}": [f" {n}.5", None, "NA", "x"] for n in range(200)}
    table = start_engine("spark", Spark()).from_arrow(pa.table(cells))
    columns = {f"c{n}": x.number(table[name]) * 2 for n, name in enumerate(cells)}
    many = table.computed(columns)
    assert "MapInArrow" in many.frame._jdf.queryExecution().logical().toString()
    assert many.collect()["c7"].equals(table.computed({"c7": columns["c7"]}).collect()["c7"])
    repeating = columns["c7"]
    for _ in range(12):  # few operations, of which Spark would plan thousands of copies
        repeating = x.calculate("max", repeating, repeating)
    few = table.computed({"c7": repeating})
    assert "MapInArrow" in few.frame._jdf.queryExecution().logical().toString()
    assert few.collect()["c7"].equals(many.collect()["c7"])


def test_a_delta_table_partitioned_by_typed_columns(engine, tmp_path):
    frame = pd.DataFrame({"n": [1, 20], "on": [True, False], "v": [0.5, 1.5]})
    frame["day"] = pd.to_datetime(["2026-01-31", "2026-02-01"]).date
    write_deltalake(tmp_path, frame, partition_by=["n", "on", "day"])
    assert rows_of(opened(engine, tmp_path).table) == rows_of(frame)


def test_parquet_in_other_subfolders_is_not_read_in_silence(engine, tmp_path, caplog):
    (tmp_path / "old").mkdir()
    for file in ("old/a.parquet", "b.parquet"):
        frame_of(0).drop(columns="K").to_parquet(tmp_path / file)
    assert opened(engine, tmp_path).table.count() == 200
    assert "1 file in subfolders not read" in caplog.text
    assert opened(engine, tmp_path / "*").table.count() == 400


def test_a_damaged_part_is_the_users_to_mend(engine, tmp_path):
    for name in "ab":
        frame_of(0).drop(columns="K").to_parquet(tmp_path / name)
    content = (tmp_path / "b").read_bytes()
    (tmp_path / "b").write_bytes(
        content[:4] + bytes(len(content) // 3) + content[4 + len(content) // 3 :]
    )
    with pytest.raises(InputError, match="Check that it is whole"), engine.reporting_damage():
        list(opened(engine, tmp_path).table.stream())


def test_awkward_lines_are_split_alike(engine, tmp_path):
    filler = "0,0,0\n" * 50_000  # beyond the start, by which the dialect is told
    lines = [
        b'1, "a, b" ,x',
        b'2,"say ""hi""",',
        b'3,5" nail,x',
        b"4,caf\xe9,x",
        b"5,x",
        b"6,a,b,c",
        b'7,"open,x',
        b"8,a,x",
    ]
    (tmp_path / "t.csv").write_bytes(f"id,note,more\n{filler}".encode() + b"\r\n".join(lines))
    rows = (
        opened(engine, tmp_path / "t.csv")
        .table.collect()
        .to_pandas()
        .query("id != '0'")
        .set_index("id")
    )
    whole = rows[rows[MALFORMED].isna()]["note"].to_dict()
    assert whole == {"1": "a, b", "2": 'say "hi"', "3": '5" nail', "4": "caf\ufffd", "8": "a"}
    assert sorted(rows.index.difference(list(whole))) == ["5", "6", "7"]
