"""Time the whole `policy` job against `estimate`, on Spark and the same markets."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import MARKETS, Figure, local_spark, measured_run, seconds, wide_markets
from glam_spark.study.loading import load_study
from glam_spark.workflow.run import run_jobs

ZONES = 62
_TOLL, _FARE = ({"alternative": mode, "column": f"{mode}_cost"} for mode in ("driving", "transit"))
POLICY = {
    "cost_parameter": "cost",
    "responses": {"fuel": _TOLL, "fare": _FARE, "time": _TOLL | {"column": "driving_time"}},
    "value_of_time": ["time_auto", "time_in_vehicle"],
    "compensating_variation": ["driving"],
    "tolls": [15],
    "scenarios": {"toll": {"changes": _TOLL | {"add": 15}, "where": "zone < 5"}},
    "sweeps": {"toll": _TOLL | {"add": [3, 6, 9, 12, 15], "where": "zone < 5"}},
    "discount": _FARE | {"rate": 0.5, "zones": "zone", "max_zones": 10, "budget": [5e4, 2e5, 5e5]},
}


def figures() -> Iterator[Figure]:
    frame, given = wide_markets(instrumented=True, markets=MARKETS)
    with tempfile.TemporaryDirectory() as folder:
        frame = frame.assign(zone=frame["destination"] * ZONES // (frame["destination"].max() + 1))
        assert frame["zone"].nunique() == ZONES
        frame.to_parquet(f"{folder}/markets.parquet", row_group_size=len(frame) // 4)
        given = given | {"data": given["data"] | {"path": "markets.parquet"}, "policy": POLICY}
        path = Path(folder, "study.yaml")
        path.write_text(json.dumps(given | {"warehouse": "warehouse"}))
        yield measured_run("estimate and policy", path, "--only", "estimate,policy")[0]

        engine, study = local_spark(), load_study(path)
        turns = [
            [
                seconds(lambda job=job: run_jobs(engine, study, [job]))
                for job in ("estimate", "policy")
            ]
            for _ in range(4)
        ]
        estimate, policy = map(min, zip(*turns, strict=True))
        detail = f"{policy:.1f} s against {estimate:.1f} s, each from Parquet to Delta"
        yield Figure("policy: multiple of estimate's time", policy / estimate, detail, at_most=1)
