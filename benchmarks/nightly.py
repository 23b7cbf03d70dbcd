"""A night with one new day in thirty, against runs that read them all."""

import tempfile
from collections.abc import Iterator
from datetime import date, timedelta
from functools import partial
from pathlib import Path

from benchmarks.common import MARKETS, TRIPS, Figure, local_spark, seconds
from glam_spark.study.loading import load_study
from glam_spark.workflow.nights import run_night
from glam_spark.workflow.run import run_jobs
from glam_spark.workflow.simulate import simulate_trips

DAYS, JOBS = 30, ["aggregate", "estimate", "assign"]
_LEFT_OUT = dict.fromkeys(("compare", "policy", "report"))


def figures() -> Iterator[Figure]:
    """The paper's trips over thirty days: as many a market as in its one day, and then few."""
    engine = local_spark()

    def night(path: Path, later: int, new_days: int) -> None:
        last = date(2026, 1, DAYS) + timedelta(later)
        study = load_study(path, [f"nightly={{date: day, days: {DAYS}, until: {last}}}"])
        done = run_night(engine, study.model_copy(update=_LEFT_OUT))
        assert done["nightly"]["status"] == "published"
        assert done["aggregate"]["aggregated_days"] == new_days

    def plain(path: Path) -> None:
        window = load_study(path, ['data.where=day <= "2026-01-30"'])
        run_jobs(engine, window.model_copy(update=_LEFT_OUT), JOBS)

    def timed(trips: int, markets: int) -> tuple[float, float, float]:
        with tempfile.TemporaryDirectory() as folder:
            made = simulate_trips(engine, folder, trips * (DAYS + 2) // DAYS, markets, 0, DAYS + 2)
            path = Path(made["study"])
            first = seconds(partial(night, path, 0, DAYS))
            ours = min(seconds(partial(night, path, later, 1)) for later in (1, 2))
            return ours, first, seconds(partial(plain, path))

    timed(500_000, 2_000)  # to warm the JVM
    for markets in (MARKETS // DAYS, MARKETS):
        ours, *others = timed(TRIPS, markets)
        limits = {"the first night": 1 / 3, "`run`": 0.5}
        for (what, limit), theirs in zip(limits.items(), others, strict=True):
            measure = f"a night, {markets:,} markets: share of {what}"
            detail = f"{ours:.1f} s against {theirs:.1f} s"
            yield Figure(measure, ours / theirs, detail, at_most=limit)
