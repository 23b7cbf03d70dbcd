"""Time the paper's number of trips to assignment on the embedded engine, against a grouping."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import MARKETS, TRIPS, Figure, Watched, simulated_trips, watched, watched_run
from glam_spark.data.simulation import ATTRIBUTES, PLACE

_KEYS = "origin, destination, segment, mode"
_MEANS = [name for name in (*ATTRIBUTES, *PLACE, "distance") if name != "surge"]  # the study's
_TOTALS = ", ".join([_KEYS, "count(*)", *(f"avg({name})" for name in _MEANS)])
_BARE = f"""
import sys, duckdb
duckdb.execute("SET enable_progress_bar = false")
totals = {_TOTALS!r}
print(len(duckdb.read_parquet(sys.argv[1]).aggregate(totals, {_KEYS!r}).to_arrow_table()))
"""


def bare_seconds(study: Path) -> float:
    """Time a DuckDB command that only counts and averages the same columns."""
    return watched(
        [sys.executable, "-c", _BARE, str(study.with_name("trips") / "*.parquet")]
    ).seconds


def whole_run(study: Path) -> Watched:
    """Measure one command that aggregates, estimates and assigns."""
    return watched_run(study, "--only", "aggregate,estimate,assign", "--engine", "embedded")


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        whole_run(simulated_trips(f"{folder}/small", 100_000, 1_000))  # which compiles the kernels
        study = simulated_trips(f"{folder}/full", TRIPS, MARKETS)
        turns = [(bare_seconds(study), whole_run(study)) for _ in range(3)]
        bare, ours = min(turn[0] for turn in turns), min(turn[1].seconds for turn in turns)
        detail = f"{ours:.1f} s for the whole command, against {bare:.1f} s"
        yield Figure(
            "trips to assignment: multiple of a bare grouping", ours / bare, detail, at_most=2.5
        )
        memory = max(turn[1].memory for turn in turns) / 1e9
        yield Figure("the same: peak memory, GB", memory, "", at_most=3)

        larger = simulated_trips(f"{folder}/larger", TRIPS, 10 * MARKETS)
        many = min((whole_run(larger) for _ in range(2)), key=lambda run: run.seconds)
        detail = f"{many.seconds:.1f} s against {ours:.1f} s"
        yield Figure(
            "10× the markets: multiple of that time", many.seconds / ours, detail, at_most=5
        )
        yield Figure("the same: peak memory, GB", many.memory / 1e9, "", at_most=6)
