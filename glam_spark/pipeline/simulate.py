"""The `simulate` job: a folder of trips, the truth behind them, and a study to run on them."""

import logging
from collections.abc import Callable, Iterable, Iterator
from datetime import date
from importlib.resources import files
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from glam_spark.credentials import refuse_credentials
from glam_spark.data.simulation import Region
from glam_spark.engine.hadoop import blaming, locate
from glam_spark.errors import InputError, counted

log = logging.getLogger(__name__)
_CHUNK = 100_000  # rows made at a time
_FILE = 4_000_000  # about the most rows in a file
_FIRST_DAY = date(2026, 1, 1)
_MARK = "_SIMULATED"  # a folder with this file is ours to overwrite


def simulate_trips(
    spark: SparkSession, folder: str, trips: int, markets: int, seed: int, days: int = 0
) -> dict[str, Any]:
    """Write `trips/`, `truth/` and `study.yaml` into a folder that is new or was made here.

    With `days`, the trips are in a folder for each of that many, and the study has `nightly`.
    """
    refuse_credentials(folder)
    folder = folder.rstrip("/") if ":/" in folder[2:] else str(Path(folder).resolve())
    region = Region(markets, seed)
    log.info("simulate: %s in %s", counted(trips, "trip"), counted(markets, "market"))
    with blaming(f"cannot write to {folder}"):
        system, root = locate(spark, folder)
        mark, study = (locate(spark, f"{folder}/{name}")[1] for name in (_MARK, "study.yaml"))
        if system.exists(root) and len(system.listStatus(root)) and not system.exists(mark):
            raise InputError(f"{folder} has other files in it; name a new or empty folder")
        system.create(mark).close()
        if system.exists(study):
            log.info("simulate: keeping the study.yaml that is there")
        else:
            stream = system.create(study)
            stream.write(files("glam_spark.data").joinpath("simulated_study.yaml").read_bytes())
            stream.write(f"nightly: {{date: day, days: {days}}}\n".encode() * bool(days))
            stream.close()
        made = _frame(spark, region.trips, trips)
        if days:
            number = (F.col("trip") * days / trips).cast("int")
            made = made.withColumn("day", F.date_add(F.lit(_FIRST_DAY), number))
        made.write.parquet(f"{folder}/trips", "overwrite", ["day"] * bool(days))
        _frame(spark, region.truth, markets).write.parquet(f"{folder}/truth", "overwrite")
    return {
        "simulated": True,
        "trips": trips,
        "markets": markets,
        "seed": seed,
        "study": f"{folder}/study.yaml",
    }


def _frame(spark: SparkSession, make: Callable[[int, int], pa.Table], rows: int) -> DataFrame:
    def generate(starts: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in starts:
            for first in batch[0].to_pylist():
                yield from make(first, min(first + _CHUNK, rows)).to_batches()

    partitions = max(
        min(spark.sparkContext.defaultParallelism, -(-rows // _CHUNK)), -(-rows // _FILE)
    )
    frame = spark.range(0, rows, _CHUNK, partitions)
    return frame.mapInArrow(generate, from_arrow_schema(make(0, 1).schema))
