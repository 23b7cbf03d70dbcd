"""Fit three latent classes to a million people on Spark; measure a pass and the peak memory."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import Figure, local_spark, measured_run, read_markets, seconds
from benchmarks.people import FEW, MANY, TASTES, TERMS, write_study
from glam_spark.engine.rounds import ask, drive, together
from glam_spark.models.logit.evaluation import evaluate
from glam_spark.models.logit.kernel import OBSERVED
from glam_spark.models.logit.sample import Features, Sampling
from glam_spark.study.loading import load_study

STARTS = 32
MODEL = {
    "classes": 3,
    "membership": {"model": "logit", "variables": ["income", "age"]},
    "starts": STARTS,
}


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        studies = {n: write_study(Path(folder, str(n)), n, latent_class=MODEL) for n in (FEW, MANY)}
        memory, summaries = measured_run("a million decision-makers", studies[MANY])
        fit = summaries["latent_class"]
        tastes = np.array([[found[term] for term in TERMS] for found in fit["parameters"]])
        miss = np.abs(tastes[:, None] - TASTES).max(axis=2).min(axis=0).max()
        found = f"; {fit['starts_at_best']} starts at the best, tastes off by {miss:.2f}"
        yield replace(memory, detail=memory.detail + found)

        few, many = (_pass_seconds(study) for study in studies.values())
        for fits in few:
            measure = f"a pass of {fits} at 10× the people: multiple of the time"
            detail = f"{many[fits]:.2f} s against {few[fits]:.2f} s"
            yield Figure(measure, many[fits] / few[fits], detail, at_most=11)


def _pass_seconds(path: Path) -> dict[int, float]:
    """Time a pass that gives the full Hessian, for one start and for all the starts at once."""
    packed = read_markets(local_spark(), load_study(path)).packed
    features, design = Features(np.zeros(2), np.ones(2)), packed.design
    sampling = Sampling(np.ones(len(design.alternatives)), False, True, features)
    entries = np.random.default_rng(0).normal(size=(3, len(design.parameters) + len(features)))
    question = partial(evaluate, entries, OBSERVED, True, None)
    with packed.cases.map(sampling.pack).cached() as people:

        def a_pass(fits: int) -> None:
            drive(people, together(ask(question) for _ in range(fits)))

        found = {fits: seconds(partial(a_pass, fits), 8) for fits in (1, STARTS)}
    packed.release()
    return found
