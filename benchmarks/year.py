"""Compare a warehouse after a year of nights with the same warehouse after a week."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

from benchmarks.common import Figure, seconds
from glam_spark.backends.embedded.engine import EmbeddedEngine
from glam_spark.study.loading import load_study
from glam_spark.warehouse.store import Warehouse
from glam_spark.workflow.nights import run_night
from glam_spark.workflow.simulate import simulate_trips

KEEP, NIGHTS = 7, 365
_LEFT_OUT = dict.fromkeys(("compare", "policy", "report", "assign"))


def figures() -> Iterator[Figure]:
    engine, files = EmbeddedEngine(), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(simulate_trips(engine, folder, 6_000 * NIGHTS, 100, 0, NIGHTS)["study"])
        week, year = Path(folder, "week"), Path(folder, "year")
        for night in range(NIGHTS):
            last = str(date(2026, 1, 1) + timedelta(night))
            nightly = {
                "date": "day",
                "days": 3,
                "until": last,
                "keep": KEEP,
                "max_accuracy_drop": 1,
            }
            study = load_study(path, [f"nightly={json.dumps(nightly)}", f"warehouse={year}"])
            run_night(engine, study.model_copy(update=_LEFT_OUT))
            files.append(sum(file.is_file() for file in year.rglob("*")))
            if night + 1 == KEEP:
                shutil.copytree(year, week)

        def opening(path: Path) -> float:
            def work() -> None:
                warehouse = Warehouse(engine, str(path))
                assert len(warehouse.read("tastes", warehouse.runs[0]).collect())

            return seconds(work, 30)

        early, late = opening(week), opening(year)
    detail = f"{late * 1e3:.0f} ms against {early * 1e3:.0f} ms"
    yield Figure("opening after a year: multiple of a week's", late / early, detail, at_most=1.5)
    first, second = max(files[: NIGHTS // 2]), max(files[NIGHTS // 2 :])
    detail = f"at most {second} against {first}"
    yield Figure("files in its second half: multiple of the first's", second / first, detail)
