"""A night with one new day in thirty, against runs that read them all."""

import tempfile
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

from benchmarks.common import MARKETS, TRIPS, Figure, seconds
from glam_spark.engine.session import start_spark
from glam_spark.pipeline.nightly import nightly
from glam_spark.pipeline.run import run_jobs
from glam_spark.pipeline.simulate import simulate_trips
from glam_spark.study.loading import load_study
from glam_spark.study.schema import Spark

DAYS, JOBS = 30, ["aggregate", "estimate", "assign"]


def figures() -> Iterator[Figure]:
    spark = start_spark(Spark(master="local[2]"))

    def night(path: Path, later: int, new_days: int) -> None:
        last = date(2026, 1, DAYS) + timedelta(later)
        study = load_study(path, [f"nightly={{date: day, days: {DAYS}, until: {last}}}"])
        done = nightly(spark, study.model_copy(update={"policy": None}))
        assert done["nightly"]["status"] == "published"
        assert done["aggregate"]["aggregated_days"] == new_days

    def plain(path: Path) -> None:
        window = load_study(path, ['data.where=day <= "2026-01-30"'])
        run_jobs(spark, window.model_copy(update={"policy": None}), JOBS)

    with tempfile.TemporaryDirectory() as folder:
        for name, trips, markets in (("warm-up", 500_000, 2_000), ("full", TRIPS, MARKETS)):
            days = DAYS + 2
            made = simulate_trips(spark, f"{folder}/{name}", trips * days // DAYS, markets, 0, days)
            path = Path(made["study"])
            first = seconds(lambda path=path: night(path, 0, DAYS))
            ours = min(seconds(lambda path=path, n=n: night(path, n, 1)) for n in (1, 2))
        for what, theirs, target in (
            ("the first night", first, 1 / 3),
            ("`run`, which stores no days", seconds(lambda: plain(path)), None),
        ):
            detail = f"{ours:.0f} s against {theirs:.0f} s"
            yield Figure(f"a night: share of {what}", ours / theirs, detail, at_most=target)
