"""Which engine a command takes."""

import subprocess
import sys

import pytest
from commands import command, settings
from studies import CONF, ROOT

from glam_spark import InputError
from glam_spark.study.loading import load_study
from glam_spark.workflow.engines import are_small, choose_engine

STUDY = CONF / "markets.yaml"


@pytest.fixture(autouse=True)
def no_master(monkeypatch, tmp_path):
    for name in (
        "MASTER",
        "SPARK_MASTER",
        "SPARK_MASTER_URL",
        "SPARK_REMOTE",
        "PYSPARK_SUBMIT_ARGS",
    ):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))


def chosen(*overrides, from_script=False):
    study = load_study(STUDY, overrides)
    return str(choose_engine(study, study.paths, from_script))


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("seed=1", "embedded, since every path is local"),
        ("data.path=file:///data/trips", "embedded"),
        ("engine=spark", "spark, since it was asked for"),
        ("spark={}", "spark, since there is a `spark` section"),
        ("data.path=s3a://bucket/trips", "spark, since data.path is not a local file"),
        ("warehouse=hdfs://name:8020/w", "spark, since warehouse is not"),
        ("report.path=gs://bucket/r.html", "spark, since report.path is not"),
        ("network.links=gs://bucket/links", "spark, since network.links is not"),
        (
            "warehouse='/a [1]/w'",
            "spark, since the embedded engine cannot open Delta tables under '['",
        ),
        (
            "warehouse='/a%20b'",
            "spark, since the embedded engine cannot open Delta tables under '%20'",
        ),
        ("data.path='/a [1]/trips.csv'", "embedded"),
    ],
)
def test_what_the_study_says(override, expected):
    assert chosen(override).startswith(f"engine: {expected}")


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("MASTER", "yarn", "spark, since MASTER is set"),
        ("MASTER", "", "embedded"),
        ("PYSPARK_SUBMIT_ARGS", "--master local[4] pyspark-shell", "spark, since PYSPARK_SUBMIT"),
        ("PYSPARK_SUBMIT_ARGS", "--driver-memory 2g pyspark-shell", "embedded"),
        ("PYSPARK_GATEWAY_PORT", "1", "spark, since spark-submit started this"),
    ],
)
def test_what_the_environment_says(monkeypatch, name, value, expected):
    monkeypatch.setenv(name, value)
    assert chosen().startswith(f"engine: {expected}")
    assert chosen("engine=embedded", "spark.memory=2g").startswith("engine: embedded")


def test_a_master_in_sparks_defaults(tmp_path):
    (file := tmp_path / "spark-defaults.conf").write_text(
        "# spark.master yarn\nspark.master.ui.port 1\n"
    )
    assert chosen().startswith("engine: embedded")
    file.write_text("spark.driver.memory 2g\nspark.master   spark://host:7077\n")
    assert chosen() == f"engine: spark, since {file} names a master"


def test_every_script_in_jobs_takes_spark(tmp_path):
    assert all("from_script=True" in script.read_text() for script in ROOT.glob("jobs/*.py"))
    done = subprocess.run(
        [sys.executable, ROOT / "jobs" / "run.py", STUDY],
        env={"PATH": ""},
        capture_output=True,
        text=True,
        cwd=tmp_path,
    )
    assert done.stderr.startswith("engine: spark, since a script in jobs/ started this\n")


def test_the_embedded_engine_refuses_what_it_cannot_reach():
    with pytest.raises(InputError, match=r"data\.path is not a local file; use the engine spark"):
        chosen("engine=embedded", "data.path=s3a://bucket/trips")
    assert "'auto', 'embedded' or 'spark'" in command("run", STUDY, "--engine", "duck", code=2)


def test_the_run_records_its_engine_and_the_flag_outranks_the_study(tmp_path):
    options = [*settings(warehouse=f"file://{tmp_path}/w", engine="spark"), "--engine", "embedded"]
    command("estimate", STUDY, *options)
    (run,) = command("runs", STUDY, *options, "--json")["runs"]
    assert (run["engine"], run["engine_reason"]) == ("embedded", "it was asked for")


def test_inputs_are_small_only_if_all_are_known_to_be(tmp_path):
    (tmp_path / "day=1").mkdir()
    (part := tmp_path / "day=1" / "part.csv").write_text("a\n1\n")
    assert are_small([str(part), f"file:{tmp_path}"])
    for unknown in ("hdfs://trips", "table://trips", f"{tmp_path}/*"):
        assert not are_small([str(part), unknown])
    assert not are_small([])
    with part.open("wb") as file:
        file.truncate(100 << 20)
    assert not are_small([str(tmp_path)])
