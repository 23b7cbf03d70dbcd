"""What can be checked of the containers without Docker. The cluster test runs their commands."""

import os
import re
import subprocess
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[1]


def test_services_share_the_warehouse_and_are_neither_root_nor_public():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text("utf-8"))["services"]
    script = (ROOT / "docker" / "entrypoint.sh").read_text("utf-8")
    assert list(services) == re.findall(r"^(\w+)\)$", script, re.M)
    for name, service in services.items():
        assert (service["command"], service["user"], service["volumes"]) == (
            name,
            "1000",
            ["data:/data"],
        )
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert all(key in script for key in service.get("environment", {}))


def test_the_image_copies_what_is_there_and_drops_root():
    recipe, sent = ((ROOT / name).read_text("utf-8") for name in ("Dockerfile", ".dockerignore"))
    copied = [name for line in re.findall("^COPY (.*)", recipe, re.M) for name in line.split()[:-1]]
    assert copied
    assert all((ROOT / name).exists() and f"!{name}\n" in sent for name in copied)
    assert re.findall("^USER (.*)", recipe, re.M) == ["1000"]
    assert os.access(ROOT / "docker" / "entrypoint.sh", os.X_OK)


def test_the_scheduler_refuses_a_bad_time():
    given = os.environ | {"STUDY": "study.yaml", "NIGHTLY_AT": "25:99"}
    call = [ROOT / "docker" / "entrypoint.sh", "scheduler"]
    done = subprocess.run(call, env=given, capture_output=True, text=True, timeout=60)
    assert done.returncode
    assert "25:99" in done.stderr
