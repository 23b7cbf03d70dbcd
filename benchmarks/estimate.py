"""Time the `estimate` job against a loop that sets up and solves each market with OSQP.

The loop's time is extrapolated from one pass over a sample, and varies twofold between runs. These
ratios therefore only guard against regressions; `waits` times a loop that runs to its end.
"""

import tempfile
from collections.abc import Iterator

from benchmarks.common import TRAINING_MARKETS, Figure, local_spark, seconds, wide_markets
from benchmarks.kernel import SAMPLE, comparison
from glam_spark import Glam
from glam_spark.study.loading import check_study
from glam_spark.workflow.run import run_jobs

PAPER_PASSES = 27


def figures() -> Iterator[Figure]:
    frame, study = wide_markets()
    loop = seconds(comparison().osqp_cold, 3) / SAMPLE * TRAINING_MARKETS * PAPER_PASSES

    def figure(where: str, taken: float, target: float | None) -> Figure:
        detail = f"{taken:.1f} s against {loop:,.0f} s, timed on {SAMPLE:,} markets and scaled"
        return Figure(f"estimate {where}: times faster", loop / taken, detail, target)

    assert Glam(study).fit(frame).summary()["estimate"]["converged"]
    yield figure("in memory", seconds(lambda: Glam(study).fit(frame), 3), 400)

    engine = local_spark()
    with tempfile.TemporaryDirectory() as folder:
        frame.to_parquet(f"{folder}/markets.parquet", row_group_size=len(frame) // 4)
        data = study["data"] | {"path": f"{folder}/markets.parquet"}

        def run() -> None:
            stored = study | {"data": data, "warehouse": tempfile.mkdtemp(dir=folder)}
            assert run_jobs(engine, check_study(stored), ["estimate"])["estimate"]["converged"]

        # A JVM's first job also loads and compiles Spark's and Delta's classes.
        yield figure("on local[2], first job of a new JVM", seconds(run), None)
        yield figure("on local[2], warm JVM", seconds(run, 2), 100)
