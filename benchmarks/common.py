"""What the benchmarks share: simulated data of the paper's size, and timing and memory."""

import compileall
import contextlib
import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import yaml

from glam_spark.backends.embedded.engine import EmbeddedEngine
from glam_spark.backends.spark.engine import SparkEngine
from glam_spark.backends.spark.session import start_spark
from glam_spark.data.dataset import prepare
from glam_spark.data.files import open_source
from glam_spark.data.simulation import MODES, Region
from glam_spark.engine.base import Engine
from glam_spark.jobs.markets import Markets, from_source
from glam_spark.study.expression import Expression
from glam_spark.study.schema import Spark, Study
from glam_spark.workflow.simulate import simulate_trips

ROOT = Path(__file__).resolve().parents[1]
STUDIES = ROOT.parent / "shared" / "studies"  # with the reference data, which is not distributed
TRIPS, MARKETS, TRAINING_MARKETS = 53_550_000, 120_740, 96_592
_CLUSTER = {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}


@dataclass(frozen=True)
class Figure:
    """One measurement, with any target that it must meet. It prints as a line of the output."""

    measure: str
    value: float
    detail: str
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        limits = [f"{s} {n:g}" for s, n in (("≥", self.at_least), ("≤", self.at_most)) if n]
        met = (self.at_least or 0) <= self.value <= (self.at_most or np.inf)
        verdict = " ".join([*limits, "met " if met else "MISSED "]) if limits else ""
        return f"{self.measure:<58}{self.value:>8.2f}  {verdict:<13}{self.detail}"


def local_spark() -> SparkEngine:
    """Start Spark on two cores of this machine."""
    return SparkEngine(start_spark(Spark(master="local[2]")))


def compile_bytecode() -> None:
    """Compile the package and its libraries, as pip does, even where Python writes no bytecode."""
    for folder in (sysconfig.get_path("purelib"), ROOT / "glam_spark", ROOT / "benchmarks"):
        compileall.compile_dir(folder, quiet=2)


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """Call `work` a number of times, and return the shortest wall time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Keep this process on one core for the duration of the block."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    yield
    os.sched_setaffinity(0, cores)


@dataclass(frozen=True)
class Watched:
    """The wall time, peak memory and output of a finished command.

    Memory is the largest sum of resident sizes, which counts shared pages for each process.
    """

    seconds: float
    memory: int  # bytes, of all its processes
    driver: int  # bytes, of the Python process and the JVM that it starts
    summaries: dict[str, Any]


def watched_run(study: Path, *options: str) -> Watched:
    """Measure `glam-spark run` on a study."""
    return watched([sys.executable, "-m", "glam_spark", "run", str(study), "--json", *options])


def watched(command: list[str]) -> Watched:
    """Run a command that prints one JSON document, and sample its memory until it exits."""
    with tempfile.TemporaryFile() as output:
        start, peaks = time.perf_counter(), [0, 0]
        run = psutil.Popen(command, stdout=output, env=os.environ | _CLUSTER)
        while run.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                for i, deep in enumerate((True, False)):
                    tree = (run, *run.children(recursive=deep))
                    peaks[i] = max(peaks[i], sum(map(_resident, tree)))
            with contextlib.suppress(psutil.TimeoutExpired):
                run.wait(0.2)
        if run.returncode:
            raise subprocess.CalledProcessError(run.returncode, command)
        output.seek(0)
        return Watched(time.perf_counter() - start, *peaks, json.load(output))


def _resident(process: psutil.Process) -> int:
    """Return a process's resident size in bytes.

    A child that the JVM is spawning counts as zero, since it shows the JVM's own memory until it
    starts its program.
    """
    with contextlib.suppress(psutil.NoSuchProcess):  # which a zombie raises too
        parent = process.parent()
        if not (process.name() == "java" and parent and parent.cmdline() == process.cmdline()):
            return process.memory_info().rss
    return 0


def measured_run(what: str, study: Path, *options: str) -> tuple[Figure, dict[str, Any]]:
    """Run a study on two cores; return its peak memory as a figure, and its summaries."""
    run = watched_run(study, *options, "--set", "spark.master=local[2]")
    detail = f"the run takes {run.seconds:.0f} s, JVM start included"
    return Figure(f"{what}: peak memory, GB", run.memory / 1e9, detail, at_most=8), run.summaries


def simulated_trips(folder: str, trips: int, markets: int) -> Path:
    """Write simulated trips and their study to a folder; return the study's path."""
    return Path(simulate_trips(EmbeddedEngine(), folder, trips, markets, 0)["study"])


def read_markets(engine: Engine, study: Study) -> Markets:
    """Read, check and pack a study's data, as a job does before it fits."""
    source = open_source(engine, study.data.path, None, "data.path", study.files).table
    return from_source(prepare(source, "the data", study), study)


@cache
def wide_markets(
    instrumented: bool = False,
    markets: int = TRAINING_MARKETS,
    seed: int = 0,
    trips: float = TRIPS / MARKETS,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Simulate markets with a row each; return them and the simulator's study for that layout.

    The thirteenth parameter is that of `surge`, or if `instrumented` that of the control function.
    """
    study = yaml.safe_load(files("glam_spark.data").joinpath("simulated_study.yaml").read_text())
    truth = Region(markets, seed).describe(np.arange(markets))
    rng = np.random.default_rng(seed)
    size = rng.lognormal(sigma=0.9, size=markets)
    counts = rng.multinomial(np.ceil(size / size.mean() * trips).astype(int), truth.shares)
    columns, utilities = truth.keys | truth.place, {}
    if not instrumented:
        study["utilities"]["ondemand"]["surge"] = "surge"
    for j, mode in enumerate(MODES):
        columns[mode], utilities[mode] = counts[:, j], {}
        for parameter, term in study["utilities"][mode].items():
            for name in Expression.parse(str(term)).columns:
                columns[f"{mode}_{name}"] = truth.attributes[name][:, j]
                term = term.replace(name, f"{mode}_{name}")
            utilities[mode][parameter] = term
    data = {"layout": "wide", "id": list(truth.keys), "counts": {mode: mode for mode in MODES}}
    kept = {section: study[section] for section in ("bounds", "estimate")}
    if instrumented:
        data["segment"] = "segment"
        kept |= {section: study[section] for section in ("groups", "assign")}
        kept["instruments"] = study["instruments"] | {"endogenous": "ondemand_cost"}
    return pd.DataFrame(columns), {"data": data, "utilities": utilities, **kept}
