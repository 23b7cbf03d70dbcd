"""Time a night with one new day in thirty, against runs that read all thirty."""

import tempfile
from collections.abc import Iterator
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from statistics import mean

from benchmarks.common import MARKETS, TRIPS, Figure, local_spark, seconds
from glam_spark.backends.embedded.engine import EmbeddedEngine
from glam_spark.study.loading import load_study
from glam_spark.workflow.nights import run_night
from glam_spark.workflow.run import run_jobs
from glam_spark.workflow.simulate import simulate_trips

DAYS, JOBS = 30, ["aggregate", "estimate", "assign"]
NIGHTS = 5  # a whole cycle, of which one night also adds up a span of five days
_LEFT_OUT = dict.fromkeys(("compare", "policy", "report"))


def figures() -> Iterator[Figure]:
    """Spread the paper's trips over thirty days, in its markets and then in a thirtieth of them."""
    engine = local_spark()

    def night(path: Path, later: int, new_days: int) -> None:
        last = date(2026, 1, DAYS) + timedelta(later)
        study = load_study(path, [f"nightly={{date: day, days: {DAYS}, until: {last}}}"])
        done = run_night(engine, study.model_copy(update=_LEFT_OUT))
        assert done["nightly"]["status"] == "published"
        assert done["aggregate"]["aggregated_days"] == new_days

    def plain(path: Path) -> None:
        window = load_study(path, [f"data.path={path.parent}/trips/day=2026-01-{{[0-2]?,30}}"])
        run_jobs(engine, window.model_copy(update=_LEFT_OUT), JOBS)

    def simulated(folder: str, trips: int, markets: int) -> Path:
        days = DAYS + NIGHTS
        made = simulate_trips(EmbeddedEngine(), folder, trips * days // DAYS, markets, 0, days)
        return Path(made["study"])

    def timed(markets: int) -> tuple[float, float, float]:
        """Time the mean night, the first night, and the mean of a run before and one after."""
        with tempfile.TemporaryDirectory() as folder:
            path = simulated(folder, TRIPS, markets)
            first, before = seconds(partial(night, path, 0, DAYS)), seconds(partial(plain, path))
            nights = [seconds(partial(night, path, later, 1)) for later in range(1, NIGHTS + 1)]
            return mean(nights), first, mean([before, seconds(partial(plain, path))])

    with tempfile.TemporaryDirectory() as folder:  # to warm the JVM
        small = simulated(folder, 500_000, 2_000)
        night(small, 0, DAYS)
        night(small, 1, 1)
    for markets in (MARKETS, MARKETS // DAYS):
        ours, *others = timed(markets)
        limits = {"the first night": 1 / 3, "`run`": 0.5}
        for (what, limit), theirs in zip(limits.items(), others, strict=True):
            measure = f"a night, {markets:,} markets: share of {what}"
            detail = f"{ours:.1f} s against {theirs:.1f} s"
            yield Figure(measure, ours / theirs, detail, at_most=limit)
