"""Measure what Spark costs beyond its own start, for a small study and for many columns."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.commands import STUDY
from benchmarks.common import Figure, local_spark, seconds
from glam_spark.study.loading import check_study
from glam_spark.workflow.run import run_jobs

ALTERNATIVES, CASES = 100, 20_000
_BARE = """
import sys
from glam_spark.backends.spark.session import start_spark
from glam_spark.study.schema import Spark

spark = start_spark(Spark())
spark.range(1000).write.format("delta").save(sys.argv[1])
assert len(spark.read.format("delta").load(sys.argv[1]).collect()) == 1000
"""


def figures() -> Iterator[Figure]:
    if STUDY.is_file():
        yield _small_study()
    yield _many_columns()


def _small_study() -> Figure:
    """Time `run` on Wellington against a bare script that writes and reads one Delta table.

    The script starts Spark as we do, but it lacks the short cuts that a command takes on small
    local data: delta-rs for small tables, and Java without its optimising compiler.
    """
    with tempfile.TemporaryDirectory() as folder:

        def python(*arguments: object) -> None:
            call = [sys.executable, *map(str, arguments)]
            place = tempfile.mkdtemp(dir=folder)
            subprocess.run(call, cwd=place, env=os.environ, check=True, capture_output=True)

        bare = partial(python, "-c", _BARE, "table")
        run = partial(python, "-m", "glam_spark", "run", STUDY, "--engine", "spark")
        theirs, ours = np.min([(seconds(bare), seconds(run)) for _ in range(3)], axis=0)
    measure = "`run` on Wellington on Spark: multiple of a bare script"
    return Figure(measure, ours / theirs, f"{ours:.1f} s against {theirs:.1f} s", at_most=1.5)


def _many_columns() -> Figure:
    """Time a logit of many alternatives from a `wide` file, against the same from a `long` one."""
    rng, engine = np.random.default_rng(0), local_spark()
    time, cost = rng.uniform(1, 9, (2, CASES, ALTERNATIVES))
    chosen = (-0.5 * time - 0.3 * cost + rng.gumbel(size=time.shape)).argmax(axis=1)
    names = np.array([f"z{j}" for j in range(ALTERNATIVES)])
    parts = (pd.DataFrame(v, columns=names).add_prefix(n) for n, v in (("t", time), ("c", cost)))
    wide = pd.concat(parts, axis=1).assign(id=range(CASES), zone=names[chosen])
    long = pd.DataFrame(
        {"id": np.arange(CASES).repeat(ALTERNATIVES), "zone": np.tile(names, CASES)}
    )
    long = long.assign(t=time.ravel(), c=cost.ravel(), chosen=long.zone == names[chosen][long.id])
    own = {name: {"time": f"t{name}", "cost": f"c{name}"} for name in names.tolist()}
    layouts = {
        "wide": (wide, {"choice": "zone"}, own),
        "long": (
            long,
            {"choice": "chosen", "alternative": "zone"},
            {"*": {"time": "t", "cost": "c"}},
        ),
    }
    with tempfile.TemporaryDirectory() as folder:

        def fit(layout: str) -> None:
            _, data, utilities = layouts[layout]
            data = data | {"path": f"{folder}/{layout}.csv", "layout": layout, "id": "id"}
            study = {
                "data": data,
                "utilities": utilities,
                "warehouse": tempfile.mkdtemp(dir=folder),
            }
            assert run_jobs(engine, check_study(study | {"logit": {}}), ["logit"])["logit"][
                "converged"
            ]

        for layout, (frame, *_) in layouts.items():
            frame.to_csv(f"{folder}/{layout}.csv", index=False, float_format="%.3f")
        fit("long")  # to warm the JVM
        ours, theirs = (seconds(partial(fit, layout)) for layout in layouts)
    measure = f"`wide` with {ALTERNATIVES} alternatives: multiple of `long`"
    return Figure(measure, ours / theirs, f"{ours:.1f} s against {theirs:.1f} s", at_most=1.5)
