"""Time whole commands against whole scripts that a user would run instead; print a Markdown table.

Every time runs from the start of a process to its exit. The sides take turns, and the benchmark
stops if their answers differ. It has no targets.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd
import yaml

from benchmarks.common import ROOT, STUDIES, compile_bytecode
from benchmarks.peers import PEERS_PYTHON, reference
from benchmarks.people import MANY, UTILITIES, write_study

TURNS = 3
_COMPILING = ("Biogeme", "Larch")  # the peers that have a cache of machine code to fill
# Biogeme compiles with JAX, which keeps no machine code between processes unless it is asked to.
# The cache outlives the benchmark, since filling it takes about two minutes for each model.
_JAX_CACHE = {
    "JAX_COMPILATION_CACHE_DIR": str(PEERS_PYTHON.parents[1] / "jax-cache"),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
}
Summary = dict[str, Any]


@dataclass(frozen=True)
class Script:
    """What a user would run instead of our command.

    `check` takes our job's summary and the last line that the script printed. It says how closely
    the two answers agree, or raises an error if they do not.
    """

    name: str
    command: list[Any]
    check: Callable[[Summary, Any], str]
    turns: int = TURNS


@dataclass(frozen=True)
class Task:
    """A study with one job, and the scripts that fit the same model to the same file."""

    name: str
    study: Path
    job: str
    scripts: list[Script]


def figures() -> Iterator[str]:
    """Yield the lines of the table, each as soon as it is measured."""
    compile_bytecode()  # pip compiled the peers' when it installed them
    if not STUDIES.is_dir():
        print(f"skipped: all rows but one need the reference data in {STUDIES.parent}\n")
    yield "| task | glam_spark | instead | it takes | so we are | the answers agree |"
    yield "|---|---|---|---|---|---|"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if STUDIES.is_dir():
            for task in _reference_tasks(folder):
                yield from _rows(task, folder)
        yield from _rows(_million_choices(folder), folder)


def _reference_tasks(folder: Path) -> Iterator[Task]:
    study = _reference_study(folder, "wellington", estimate={"update": "msa"})
    data, output = STUDIES.parent / "data" / "wellington.csv", folder / "tastes.csv"
    command = [sys.executable, "-m", "benchmarks.osqp_loop", data, output]
    loop = Script("a pandas and OSQP loop", command, partial(_same_tastes, output))
    yield Task("GLAM, Wellington", study, "estimate", [loop])

    study, given = _reference_study(folder, "swissmetro", logit={}), reference("swissmetro")
    scripts = [_peer(folder, "xlogit", given), _peer(folder, "Biogeme", given, turns=1)]
    yield Task("logit, Swissmetro", study, "logit", scripts)

    logit = {"nests": {"existing": ["train", "car"]}}
    study = _reference_study(folder, "swissmetro", logit=logit)
    given = reference("swissmetro", logit=logit, method="SLSQP")
    scripts = [_peer(folder, library, given, turns=1) for library in ("Larch", "Biogeme")]
    yield Task("nested logit, Swissmetro", study, "logit", scripts)

    given = reference("electricity", rename={"supplier": "alt"})
    given["logit"] = {"random": dict.fromkeys(given["utilities"]["*"], "normal"), "draws": 600}
    study = _reference_study(folder, "electricity", logit=given["logit"])
    # The two sides' draws differ, so their answers agree only to within simulation noise.
    script = _peer(folder, "xlogit", given, turns=1, likelihood_gap=10, estimate_gap=2)
    yield Task("mixed logit, electricity, 600 draws", study, "logit", [script])


def _million_choices(folder: Path) -> Task:
    study = write_study(folder / "million", MANY, logit={})
    given = {"path": str(study.with_name("rows.parquet")), "utilities": UTILITIES}
    script = _peer(folder, "xlogit", given)
    return Task("logit, a million simulated choices", study, "logit", [script])


def _reference_study(folder: Path, name: str, **job: Any) -> Path:
    """Write a study of one job, with a reference study's data and utilities but no holdout."""
    study = yaml.safe_load((STUDIES / f"{name}.yaml").read_text("utf-8"))
    data = study["data"] | {"path": str(STUDIES / study["data"]["path"]), "holdout": None}
    path = Path(tempfile.mkdtemp(dir=folder), "study.yaml")
    path.write_text(json.dumps({"data": data, "utilities": study["utilities"], **job}))
    return path


