"""What can be checked of the containers without Docker. The cluster test runs their commands."""

import os
import re
import shutil
import subprocess
from datetime import UTC, datetime, timedelta

import pytest
import yaml
from studies import ROOT

COMPOSE, ENTRYPOINT = ROOT / "docker-compose.yml", ROOT / "docker" / "entrypoint.sh"


def test_services_share_the_warehouse_and_are_neither_root_nor_public():
    services = yaml.safe_load(COMPOSE.read_text("utf-8"))["services"]
    script = ENTRYPOINT.read_text("utf-8")
    assert list(services) == re.findall(r"^(\w+)\)$", script, re.M)
    for name, service in services.items():
        assert service["command"] == name
        assert service["user"] == "1000"
        assert service["volumes"] == ["data:/data"]
        assert not service.keys() & {"entrypoint", "network_mode", "privileged"}
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert all(re.search(rf"\${{?{key}\b", script) for key in service.get("environment", {}))
    assert services["worker"]["deploy"]["replicas"] == 2


def test_the_image_copies_what_is_there_and_drops_root():
    recipe, sent = ((ROOT / name).read_text("utf-8") for name in ("Dockerfile", ".dockerignore"))
    copied = [name for line in re.findall("^COPY (.*)", recipe, re.M) for name in line.split()[:-1]]
    assert copied
    assert all((ROOT / name).exists() and f"!{name}\n" in sent for name in copied)
    assert re.findall("^USER (.*)", recipe, re.M) == ["1000"]
    assert re.search(r'^ENTRYPOINT \["\S+/docker/entrypoint.sh"\]$', recipe, re.M)
    assert os.access(ENTRYPOINT, os.X_OK)


def test_compose_accepts_the_file():
    """`config` needs no engine."""
    for client in (["docker", "compose"], ["docker-compose"]):
        if not shutil.which(client[0]):
            continue
        if subprocess.run([*client, "version", "--short"], capture_output=True).returncode == 0:
            call = [*client, "--file", COMPOSE, "config", "--services"]
            done = subprocess.run(call, capture_output=True, text=True)
            assert sorted(done.stdout.split()) == ["master", "scheduler", "worker"], done.stderr
            return
    pytest.skip("Docker Compose is not installed")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("STUDY", ""),
        ("NIGHTLY_AT", "25:99"),
        ("NIGHTLY_AT", "yesterday"),
        ("NIGHTLY_AT_START", "yes"),
    ],
)
def test_the_scheduler_refuses_a_bad_setting(name, value):
    given = os.environ | {"STUDY": "study.yaml", name: value}
    call = [ENTRYPOINT, "scheduler"]
    done = subprocess.run(call, env=given, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    (line,) = done.stderr.splitlines()
    assert name in line


@pytest.mark.parametrize("hours", [-1, 1])
def test_the_scheduler_waits_for_its_time_in_utc_and_stops_when_told(hours):
    due = datetime.now(UTC) + timedelta(hours=hours % 24)
    given = os.environ | {"STUDY": "study.yaml", "NIGHTLY_AT": f"{due:%H:%M}", "TZ": "EST5"}
    call = [ENTRYPOINT, "scheduler"]
    with subprocess.Popen(call, env=given, stderr=subprocess.PIPE, text=True) as scheduler:
        line = scheduler.stderr.readline()
        scheduler.terminate()
        assert scheduler.wait(30) == 0
    assert line == f"next night: {due:%F %H:%M}:00 UTC\n"
