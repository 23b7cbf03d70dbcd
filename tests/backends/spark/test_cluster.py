"""Jobs through spark-submit on a standalone cluster, with data and warehouse on HDFS."""

import json
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

import pytest
from cluster import ENTRYPOINT, HOST, PARTITIONS, ROOT, WORKERS, Cluster, family
from commands import command, same_summaries, settings
from studies import every_job

from glam_spark.backends.spark.engine import SparkEngine
from glam_spark.backends.spark.files import HadoopFiles, locate
from glam_spark.engine.files import Folder
from glam_spark.study.route_sections import TABLES
from glam_spark.warehouse.store import Warehouse
from glam_spark.workflow.registry import JOBS, REPORT, WRITERS

pytestmark = pytest.mark.cluster
WARNING = "every executor must see"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as running:
        running.start_hdfs()
        running.start_spark()
        yield running


@pytest.fixture(scope="module")
def local(spark, tmp_path_factory):
    """The study of every job, on this disk."""
    return every_job(tmp_path_factory.mktemp("local"))


@pytest.fixture(scope="module")
def remote(spark, cluster, local):
    """The same study, with every input and the warehouse on HDFS."""

    def upload(path):
        system, copy = locate(spark, uri := f"{cluster.hdfs}/inputs/{Path(path).name}")
        system.copyFromLocalFile(locate(spark, path)[1], copy)
        return uri

    given = json.loads(local.read_text())
    given["data"]["path"] = upload(given["data"]["path"])
    given["network"] |= {
        n: upload(path) for n, path in given["network"].items() if n in TABLES and path
    }
    given["warehouse"] = f"{cluster.hdfs}/warehouse"
    (path := cluster.folder / local.name).write_text(json.dumps(given))
    assert '"/' not in path.read_text()
    return path


@pytest.fixture(scope="module")
def summaries(cluster, local, remote):
    """Of every job: on the cluster, and in local mode."""
    cluster.submit("all", "run", remote)
    expected = command("run", local, "--json", "--engine", "spark")
    return json.loads(cluster.finished("all")), expected


def assert_same(found, expected):
    same_summaries(found, expected, rel=1e-6, abs=1e-8, nan_ok=True)


def assert_same_tables(spark, found, expected):
    """Every stored row of the newest run in each of two warehouses."""

    def rows(warehouse, table):
        stored = warehouse.read(table, warehouse.runs[0]).collect()
        # Models in JSON repeat the parameters' tables, to the last digit.
        names = set(stored.column_names) - {"fitted_model", *["model"] * table.endswith("_fits")}
        stored = stored.select(sorted(names)).to_pylist(maps_as_pydicts="strict")
        order = WRITERS[table].tables[table].order if table in WRITERS else ()
        return sorted(stored, key=lambda row: [str(row[key]) for key in order])

    found, expected = (Warehouse(SparkEngine(spark), str(path)) for path in (found, expected))
    assert found.runs[0].tables == expected.runs[0].tables
    # The way to a maximum depends on rounding, and the days' sums name their run.
    tables = [name for name in expected.runs[0].tables if name not in ("class_trace", "day_sums")]
    assert "tastes" in tables
    assert_same(*({table: rows(side, table) for table in tables} for side in (found, expected)))


def assert_python_lacks_the_package(executor):
    """The very interpreter that runs its tasks, in its own folder and environment."""
    daemon = next(child for child in executor.children() if "pyspark.daemon" in child.cmdline())
    done = subprocess.run(
        [daemon.cmdline()[0], "-c", "import numba, pyarrow, glam_spark"],
        cwd=daemon.cwd(),
        env=daemon.environ(),
        capture_output=True,
        text=True,
    )
    assert "No module named 'glam_spark'" in done.stderr
    assert not Path(daemon.cwd()).is_relative_to(ROOT)
    assert Path(daemon.cwd(), "glam_spark.zip").is_file()


def test_a_file_that_is_rewritten_on_hdfs_is_never_missing(spark, cluster):
    files, path = HadoopFiles(spark), f"{cluster.hdfs}/rewritten/report.html"
    files.write(path, b"0")
    system, located = locate(spark, path)
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(lambda: [files.write(path, b"%d" % i) for i in range(30)])
        while not writing.done():
            assert system.exists(located)
        writing.result()
    assert files.read(path) == b"29"
    assert len(files.entries(f"{cluster.hdfs}/rewritten")) == 1


