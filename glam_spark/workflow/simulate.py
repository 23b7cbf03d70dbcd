"""The `simulate` command: a folder of trips, the truth behind them, and a study to run on them."""

import logging
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.data.simulation import Region
from glam_spark.engine.base import Engine
from glam_spark.engine.files import Folder
from glam_spark.errors import InputError, counted
from glam_spark.paths import is_uri
from glam_spark.progress import NOTICE

log = logging.getLogger(__name__)

_FIRST_DAY = np.datetime64("2026-01-01")
_MARK = "_SIMULATED"  # a folder with this file is ours to overwrite


def simulate_trips(
    engine: Engine, path: str, trips: int, markets: int, seed: int, days: int = 0
) -> dict[str, Any]:
    """Write `trips/`, `truth/` and `study.yaml` into an empty folder, or one written here before.

    With `days`, the trips are spread over that many days, each in its own folder, and the study has
    a `nightly` section.
    """
    path = path.rstrip("/") if is_uri(path) else str(Path(path).resolve())
    region, folder = Region(markets, seed), Folder(engine.files, path)
    log.info("simulate: %s in %s", counted(trips, "trip"), counted(markets, "market"))
    with engine.reporting_failure(f"cannot write to {path}"):
        held = folder.entries()
        if held and _MARK not in held:
            raise InputError(f"{path} has other files in it; name a new or empty folder")
        folder.touch(_MARK)
        if "study.yaml" in held:
            log.info("simulate: keeping the study.yaml that is there", extra=NOTICE)
        else:
            study = files("glam_spark.data").joinpath("simulated_study.yaml").read_bytes()
            if days:
                study += f"nightly: {{date: day, days: {days}}}\n".encode()
            folder.write("study.yaml", study)
        if days:
            engine.write_parquet(
                f"{path}/trips", partial(_dated, region, trips, days), trips, "day"
            )
        else:
            engine.write_parquet(f"{path}/trips", region.trips, trips, None)
        engine.write_parquet(f"{path}/truth", region.truth, markets, None)
    study_path = f"{path}/study.yaml"
    return {
        "simulated": True,
        "trips": trips,
        "markets": markets,
        "seed": seed,
        "study": study_path,
    }


def _dated(region: Region, trips: int, days: int, first: int, end: int) -> pa.Table:
    """Simulate trips `first` to `end` with their days; all trips fill the days evenly, in order."""
    day = _FIRST_DAY + np.arange(first, end) * days // trips
    return region.trips(first, end).append_column("day", pa.array(day))
