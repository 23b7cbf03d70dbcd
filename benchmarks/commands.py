"""Time whole commands on small data, against a process that only imports the usual libraries."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.common import STUDIES, Figure, compile_bytecode, seconds

STUDY = STUDIES / "wellington.yaml"
DATA = STUDY.parents[1] / "data" / "wellington.csv"
IMPORTS = "import pandas, pyarrow.parquet, numba, scipy.optimize, sklearn.cluster"
TURNS = 5


def figures() -> Iterator[Figure]:
    if not STUDY.is_file():
        print("commands: skipped, since the reference data is not in ../shared")
        return
    compile_bytecode()
    with tempfile.TemporaryDirectory() as folder:

        def python(*arguments: object, **environment: str) -> None:
            call = [sys.executable, *map(str, arguments)]
            subprocess.run(
                call, cwd=folder, env=os.environ | environment, check=True, capture_output=True
            )

        def new_folder() -> str:
            return tempfile.mkdtemp(dir=folder)

        command = partial(python, "-m", "glam_spark")
        works = {
            "imports": (partial(python, "-c", IMPORTS), None),
            "`run` on Wellington": (partial(command, "run", STUDY), 2.5),
            "the same with an empty kernel cache": (
                lambda: command("run", STUDY, NUMBA_CACHE_DIR=new_folder()),
                7,
            ),
            "`runs`": (partial(command, "runs", STUDY), 1.5),
            "`export`": (partial(command, "export", STUDY, "tastes", "tastes.csv"), 1.5),
            "`init`": (lambda: command("init", DATA, Path(new_folder(), "study.yaml")), 1.5),
            "`validate`": (partial(command, "validate", STUDY), 1.5),
        }
        command("run", STUDY)  # which fills the usual kernel cache
        turns = [[seconds(work) for work, _ in works.values()] for _ in range(TURNS)]
    imports, *others = map(median, zip(*turns, strict=True))
    for (name, (_, limit)), taken in zip(list(works.items())[1:], others, strict=True):
        detail = f"{taken:.1f} s against {imports:.1f} s"
        yield Figure(f"{name}: multiple of imports", taken / imports, detail, at_most=limit)
