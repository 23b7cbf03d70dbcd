"""What only a new process shows: start-up, spark-submit, installation, fetching jars."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from studies import ROOT

from glam_spark.backends.spark import delta_jars

BIN = Path(sys.executable).parent
EXAMPLE = ROOT / "conf" / "markets.yaml"


def run(*command, cwd, **environment):
    inherited = {k: v for k, v in os.environ.items() if k not in ("JAVA_HOME", "PYSPARK_PYTHON")}
    return subprocess.run(
        command, cwd=cwd, env=inherited | environment, capture_output=True, text=True
    )


def test_missing_java_is_one_line(tmp_path):
    done = run(BIN / "glam-spark", "demo", "--engine", "spark", cwd=tmp_path, PATH=str(tmp_path))
    assert (done.returncode, done.stdout) == (2, "")
    choice, line = done.stderr.splitlines()
    assert choice == "engine: spark, since it was asked for"
    assert "Java 17" in line


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("estimate.cluster=2", "did you mean 'clusters'?"),
        ("data.path=absent.csv", "does not exist"),
    ],
)
def test_a_mistake_in_the_study_shows_before_spark_starts(tmp_path, override, message):
    done = run(BIN / "glam-spark", "run", EXAMPLE, "--set", override, cwd=tmp_path, PATH="")
    assert done.returncode == 2
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_spark_submit_with_local_jars(java, tmp_path):
    jars = shutil.copytree(delta_jars.delta_jars([])[0].parent, tmp_path / "jars")
    done = run(
        *(BIN / "spark-submit", "--master", "local[2]", ROOT / "jobs" / "estimate.py", EXAMPLE),
        *(
            "--json",
            "--set",
            f"warehouse={tmp_path / 'w'}",
            "--set",
            f"spark.delta_jars=['{jars}']",
        ),
        cwd=tmp_path,
        PATH=f"{BIN}{os.pathsep}{os.environ['PATH']}",
        GLAM_SPARK_CACHE=str(tmp_path / "cache"),
    )
    assert done.returncode == 0, done.stderr[-2000:]
    assert json.loads(done.stdout)["estimate"]["converged"]
    assert "engine: spark, since spark-submit started this" in done.stderr
    assert not (tmp_path / "cache").exists()


def test_without_jars_or_maven_the_error_says_what_to_do(tmp_path, monkeypatch):
    monkeypatch.delenv("GLAM_SPARK_DELTA_JARS", raising=False)
    monkeypatch.setenv("GLAM_SPARK_CACHE", str(tmp_path))
    monkeypatch.setenv("PATH", "")  # neither resolver can run
    with pytest.raises(ValueError, match=r"cannot fetch Delta Lake .* spark\.delta_jars"):
        delta_jars.delta_jars([])
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mvn"), reason="the Maven client is not installed")
def test_the_maven_client_fetches_what_spark_does(java, tmp_path, monkeypatch):
    def names(jars):
        return sorted(jar.name.replace("_", ".") for jar in jars)

    expected = names(delta_jars.delta_jars([]))
    monkeypatch.setenv("GLAM_SPARK_CACHE", str(tmp_path))
    monkeypatch.setenv("SPARK_HOME", str(tmp_path))  # so Spark's resolver cannot run
    assert names(delta_jars.delta_jars([])) == expected


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_once_installed(tmp_path, source):
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True)
        (package,) = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    scripts = tmp_path / "env" / "bin"
    subprocess.run([scripts / "pip", "install", "--quiet", package], check=True)
    for engine, path in (("embedded", ""), ("spark", os.environ["PATH"])):  # the first has no Java
        done = run(
            *(scripts / "glam-spark", "demo", engine, "--engine", engine),
            cwd=tmp_path,
            GLAM_SPARK_CACHE=str(tmp_path / "cache"),
            PATH=path,
        )
        assert done.returncode == 0, done.stderr[-2000:]
        assert "This data is simulated" in done.stdout
        assert "Held-out accuracy" in done.stdout
        assert len((done.stdout + done.stderr).splitlines()) <= 50
