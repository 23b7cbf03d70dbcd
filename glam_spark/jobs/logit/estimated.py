"""The result that a plain or an extended logit hands to the job, and the steps they share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Cases
from glam_spark.errors import InputError
from glam_spark.jobs.choice.fitting import Row, Task
from glam_spark.jobs.choice.predictions import Model
from glam_spark.jobs.estimates import test_row
from glam_spark.models.likelihood.hypotheses import (
    Goodness,
    HypothesisTest,
    horowitz,
    likelihood_ratio,
)
from glam_spark.models.likelihood.newton import Optimiser
from glam_spark.models.logit.estimator import LogitFit
from glam_spark.models.logit.kernel import People
from glam_spark.models.logit.sample import Sampling
from glam_spark.study.choice_sections import Logit, Restriction
from glam_spark.summaries import JobWarning


@dataclass(frozen=True)
class Estimated:
    """A fitted model, with a row for each estimate and for each test."""

    model: Model
    goodness: Goodness
    optimiser: Optimiser
    rows: list[Row]
    tests: list[Row]
    summary: dict[str, Any] = field(default_factory=dict)  # the keys that only this kind has
    warnings: list[JobWarning] = field(default_factory=list)


def settings_of(task: Task) -> Logit:
    assert task.study.logit
    return task.study.logit


def sampling_of(task: Task) -> Sampling:
    """Say how cases enter the likelihood. Random tastes need a seeded draw for each person."""
    seed = task.study.seed if settings_of(task).random else None
    return replace(task.sampling(mixed=False), seed=seed)


def clusters_of(task: Task, plain: LogitFit) -> int:
    """Count the panels or markets that errors are clustered by; none if each is a single choice."""
    data = task.study.data
    return plain.baseline.people if data.panel or task.study.aggregate or not data.choice else 0


@contextmanager
def people_of(task: Task, sample: Blocks[Cases]) -> Iterator[Blocks[People]]:
    """Pack a sample for the plain logit's kernel, and cache it for the length of a `with`."""
    with sample.map(task.sampling(mixed=False).pack).cached() as people:
        yield people


def restriction_tests(task: Task, make: Callable[[Restriction], list[HypothesisTest]]) -> list[Row]:
    """Run each test in `logit.tests`; one that cannot be made gets a note, and the job goes on."""
    rows = []
    for name, given in settings_of(task).tests.items():
        try:
            tests = make(given)
        except InputError as error:
            kind = "likelihood_ratio" if given.fixed else "hausman"
            tests = [HypothesisTest(kind, None, None, None, f"not made: {error}")]
        rows += [test_row("logit", name, test) for test in tests]
    return rows


def against_restriction(
    full: Goodness, restricted: Goodness, converged: bool
) -> list[HypothesisTest]:
    """Test a fit against one with more parameters fixed, by likelihood ratio and Horowitz's test.

    `converged` says whether the restricted fit did; if it did not, the tests are refused.
    """
    if restricted.free_parameters == full.free_parameters:
        raise InputError("the bounds fix those parameters already")
    if not converged:
        raise InputError("the restricted model did not converge")
    names = "the full model", "the restriction"
    return [likelihood_ratio(restricted, full), horowitz(full, restricted, names)]
