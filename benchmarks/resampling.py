"""Time the bootstrap and the tuning grid against a single fit, at the paper's size on Spark."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.common import Figure, local_spark, measured_run, seconds, wide_markets
from glam_spark.study.loading import check_study
from glam_spark.workflow.run import run_jobs

GRID = {"clusters": [1, 2, 3, 4, 5], "neighbours": [1, 2, 3, 4, 5]}


def figures() -> Iterator[Figure]:
    frame, given = wide_markets(instrumented=True)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_parquet(f"{folder}/markets.parquet", row_group_size=len(frame) // 4)

        def study(**more: Any) -> dict[str, Any]:
            return given | {
                "data": given["data"] | {"path": f"{folder}/markets.parquet"},
                "estimate": given["estimate"] | more,
                "warehouse": tempfile.mkdtemp(dir=folder),
            }

        path = Path(folder, "study.yaml")
        path.write_text(json.dumps(study(bootstrap=30, tune=GRID)))
        yield measured_run("tuning and bootstrap", path, "--only", "estimate")[0]

        engine, unstored = local_spark(), []

        def run(**more: Any) -> None:
            summary = run_jobs(engine, check_study(study(**more)), ["estimate"])["estimate"]
            assert summary["converged"]
            assert not any("not converge" in str(warning) for warning in summary["warnings"])
            unstored.append(summary["seconds"])

        single, fitting = seconds(run, 3), min(unstored)
        for what, more, target in (
            ("30 replicates", {"bootstrap": 30}, 10),
            ("a 5 × 5 grid", {"tune": GRID}, 5),
        ):
            taken = seconds(lambda more=more: run(**more))
            detail = f"{taken:.1f} s against {single:.1f} s"
            detail += f"; before the commit, {unstored[-1]:.1f} and {fitting:.1f} s"
            yield Figure(
                f"estimate with {what}: in single fits", taken / single, detail, at_most=target
            )