def test_every_job_gives_local_modes_results(spark, cluster, local, summaries):
    assert summaries[0].keys() == {*JOBS, REPORT}
    assert_same(*summaries)
    assert_same_tables(spark, f"{cluster.hdfs}/warehouse", local.with_name("warehouse"))
    assert summaries[0]["report"]["path"].startswith(cluster.hdfs)
    assert WARNING not in cluster.log("all")
    assert list(cluster.folder.glob("cache/kernels/*/kernel.project*.nbc"))


@pytest.mark.usefixtures("summaries")
def test_an_executor_killed_during_estimation_changes_nothing(spark, cluster, local, remote):
    """A single job, which reads the markets that the first run stored."""
    options = settings(estimate__update="msa", spark__checkpoint_seconds=0)
    checkpoints = Folder(HadoopFiles(spark), f"{cluster.hdfs}/warehouse/_checkpoints")
    cluster.submit("killed", "estimate", remote, *options)
    cluster.wait_for("killed", "estimate: pass 3 ")
    victim, survivor = (family(cluster.processes[name])[1] for name in WORKERS)
    assert victim.children(), "it has run no Python, so it holds no markets"
    victim.kill()
    passes = cluster.log("killed").count("estimate: pass ")
    assert checkpoints.entries()
    assert_python_lacks_the_package(survivor)
    hosts = {ip_address(address.ip) for address in cluster.listening()}
    assert {str(getattr(host, "ipv4_mapped", None) or host) for host in hosts} == {HOST}

    expected = command("estimate", local, "--json", *options)
    assert_same(json.loads(cluster.finished("killed")), expected)
    assert_same_tables(spark, f"{cluster.hdfs}/warehouse", local.with_name("warehouse"))
    assert cluster.log("killed").count("estimate: pass ") > passes + 1
    assert re.search(r"Executor \S+ finished with state EXITED .* 137", cluster.log(WORKERS[0]))
    assert not checkpoints.entries()


def test_the_scheduler_outlives_a_failed_night_and_runs_the_next(spark, cluster, local, remote):
    """The second night has the other methods: posterior tastes and spatial transfer."""

    def write(like, warehouse, **data):
        given = json.loads(like.read_text())
        given = {key: given[key] for key in ("data", "aggregate", "utilities", "assign", "nightly")}
        given["data"] |= data
        given["assign"]["method"] = "spatial"
        given |= {"estimate": {"method": "posterior", "clusters": 2}, "warehouse": warehouse}
        (path := like.with_name("nightly.yaml")).write_text(json.dumps(given))
        return path

    study = write(remote, "plain", path=f"{cluster.hdfs}/absent")
    due = datetime.now(UTC) + timedelta(seconds=20)
    scheduler = cluster.start(
        *("scheduler", ENTRYPOINT, "scheduler"),
        STUDY=str(study),
        NIGHTLY_AT=f"{due:%T}",
        NIGHTLY_AT_START="true",
        PARTITIONS=PARTITIONS,
    )
    cluster.wait_for("scheduler", WARNING)  # so it has read the study
    write(remote, nights := f"{cluster.hdfs}/nights")
    expected = command("nightly", write(local, "nights"), "--json")
    cluster.wait_for("scheduler", "next night", 2)
    scheduler.terminate()
    assert scheduler.wait(60) == 0

    log = cluster.log("scheduler")
    assert re.findall(r"nightly exited with (\d+)", log) == ["2", "0"], log
    assert f"next night: {due + timedelta(days=1):%F %T}" in log
    run = Warehouse(SparkEngine(spark), nights).current("nightly")
    for job in ("aggregate", "estimate", "assign"):
        assert_same(run.record()["summary"][job], expected[job])
    assert_same_tables(spark, nights, local.with_name("nights"))
    assert Folder(HadoopFiles(spark), f"{nights}/_locks").entries().keys() == {"commit", "nightly"}
    assert not Folder(HadoopFiles(spark), f"{nights}/_locks/nightly").entries()
