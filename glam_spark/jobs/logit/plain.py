"""The multinomial logit's errors and tests."""

from functools import partial

import numpy as np

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Cases
from glam_spark.errors import InputError
from glam_spark.jobs import estimates
from glam_spark.jobs.choice.fitting import Row, Task
from glam_spark.jobs.logit.estimated import (
    Estimated,
    against_restriction,
    clusters_of,
    people_of,
    restriction_tests,
    settings_of,
)
from glam_spark.models.likelihood.hypotheses import HypothesisTest, likelihood_ratio
from glam_spark.models.logit.conditioning import Conditioning
from glam_spark.models.logit.estimator import LogitFit, fit_logit, maximise_logit
from glam_spark.models.logit.evaluation import one_class
from glam_spark.models.logit.kernel import People
from glam_spark.models.logit.model import ChoiceModel
from glam_spark.models.logit.restrictions import independence, without
from glam_spark.models.logit.scores import outer_products
from glam_spark.study.choice_sections import Restriction


def fit_plain(task: Task, sample: Blocks[Cases]) -> LogitFit:
    with people_of(task, sample) as people:
        limit = settings_of(task).max_passes
        return task.drive(people, fit_logit(task.box, task.design.parameters, limit))


def plain_estimates(
    task: Task,
    fit: LogitFit,
    sample: Blocks[Cases],
    people: Blocks[People],
    conditioning: Conditioning,
) -> Estimated:
    """Find the errors and tests of a plain logit's fit.

    `sample` has the conditioned cases that it was fitted on, and `people` the same cases packed.
    """
    settings = settings_of(task)
    names = task.design.parameters
    sampling = task.sampling(mixed=False)
    tests = [] if settings.externality else _against_null(fit)
    tests += restriction_tests(task, partial(_restricted, task, fit, sample, people))
    outer = sample.total(partial(outer_products, sampling, fit.tastes, clusters_of(task, fit) > 1))
    found = conditioning.restored(fit.estimates(outer))
    rows = estimates.estimate_rows(found, estimates.taste_labels(names, fit.tastes, fit.box))
    rows = task.marked(rows + estimates.value_of_time_rows(found, names, 0, settings.value_of_time))
    model = ChoiceModel(names, one_class(found.values), sampling.features, found.sound(len(names)))
    warnings = estimates.status_warnings(rows)
    return Estimated(model, fit.goodness, fit.optimiser, rows, tests, warnings=warnings)


def _against_null(fit: LogitFit) -> list[Row]:
    """Test the fit against equal shares, unless no taste is free or the bounds rule out zero."""
    if not fit.box.free.any() or fit.box.clip(np.zeros_like(fit.tastes)).any():
        return []
    null = fit.baseline.goodness(fit.baseline.null_log_likelihood, 0)
    return [estimates.test_row("logit", "equal shares", likelihood_ratio(null, fit.goodness))]


def _restricted(
    task: Task, fit: LogitFit, sample: Blocks[Cases], people: Blocks[People], given: Restriction
) -> list[HypothesisTest]:
    names, limit = task.design.parameters, settings_of(task).max_passes
    if given.fixed:
        box = fit.box.fixing_by_name(names, given.fixed)
        other = task.drive(people, maximise_logit(fit.baseline, box, limit))
        return against_restriction(fit.goodness, other.goodness, other.optimiser.converged)
    fewer = sample.flat_map(partial(without, np.isin(task.design.alternatives, given.without)))
    if not fewer.sum(len):
        raise InputError("no case has a choice among the other alternatives")
    with people_of(task, fewer) as remaining:
        return [task.drive(remaining, independence(fit, names, limit))]
