"""Time warm fits on one core: a logit against xlogit, and latent classes against lcl-choice."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import yaml

from benchmarks.common import ROOT, STUDIES, Figure
from benchmarks.people import UTILITIES, long_choices

PEERS_PYTHON = ROOT / ".venv-peers" / "bin" / "python"


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        long_choices(100_000, 1).drop(columns="person").to_csv(f"{folder}/rows.csv", index=False)
        simulated = {"path": f"{folder}/rows.csv", "utilities": UTILITIES, "fits": 3}
        yield comparison("logit, 100,000 simulated choices", "xlogit", simulated, 2)
    if not STUDIES.is_dir():
        print(f"skipped: the other comparisons need the reference data in {STUDIES.parent}")
        return
    swissmetro = reference("swissmetro", fits=15, rename={"person": "respondent"})
    yield comparison("logit, Swissmetro", "xlogit", swissmetro, 2)
    electricity = reference("electricity", classes=3, variables=[], rename={"supplier": "alt"})
    yield comparison("a start of 3 classes, electricity", "lcl-choice", electricity, 5)
    for classes in (2, 3):
        canada = reference("canada", classes=classes, variables=["income", "dist"])
        yield comparison(f"a start of {classes} classes, Canada", "lcl-choice", canada, 5)


def reference(name: str, **more: Any) -> dict[str, Any]:
    """Return the specification that `contestant` needs for one of the reference studies."""
    study = yaml.safe_load((STUDIES / f"{name}.yaml").read_text("utf-8"))
    path = str(STUDIES / study["data"]["path"])
    return {"path": path, "utilities": study["utilities"], "fits": 5} | more


def timed(library: str, specification: dict[str, Any], cores: int = 1) -> tuple[float, float]:
    """Return a library's median time for a warm fit, and its best log-likelihood."""
    python = sys.executable if library == "glam_spark" else PEERS_PYTHON
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    done = subprocess.run(
        [python, "-m", "benchmarks.contestant", library, json.dumps(specification)],
        cwd=ROOT,
        preexec_fn=lambda: os.sched_setaffinity(0, chosen),
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def comparison(what: str, peer: str, specification: dict[str, Any], target: float) -> Figure:
    """Time the same warm fit here and in a peer; the figure is the peer's time over ours."""
    ours, our_best = timed("glam_spark", specification | {"warming": specification["fits"]})
    theirs, their_best = timed(peer, specification)
    detail = f"{ours:.3f} s against {theirs:.3f} s; best LL {our_best:.2f} and {their_best:.2f}"
    return Figure(f"{what}: times {peer}", theirs / ours, detail, target)