def _peer(
    folder: Path,
    library: str,
    given: dict[str, Any],
    turns: int = TURNS,
    likelihood_gap: float = 0.05,
    estimate_gap: float = 0.1,
) -> Script:
    """Make a peer's script. Its estimates may differ from ours by `estimate_gap` robust errors."""
    output = Path(tempfile.mkdtemp(dir=folder), "estimates.csv")
    specification = json.dumps(given | {"output": str(output), "numbered": True})

    def check(ours: Summary, log_likelihood: float) -> str:
        theirs = pd.read_csv(output, index_col=0)
        apart = abs(log_likelihood - ours["log_likelihood"])
        gaps = pd.Series(
            abs(theirs.loc[f"x_{name}", "estimate"] - value) / ours["robust_errors"][name]
            for name, value in ours["parameters"].items()
        )
        found = f"log-likelihoods to {apart:.3f}, tastes to {gaps.max():.3f} errors"
        if not (apart <= likelihood_gap and (gaps <= estimate_gap).all()):
            raise RuntimeError(f"{library} agrees with us only in its {found}")
        if not (theirs["error"] > 0).all():
            raise RuntimeError(f"{library} left out a standard error:\n{theirs}")
        return found

    command = [PEERS_PYTHON, "-m", "benchmarks.contestant", library, specification]
    return Script(library, command, check, turns)


def _same_tastes(output: Path, ours: Summary, passes: int) -> str:
    """Check that the OSQP loop fitted as many markets in as many passes, to the same tastes."""
    tastes = pd.read_csv(output, index_col=["origin", "destination"])
    gaps = pd.concat(
        [
            tastes.mean() - pd.Series(ours["mean_tastes"]),
            tastes.std(ddof=0) - pd.Series(ours["taste_spreads"]),
        ]
    ).abs()
    found = f"{len(tastes):,} markets, {passes} passes, mean tastes and spreads to {gaps.max():.0e}"
    if (len(tastes), passes) != (ours["markets"], ours["passes"]) or not (gaps < 1e-3).all():
        raise RuntimeError(
            f"the loop has {found}; we have {ours['markets']:,} markets, {ours['passes']} passes"
        )
    return found


def _rows(task: Task, folder: Path) -> Iterator[str]:
    """Run our command and each script in turns, and yield a row of the table for each script."""

    def our_turn() -> tuple[float, Summary]:
        command = [sys.executable, "-m", "glam_spark", "run", task.study, "--json"]
        warehouse = Path(tempfile.mkdtemp(dir=folder), "warehouse")
        taken, printed = _timed([*command, "--set", f"warehouse={warehouse}"], folder)
        return taken, json.loads(printed)[task.job]

    our_turn()  # untimed, to fill the caches
    for script in task.scripts:
        if script.name in _COMPILING:
            _timed(script.command, folder)
    ours, theirs, agreement = [], {script.name: [] for script in task.scripts}, {}
    for turn in range(TURNS):
        taken, summary = our_turn()
        ours.append(taken)
        for script in task.scripts:
            if turn >= script.turns:
                continue
            taken, printed = _timed(script.command, folder)
            theirs[script.name].append(taken)
            agreement[script.name] = script.check(summary, json.loads(printed.splitlines()[-1]))
    for name, times in theirs.items():
        ratio = median(times) / median(ours)
        verdict = f"{ratio:.1f}× as fast" if ratio >= 1 else f"{1 / ratio:.1f}× as slow"
        cells = task.name, _time_range(ours), name, _time_range(times), verdict, agreement[name]
        yield f"| {' | '.join(cells)} |"


def _timed(command: list[Any], folder: Path) -> tuple[float, str]:
    """Run a command in a folder; return its wall time and its standard output."""
    environment = os.environ | _JAX_CACHE | {"PYTHONPATH": str(ROOT)}
    start = time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    taken = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    return taken, done.stdout


def _time_range(times: list[float]) -> str:
    """Format the median of some times, followed by the least and the most."""
    if len(times) == 1:
        return f"{times[0]:.1f} s (one turn)"
    return f"{median(times):.1f} s ({min(times):.1f} to {max(times):.1f})"
