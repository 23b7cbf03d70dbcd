"""A session that the user started, with settings of their own, and its catalog."""

import runpy
import sys

import pandas as pd
import pytest
from commands import command, settings
from pyspark.sql import functions as F
from pytest import approx
from studies import CONF, ROOT
from survey_data import GENERIC, LONG, N, facts, fit, long

from glam_spark import Glam, InputError
from glam_spark.backends import start_engine
from glam_spark.backends.spark.engine import SparkEngine
from glam_spark.backends.spark.settings import cores_within_reach
from glam_spark.data.files import open_source
from glam_spark.study.file_section import Files
from glam_spark.study.schema import Spark

THEIRS = {
    "spark.sql.session.timeZone": "Asia/Tokyo",
    "spark.sql.sources.partitionColumnTypeInference.enabled": "true",
    "spark.sql.csv.parser.columnPruning.enabled": "true",
    "spark.sql.caseSensitive": "false",
    "spark.sql.ansi.enabled": "false",
    "spark.sql.legacy.javaCharsets": "false",
    "spark.sql.files.ignoreCorruptFiles": "true",
}


@pytest.fixture
def notebook(spark):
    before = {key: spark.conf.get(key) for key in THEIRS}
    for key, value in THEIRS.items():
        spark.conf.set(key, value)
    type(spark).builder.config("spark.executor.memory", "3g").getOrCreate()  # as a second cell may
    spark.range(1).select("id")  # at a session's first query, Delta sets some keys of its own
    found = spark.conf.getAll
    yield spark
    left = spark.conf.getAll
    for key, value in before.items():
        spark.conf.set(key, value)
    assert left == found


def source(engine, path):
    return open_source(engine, str(path), None, "data.path", Files())


def cached(spark):
    return set(spark.sparkContext._jsc.getPersistentRDDs())


def test_files_are_read_as_in_any_other_session(notebook, tmp_path):
    (tmp_path / "zone=01").mkdir()
    (tmp_path / "zone=01" / "a.csv").write_text("mode,Mode\nvélo,1\n", "windows-1252")
    rows = source(start_engine("spark", Spark()), tmp_path).table.collect().to_pylist()[0]
    assert (rows["zone"], rows["mode"], rows["Mode"]) == ("01", "vélo", "1")


def test_a_frame_gives_the_same_fit_and_results_in_its_own_session(notebook):
    rows = long(start=pd.date_range("2024-01-01", periods=N, freq="h", tz="UTC"))
    terms = GENERIC | {"car": {"late": "hour(start)"}}
    frame = notebook.createDataFrame(rows).cache()
    frame.count()
    result = fit(frame, LONG, terms)
    assert facts(result)["parameters"] == approx(facts(fit(rows, LONG, terms))["parameters"])
    result.predictions.createOrReplaceTempView("predicted")
    assert notebook.sql("SELECT * FROM predicted").count() == N
    assert frame.storageLevel.useMemory
    frame.unpersist()


def test_a_result_frees_its_caches(spark):
    before = cached(spark)
    result = Glam(CONF / "markets.yaml").fit(
        spark.createDataFrame(pd.read_csv(CONF / "markets.csv"))
    )
    count = result.tastes.count()
    assert cached(spark) - before
    result.release()
    assert not cached(spark) - before
    assert result.tastes.count() == count


def test_a_script_that_succeeds_does_not_exit(tmp_path, monkeypatch):
    options = ["--engine", "embedded", *settings(warehouse=str(tmp_path))]
    monkeypatch.setattr(sys, "argv", ["logit.py", str(CONF / "choices.yaml"), *options])
    runpy.run_path(str(ROOT / "jobs" / "logit.py"))
    assert (tmp_path / "runs").is_dir()
    monkeypatch.setattr(sys, "argv", ["logit.py", "none.yaml"])
    with pytest.raises(SystemExit, match="2"):
        runpy.run_path(str(ROOT / "jobs" / "logit.py"))


@pytest.mark.parametrize(
    ("conf", "cores"),
    [
        ({}, 2),
        ({"executor.instances": "5", "executor.cores": "4"}, 20),
        ({"dynamicAllocation.enabled": "true"}, 200),
        ({"dynamicAllocation.enabled": "true", "dynamicAllocation.maxExecutors": "30"}, 30),
    ],
)
def test_partitions_count_the_executors_that_are_yet_to_come(conf, cores):
    assert cores_within_reach({f"spark.{key}": value for key, value in conf.items()}, 2) == cores


def test_versions_and_deleted_rows_of_a_table_by_path_and_by_name(spark, tmp_path):
    path, engine = tmp_path / "a table", SparkEngine(spark)
    writer = spark.range(50).coalesce(1).write.option("delta.enableDeletionVectors", "true")
    writer.saveAsTable("trips", "delta", path=str(path))
    spark.sql("DELETE FROM trips WHERE id = 7")
    spark.sql("RESTORE trips TO VERSION AS OF 0")
    spark.sql("DELETE FROM trips WHERE id = 8")
    embedded, digests = start_engine("embedded", Spark()), set()
    for ending, rows in (("@v0", 50), ("@v1", 49), ("", 49)):
        ours, theirs = source(embedded, f"{path}{ending}"), source(engine, f"table://trips{ending}")
        assert ours.table.count() == theirs.table.count() == rows
        assert ours.fingerprint == theirs.fingerprint
        digests.add(ours.fingerprint["sha256"])
    assert len(digests) == 3
    for one in (engine, embedded):
        with pytest.raises(InputError, match=r"data\.path: cannot read .*@v9"):
            source(one, f"{path}@v9")
    spark.sql("DROP TABLE trips")


def test_a_view_is_read_by_name_and_known_by_its_rows(notebook, tmp_path):
    frame = notebook.createDataFrame(pd.read_csv(CONF / "choices.csv"))
    study = [CONF / "choices.yaml", "--json", *settings(warehouse=str(tmp_path))]
    frame.createOrReplaceTempView("choices")
    found = command("logit", *study, *settings(data__path="table://choices"))["logit"]
    expected = command("logit", *study, "--engine", "embedded")["logit"]
    assert found["parameters"] == approx(expected["parameters"])
    engine = start_engine("spark", Spark())
    before = source(engine, "table://choices").fingerprint
    assert source(engine, "table://choices").fingerprint == before
    frame.withColumn("income", F.col("income") + 1).createOrReplaceTempView("choices")
    assert source(engine, "table://choices").fingerprint != before
    for name, message in (("absent", "cannot be found"), ("choices@v1", "no versions")):
        with pytest.raises(InputError, match=message):
            source(engine, f"table://{name}")


def test_a_missing_connector_is_named_with_its_cause_when_asked(spark, tmp_path):
    study = [CONF / "choices.yaml", *settings(data__path="s3a://none/x", warehouse=str(tmp_path))]
    plain, verbose = (command("logit", *study, *more, code=2) for more in ([], ["--verbose"]))
    assert "org.apache.hadoop:hadoop-aws:3." in plain and "ClassNotFound" not in plain
    assert "ClassNotFoundException" in verbose


def test_a_failure_of_the_program_is_not_blamed_on_a_file(spark):
    def fails(_):
        raise OSError("a fault of ours")

    engine = SparkEngine(spark)
    for work in (
        lambda: spark.range(1).select("absent"),
        lambda: spark.range(1).select(F.col("id") / 0).collect(),
        lambda: spark.sparkContext.parallelize([1], 1).map(fails).collect(),
    ):
        with pytest.raises(Exception) as raised, engine.reporting_failure("cannot read"):
            work()
        assert not isinstance(raised.value, InputError)
