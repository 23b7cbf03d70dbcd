"""Time two joins against data joined beforehand, and measure the memory of a large skim."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from benchmarks.common import Figure, Watched, watched_run

_TOURS, _HOUSEHOLDS, _ZONES, _MANY_ZONES = 10_000_000, 1_000_000, 1_000, 5_000
_MATRICES = ["time_car", "time_bus", "cost_car", "cost_bus"]
_UTILITIES = {
    "car": {"time": "time_car", "cost": "cost_car", "income": "log(income)"},
    "bus": {"time": "time_bus", "cost": "cost_bus", "asc_bus": 1},
}
_JOINS = [
    {"path": "households.parquet", "keys": "household"},
    {"path": "skims.omx", "keys": ["home", "destination"]},
]


def _write(folder: Path, tours: int, zones: int, unused: int) -> None:
    """Write tours, households and skims as three files, and the same data joined as a fourth."""
    rng = np.random.default_rng(0)
    home, income = rng.integers(zones, size=_HOUSEHOLDS), rng.lognormal(3, 0.5, _HOUSEHOLDS)
    household, destination = rng.integers(_HOUSEHOLDS, size=tours), rng.integers(zones, size=tours)
    rows = pd.DataFrame({"household": household, "destination": destination + 1})
    rows = rows.assign(district=destination // 10, mode=rng.integers(1, 3, tours))
    rows.to_parquet(folder / "tours.parquet")
    homes = pd.DataFrame({"household": range(_HOUSEHOLDS), "home": home + 1, "income": income})
    homes.to_parquet(folder / "households.parquet")
    rows = rows.assign(home=home[household] + 1, income=income[household])
    with h5py.File(folder / "skims.omx", "w") as file:
        file["lookup/zone"] = np.arange(zones) + 1
        for name in [*_MATRICES, *(f"other_{n}" for n in range(unused))]:
            matrix = rng.integers(10, 600, (zones, zones)) / 10
            file.create_dataset(f"data/{name}", data=matrix, chunks=(8, zones), compression=1)
            if name in _MATRICES:
                rows[name] = matrix[home[household], destination]
    rows.to_parquet(folder / "joined.parquet")


def _run(folder: Path, **data: Any) -> Watched:
    study = {
        "warehouse": "warehouse",
        "data": {"layout": "wide", "choice": "mode", "codes": {1: "car", 2: "bus"}} | data,
        "aggregate": {"by": ["home", "district"]},
        "utilities": _UTILITIES,
    }
    (folder / "study.yaml").write_text(json.dumps(study))
    return watched_run(folder / "study.yaml", "--engine", "embedded")


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        _write(folder := Path(name), _TOURS, _ZONES, unused=0)
        turns = [
            (_run(folder, path="joined.parquet"), _run(folder, path="tours.parquet", join=_JOINS))
            for _ in range(3)
        ]
        before, ours = (min(run.seconds for run in side) for side in zip(*turns, strict=True))
        detail = f"{ours:.1f} s for the whole `aggregate`, against {before:.1f} s"
        yield Figure("two joins: multiple of joined beforehand", ours / before, detail, at_most=2)

        _write(folder, _TOURS // 10, _MANY_ZONES, unused=6)
        run = _run(folder, path="tours.parquet", join=_JOINS)
        detail = f"4 of 10 matrices, for a million tours, in {run.seconds:.1f} s"
        yield Figure("a skim of 5,000 zones: peak memory, GB", run.memory / 1e9, detail, at_most=2)
