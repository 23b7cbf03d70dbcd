"""A million decision-makers in three classes on Spark: the cost of a pass, and memory."""

import json
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import Figure, local_spark, measured_run, seconds
from benchmarks.people import TASTES, TERMS, UTILITIES, long_choices
from glam_spark.data.dataset import prepare
from glam_spark.data.files import open_source
from glam_spark.engine.rounds import ask, drive, together
from glam_spark.jobs.markets import from_source
from glam_spark.models.logit.evaluation import evaluate
from glam_spark.models.logit.kernel import OBSERVED
from glam_spark.models.logit.sample import Features, Sampling
from glam_spark.study.loading import load_study

FEW, MANY, STARTS = 100_000, 1_000_000, 32


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        studies = {people: _study(Path(folder, str(people)), people) for people in (FEW, MANY)}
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


def _study(folder: Path, people: int) -> Path:
    folder.mkdir()
    long_choices(people, 1).to_parquet(folder / "rows.parquet", row_group_size=people)
    data = {"path": "rows.parquet", "layout": "long", "id": "case", "alternative": "alt"}
    membership = {"model": "logit", "variables": ["income", "age"]}
    study = {
        "warehouse": "warehouse",
        "data": data | {"choice": "choice"},
        "utilities": UTILITIES,
        "latent_class": {"classes": 3, "membership": membership, "starts": STARTS},
    }
    (folder / "study.yaml").write_text(json.dumps(study))
    return folder / "study.yaml"


def _pass_seconds(path: Path) -> dict[int, float]:
    """One round that gives the full Hessian, for one start and for all of them."""
    study, engine = load_study(path), local_spark()
    source = open_source(engine, study.data.path, None, "data.path", study.files).table
    packed = from_source(prepare(source, "the data", study), study).packed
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
