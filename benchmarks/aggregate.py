"""Time `aggregate` on Spark against a bare groupBy, and measure a whole run's memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import (
    MARKETS,
    TRIPS,
    Figure,
    local_spark,
    measured_run,
    seconds,
    simulated_trips,
)
from glam_spark.data.simulation import ATTRIBUTES, PLACE
from glam_spark.study.loading import load_study
from glam_spark.workflow.run import run_jobs


def figures() -> Iterator[Figure]:
    engine = local_spark()
    with tempfile.TemporaryDirectory() as folder:

        def bare(study: Path) -> None:
            trips = engine.spark.read.parquet(str(study.with_name("trips")))
            means = dict.fromkeys((*ATTRIBUTES, *PLACE, "distance"), "avg")
            del means["surge"]  # the study does not use it
            grouped = trips.groupBy("origin", "destination", "segment", "mode").agg(
                {"*": "count", **means}
            )
            grouped.write.format("noop").mode("append").save()

        def job(study: Path) -> None:
            run_jobs(engine, load_study(study), ["aggregate"])

        small = simulated_trips(f"{folder}/small", 500_000, 5_000)
        full = simulated_trips(f"{folder}/full", TRIPS, MARKETS)
        bare(small)  # so that neither side pays for warming the JVM
        job(small)
        turns = [(seconds(lambda: bare(full)), seconds(lambda: job(full))) for _ in range(2)]
        theirs, ours = map(min, zip(*turns, strict=True))
        detail = f"{ours:.1f} s with checks, fills and the commit, against {theirs:.1f} s"
        yield Figure(
            "aggregate: multiple of a bare groupBy's time", ours / theirs, detail, at_most=1.3
        )
        yield measured_run("trips to assignment", full, "--only", "aggregate,estimate,assign")[0]
