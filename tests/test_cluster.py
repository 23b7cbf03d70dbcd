"""Jobs through spark-submit on a standalone cluster, with data and warehouse on HDFS."""

import json
import re
import subprocess

import psutil
import pytest
from cluster import ENTRYPOINT, Cluster, until
from commands import command, same_summaries, settings
from studies import every_job

from glam_spark.engine.hadoop import locate

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as running:
        running.start_hdfs()
        running.start_spark()
        yield running


@pytest.fixture(scope="module")
def study(spark, cluster):
    """Its trips are on HDFS too."""
    path = every_job(cluster.folder)
    system, trips = locate(spark, f"{cluster.hdfs}/trips")
    system.copyFromLocalFile(locate(spark, str(path.with_name("trips")))[1], trips)
    return path


def on_hdfs(cluster, warehouse):
    return settings(data__path=f"{cluster.hdfs}/trips", warehouse=f"{cluster.hdfs}/{warehouse}")


def finished(driver):
    out, err = driver.communicate()
    assert driver.returncode == 0, (out + err)[-3000:]
    return json.loads(out)


def test_executors_lack_the_package_but_not_its_dependencies(cluster):
    call = [cluster.executor_python, "-c", "import numba, glam_spark"]
    done = subprocess.run(
        call, cwd=cluster.folder, env=cluster.environment, capture_output=True, text=True
    )
    assert "No module named 'glam_spark'" in done.stderr


def test_every_job_gives_local_modes_results(cluster, study):
    options = on_hdfs(cluster, "all")
    same_summaries(
        finished(cluster.submit("run", study, *options)), command("run", study, "--json")
    )
    command("export", study, "tastes", cluster.folder / "tastes.csv", *options)
    assert len((cluster.folder / "tastes.csv").read_text().splitlines()) > 100
    assert list(cluster.folder.glob("cache/kernels/*/kernel.project*.nbc"))


def test_the_posterior_and_spatial_transfer_too(cluster, study):
    options = (
        "--only",
        "aggregate,estimate,assign",
        *settings(estimate__method="posterior", assign__method="spatial"),
    )
    found = finished(cluster.submit("run", study, *options, *on_hdfs(cluster, "posterior")))
    expected = command("run", study, "--json", *options)
    same_summaries(found["estimate"], expected["estimate"])
    assert found["assign"]["out_of_sample"] == pytest.approx(
        expected["assign"]["out_of_sample"], abs=1e-3
    )


def test_an_executor_killed_during_estimation_changes_nothing(cluster, study):
    options = "--only", "aggregate,estimate", *settings(estimate__update="msa")
    driver = cluster.submit("run", study, *options, *on_hdfs(cluster, "killed"))
    assert any(line.startswith("estimate: pass 3 ") for line in driver.stderr)
    (executor,) = psutil.Process(cluster.workers[0].pid).children()
    executor.kill()
    assert any(line.startswith("estimate: pass 9 ") for line in driver.stderr)
    same_summaries(finished(driver), command("run", study, "--json", *options))
    assert re.search(r"Executor \S+ finished with state EXITED .* 137", cluster.log("first"))


def test_the_scheduler_runs_a_night_and_outlives_a_failed_one(cluster, study):
    given = json.loads(study.read_text())
    given = {key: given[key] for key in ("data", "aggregate", "utilities", "estimate")}
    given["data"]["path"] = f"{cluster.hdfs}/trips"
    given |= {"warehouse": f"{cluster.hdfs}/nights", "nightly": {"date": "day", "keep": 1}}
    (path := study.with_name("nightly.yaml")).write_text(json.dumps(given))
    for name, file in (("failing", "absent.yaml"), ("scheduler", str(path))):
        scheduler = cluster.start(
            name, ENTRYPOINT, "scheduler", STUDY=file, NIGHTLY_AT_START="true"
        )
        until(lambda name=name: "next night" in cluster.log(name), 400)
        scheduler.terminate()
        assert scheduler.wait() == 0
    assert "nightly exited with 2" in cluster.log("failing")
    assert "exited with" not in cluster.log("scheduler")
    assert [run["current"] for run in command("runs", path, "--json")["runs"]] == [True]
