"""What a command imports, and how it shows progress."""

import logging
import os
import pty
import subprocess
import sys
import time

import pytest
from commands import command
from studies import CONF

from glam_spark.cli import progress
from glam_spark.progress import measured_by

LISTING = """
import sys
from glam_spark.cli import main
try:
    main(sys.argv[1:])
except SystemExit as stopped:
    assert not stopped.code
print(*sys.modules)
"""
HEAVY = {"pyspark", "py4j", "delta", "duckdb", "numba", "scipy", "sklearn", "pandas", "plotly"}


@pytest.mark.parametrize(
    ("arguments", "allowed"),
    [
        (["--version"], set()),
        (["runs", "STUDY"], {"duckdb", "pandas"}),  # Arrow imports pandas to convert a time
        (["export", "STUDY", "tastes", "out.csv"], {"duckdb", "pandas"}),
        (["init", CONF / "markets.csv"], {"duckdb", "pandas"}),
        (["validate", "STUDY"], {"duckdb", "pandas", "scipy"}),
        (["estimate", "STUDY"], {"duckdb", "pandas", "scipy", "numba"}),
    ],
)
def test_a_command_imports_only_what_it_needs_and_no_java(
    tmp_path, monkeypatch, arguments, allowed
):
    monkeypatch.chdir(tmp_path)
    command("estimate", CONF / "markets.yaml")
    arguments = [CONF / "markets.yaml" if word == "STUDY" else word for word in arguments]
    printed = subprocess.check_output(
        [sys.executable, "-c", LISTING, *arguments], env=os.environ | {"PATH": ""}, text=True
    )
    modules = set(printed.splitlines()[-1].split())
    assert "glam_spark.cli" in modules
    assert modules & HEAVY <= allowed
    kernels = {
        name for name in modules if name.startswith("glam_spark") and name.endswith(".kernel")
    }
    assert kernels <= {"glam_spark.models.glam.kernel"}


LONG_STEP = """
import logging, sys, time
from glam_spark.cli.progress import showing_progress
from glam_spark.progress import NOTICE, PASSING, measured_by

log = logging.getLogger("glam_spark.test")
with showing_progress(str, keeps_steps=len(sys.argv) > 1), measured_by(lambda: 0.4):
    log.info("[trips] is read with decimal commas", extra=NOTICE)
    log.info("aggregate: reading")
    log.info("estimate: pass 1", extra=PASSING)
    log.info("estimate: pass 2", extra=PASSING)
    time.sleep(1.5)
"""


def test_a_terminal_gets_a_bar_and_a_log_gets_every_step():
    call, (ours, theirs) = [sys.executable, "-c", LONG_STEP], pty.openpty()
    subprocess.run(call, stderr=theirs, env=os.environ | {"TERM": "xterm"}, check=True)
    shown = os.read(ours, 1 << 16).decode()
    assert "[trips] is read" in shown and "aggregate" not in shown and "pass 1" not in shown
    assert "━" in shown and "40%" in shown and "estimate: pass 2" in shown
    quiet, log = (
        subprocess.run([*call, *more], capture_output=True, text=True).stderr
        for more in ([], ["unattended"])
    )
    assert quiet == "[trips] is read with decimal commas\n"
    assert log == f"{quiet}aggregate: reading\nestimate: pass 1\nestimate: pass 2\n"


def test_a_long_step_in_a_log_says_how_far_it_is(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.2)
    with progress.showing_progress(str, keeps_steps=True), measured_by(lambda: 0.4):
        logging.getLogger("glam_spark.test").info("aggregate: reading trips")
        time.sleep(1)
    assert "aggregate: still working (0 s, 40% of a step)" in capsys.readouterr().err
