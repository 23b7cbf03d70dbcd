"""Time nested and mixed logit against peers, on two cores, and with a million people."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import STUDIES, Figure, local_spark, measured_run, read_markets, seconds
from benchmarks.peers import comparison, reference, timed
from benchmarks.people import FEW, MANY, TERMS, UTILITIES, long_choices, write_study
from glam_spark.backends.embedded.engine import EmbeddedEngine
from glam_spark.engine.base import Engine
from glam_spark.models.extended_logit.evaluation import Likelihood
from glam_spark.models.extended_logit.sample import pack
from glam_spark.models.extended_logit.structure import Structure
from glam_spark.models.logit.sample import Sampling
from glam_spark.study.loading import load_study

DRAWS = 200
RANDOM = dict.fromkeys(TERMS, "normal")


def figures() -> Iterator[Figure]:
    if STUDIES.is_dir():
        yield from against_peers()
    else:
        print(f"skipped: the comparisons need the reference data in {STUDIES.parent}")
    yield from on_two_cores()
    yield from at_scale()


def against_peers() -> Iterator[Figure]:
    """Compare warm fits on one core with those of Larch, Biogeme and xlogit."""
    nested = reference("swissmetro", logit={"nests": {"existing": ["train", "car"]}}, fits=9)
    nested["rename"] = {"person": "respondent"}
    for method in ("BHHH", "SLSQP"):
        yield comparison(
            f"nested logit, Swissmetro, {method}", "Larch", nested | {"method": method}, 5
        )
    yield comparison("nested logit, Swissmetro", "Biogeme", nested, 5)

    once = {"fits": 1, "warming": 0}  # xlogit compiles nothing, and is slow
    electricity = reference("electricity", rename={"supplier": "alt"}, **once)
    six = dict.fromkeys(electricity["utilities"]["*"], "normal")
    electricity["logit"] = {"random": six, "draws": 600}
    yield comparison("mixed logit, electricity", "xlogit", electricity, 10)
    panel = reference("swissmetro", logit={"random": {"time": "normal"}, "draws": 2000}, **once)
    panel["xlogit"] = {"optim_method": "L-BFGS-B"}  # with which it reaches the maximum
    yield comparison("mixed logit, Swissmetro panel", "xlogit", panel, 10)


def on_two_cores() -> Iterator[Figure]:
    """Measure how much a second core speeds up a mixed logit."""
    with tempfile.TemporaryDirectory() as folder:
        long_choices(5_000, 8).to_csv(f"{folder}/rows.csv", index=False)
        given = {"path": f"{folder}/rows.csv", "utilities": UTILITIES, "fits": 3, "warming": 1}
        given["logit"] = {"random": RANDOM, "draws": 1024}
        one, two = (timed("glam_spark", given, cores)[0] for cores in (1, 2))
    yield Figure(
        "mixed logit: two cores against one", one / two, f"{two:.2f} s against {one:.2f} s", 1.7
    )


def at_scale() -> Iterator[Figure]:
    """Measure, on each engine, a million people's memory and how a pass grows with the people."""
    with tempfile.TemporaryDirectory() as folder:
        logit = {"random": RANDOM, "draws": DRAWS}
        studies = [write_study(Path(folder, str(n)), n, logit=logit) for n in (FEW, MANY)]
        for name, limit, start in (("embedded", 4, EmbeddedEngine), ("spark", 8, local_spark)):
            what = f"mixed logit, a million people, {name}"
            yield replace(measured_run(what, studies[1], "--engine", name)[0], at_most=limit)
            few, many = map(partial(_pass_seconds, start()), studies)
            detail = f"{many:.2f} s against {few:.2f} s"
            yield Figure(f"{what}: multiple of a pass at a tenth", many / few, detail, at_most=11)


def _pass_seconds(engine: Engine, path: Path) -> float:
    """Time one round that gives the likelihood, its gradient and its Hessian."""
    study = load_study(path)
    packed = read_markets(engine, study).packed
    structure = Structure.of(study.logit, packed.design)
    sampling = Sampling(np.ones(len(structure.alternatives)), False, False, seed=0)
    question = partial(Likelihood.of(structure, DRAWS).derivatives, np.full(len(structure), -0.5))
    with packed.cases.map(partial(pack, structure, sampling)).cached() as blocks:
        found = seconds(partial(blocks.total, question), 4)
    packed.release()
    return found
