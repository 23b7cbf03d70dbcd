"""Drivers killed in the middle of their work, and drivers that overlap."""

import json
import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
from commands import command, settings, with_engine
from studies import CONF, every_job

from glam_spark.warehouse.lock import LEASE

pytestmark = [pytest.mark.cluster, pytest.mark.usefixtures("engine")]
TABLES = {
    "route_choice": "route_paths",
    "aggregate": "markets",
    "estimate": "tastes",
    "assign": "assignments",
    "compare": "comparison",
    "logit": "logit_predictions",
    "latent_class": "class_memberships",
    "policy": "policy_markets",
    "nightly": "tastes",
}


def start(*arguments):
    call = [sys.executable, "-m", "glam_spark", *with_engine(arguments)]
    pipe = subprocess.PIPE
    return subprocess.Popen(call, stdout=pipe, stderr=pipe, text=True, start_new_session=True)


def kill(driver, when):
    """Kill a driver and its JVM, as a power cut would, as soon as `when()` is true."""
    while not when():
        assert driver.poll() is None, driver.communicate()[1]
        time.sleep(0.005)
    os.killpg(driver.pid, signal.SIGKILL)
    driver.communicate()


def exported(study, table):
    file = study.with_name("out.parquet")
    run = command("export", study, table, file, "--json")["export"]["run_id"]
    return run, pd.read_parquet(file).drop(columns="seconds", errors="ignore")


@pytest.fixture(scope="module")
def study(engine, tmp_path_factory):
    """The path of a study that has every job, and has been run once."""
    path = every_job(tmp_path_factory.mktemp("crashes"))
    command("run", path)
    return path


@pytest.mark.parametrize("job", TABLES)
def test_a_driver_killed_while_it_writes(study, job):
    warehouse, table = study.with_name("warehouse"), TABLES[job]
    if job == "policy":
        command("assign", study)  # `estimate` has run since
    before, files = exported(study, table), set((warehouse / table).glob("run_id=*/*.parquet"))
    kill(start(job, study), lambda: set((warehouse / table).glob("run_id=*/*.parquet")) - files)
    after = exported(study, table)
    assert after[0] == before[0]
    pd.testing.assert_frame_equal(after[1], before[1])

    locks = list(warehouse.glob("_locks/*/[!.]*"))
    assert locks
    if job != "nightly":  # the nightly job is left to wait out the lease
        for lock in locks:
            os.utime(lock, (time.time() - LEASE,) * 2)
    run = command(job, study, "--json")[job]["run_id"]
    again = exported(study, table)
    assert again[0] == run
    pd.testing.assert_frame_equal(again[1], before[1], atol=1e-6)


def test_a_fit_killed_midway_resumes_to_the_same_numbers(tmp_path):
    call = "latent_class", CONF / "choices.yaml", "--json", *settings(latent_class__classes=2)
    whole = command(*call, *settings(warehouse=str(tmp_path / "whole")))["latent_class"]
    call += (*settings(warehouse=str(tmp_path), spark__checkpoint_seconds=0),)
    kill(start(*call), lambda: len(list(tmp_path.glob("_checkpoints/*/*.npz"))) >= 15)
    resumed = command(*call)["latent_class"]
    assert resumed["resumed_rounds"] >= 15
    assert resumed["log_likelihood"] == pytest.approx(whole["log_likelihood"], abs=1e-9)
    assert resumed["class_sizes"] == pytest.approx(whole["class_sizes"], abs=1e-9)


def test_of_two_nights_at_once_the_second_finds_nothing_to_do(study, tmp_path):
    options = settings(warehouse=str(tmp_path))
    drivers = [start("nightly", study, "--json", *options) for _ in range(2)]
    nights = [json.loads(driver.communicate()[0])["nightly"] for driver in drivers]
    assert sorted(night["status"] for night in nights) == ["published", "unchanged"]
    (run,) = command("runs", study, "--json", *options)["runs"]
    assert {night["current"] for night in nights} == {run["run_id"]}
