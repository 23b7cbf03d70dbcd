"""Fitting a multinomial logit, with its errors and tests."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import cast

import numpy as np
import pyarrow as pa

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Cases
from glam_spark.engine.rounds import R
from glam_spark.errors import InputError, counted
from glam_spark.jobs import estimates
from glam_spark.jobs.choice import ChoiceSummary, fitting
from glam_spark.jobs.choice.fitting import Row, SegmentFit, Task
from glam_spark.jobs.choice.totals import totals_of
from glam_spark.jobs.logit import LogitFitSummary
from glam_spark.jobs.logit.externality import SENSITIVITY, correct
from glam_spark.jobs.markets import Markets
from glam_spark.jobs.outcome import Outcome
from glam_spark.models.likelihood.hypotheses import HypothesisTest, horowitz, likelihood_ratio
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.logit.conditioning import Conditioning
from glam_spark.models.logit.estimator import LogitFit, fit_logit, maximise_logit
from glam_spark.models.logit.evaluation import one_class
from glam_spark.models.logit.kernel import People
from glam_spark.models.logit.model import ChoiceModel
from glam_spark.models.logit.restrictions import independence, without
from glam_spark.models.logit.scores import outer_products
from glam_spark.study.choice_sections import Logit, Restriction
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

_FEW_CLUSTERS = 30
_SCHEMAS = {
    "logit_fits": pa.schema(fitting.FIT_COLUMNS),
    "logit_parameters": pa.schema(
        [("segment", pa.string()), *estimates.ESTIMATE_COLUMNS, ("clustered_error", pa.float64())]
    ),
    "logit_tests": estimates.TESTS,
}


def logit(markets: Markets, study: Study, new: Markets | None = None) -> Outcome[ChoiceSummary]:
    """Fit the study's logit, and predict the markets and any new ones."""
    task, markets = Task.of("logit", markets, study)
    summary, fitted, predictions = fitting.fit_job(task, _fit, markets, new)
    tests, external = [], _settings(task).externality
    schemas = _SCHEMAS | ({"logit_sensitivity": SENSITIVITY} if external else {})
    if len(fitted) > 1 and not external and not summary["failed_segments"]:
        tests = summary["tests"] = _against_pooled(task, markets.packed.cases, summary)
    tables = fitting.small_tables(
        schemas, fitted, logit_fits=fitting.failure_rows(summary), logit_tests=tests
    )
    return Outcome(summary, tables | {"logit_predictions": predictions})


def _settings(task: Task) -> Logit:
    assert task.study.logit
    return task.study.logit


@contextmanager
def _people(task: Task, sample: Blocks[Cases]) -> Iterator[Blocks[People]]:
    with sample.map(task.sampling(mixed=False).pack).cached() as people:
        yield people


def _conditioned(task: Task, sample: Blocks[Cases], fit: Callable[[Conditioning], R]) -> R:
    """Parameters that a test fixes must keep their meaning, as must those of an externality."""
    settings, box = _settings(task), task.box
    kept = [name for test in settings.tests.values() for name in test.fixed]
    is_kept = np.isin(task.design.parameters, kept) | bool(settings.externality)
    bounded = Box(np.where(is_kept, np.fmax(box.lower, -1e300), box.lower), box.upper)
    return fitting.conditioned(fit, bounded, task.sampling(mixed=False), sample)


def _fit(task: Task, cases: Blocks[Cases]) -> SegmentFit:
    sample = fitting.estimation_sample(cases, _settings(task).by)
    return _conditioned(task, sample, partial(_fit_on, task, cases, sample))


def _fit_on(
    task: Task, cases: Blocks[Cases], sample: Blocks[Cases], conditioning: Conditioning
) -> SegmentFit:
    settings, names, data = _settings(task), task.design.parameters, task.study.data
    sampling, sample = task.sampling(mixed=False), conditioning.applied(sample)
    correction = None
    if settings.externality:
        correction = correct(sample, task.design, settings.externality, partial(_plain_fit, task))
        sample = correction.sample
    with _people(task, sample) as people:
        fit = task.drive(people, fit_logit(task.box, names, settings.max_passes))
        tests = correction.tests if correction else _against_null(fit)
        for name, restriction in settings.tests.items():
            tests += [
                estimates.test_row("logit", name, test)
                for test in _restricted(task, fit, restriction, sample, people)
            ]
    clustered = bool(data.panel or task.study.aggregate or not data.choice)
    clusters = fit.baseline.people if clustered else 0
    outer = sample.total(partial(outer_products, sampling, fit.tastes, clusters > 1))
    found = conditioning.restored(fit.estimates(outer))
    rows = estimates.estimate_rows(found, estimates.taste_labels(names, fit.tastes, fit.box))
    rows += estimates.value_of_time_rows(found, names, 0, settings.value_of_time)
    model = ChoiceModel(names, one_class(found.values), sampling.features, found.sound(len(names)))
    measures = {
        "cases": fit.baseline.cases,
        "decision_makers": fit.baseline.people,
        **fit.goodness.measures(),
        "converged": fit.optimiser.converged,
        "passes": fit.optimiser.passes,
        **fitting.holdout_scores(task, model, sampling, cases),
    }
    totals, wrong_totals = totals_of(model, task.by_choice, task.design.alternatives, cases)
    warnings = estimates.status_warnings(rows) + wrong_totals
    if 0 < clusters < _FEW_CLUSTERS:
        warnings.append(
            JobWarning(
                "few_clusters",
                f"{counted(clusters, 'cluster')}: too few for clustered errors to be relied on",
            )
        )
    if not fit.optimiser.converged:
        warnings.append(
            JobWarning(
                "not_converged",
                f"not converged in {fit.optimiser.passes} passes; raise logit.max_passes",
            )
        )
    errors = {kind: estimates.column(rows, "taste", f"{kind}_error") for kind in found.covariances}
    summary = cast(LogitFitSummary, measures | totals)
    summary["parameters"] = estimates.column(rows, "taste", "estimate")
    summary["clustered_errors"] = errors.get("clustered")
    summary["standard_errors"], summary["robust_errors"] = errors["standard"], errors["robust"]
    summary["value_of_time"] = estimates.values_of_time(rows)
    summary["tests"], summary["warnings"] = tests, warnings
    fits = [measures | {"model": model.to_json()}]
    tables = dict(zip(_SCHEMAS, (fits, rows, tests), strict=True))
    if correction:
        summary["externality"] = correction.summary
        summary["warnings"] += correction.warnings
        tables["logit_sensitivity"] = correction.summary["sensitivity"]
    return SegmentFit(model, sampling, summary, tables)


def _plain_fit(task: Task, sample: Blocks[Cases]) -> LogitFit:
    with _people(task, sample) as people:
        return task.drive(
            people, fit_logit(task.box, task.design.parameters, _settings(task).max_passes)
        )


def _against_null(fit: LogitFit) -> list[Row]:
    """Equal shares are a special case of the model unless its bounds leave them out."""
    if not fit.box.free.any() or fit.box.clip(0 * fit.tastes).any():
        return []
    null = fit.baseline.goodness(fit.baseline.null_log_likelihood, 0)
    return [estimates.test_row("logit", "equal shares", likelihood_ratio(null, fit.goodness))]


def _restricted(
    task: Task, fit: LogitFit, given: Restriction, sample: Blocks[Cases], people: Blocks[People]
) -> list[HypothesisTest]:
    """A test that cannot be made says why, and leaves the fit standing."""
    names, limit = task.design.parameters, _settings(task).max_passes
    try:
        if given.fixed:
            box = fitting.fixing(fit.box, task.design, given.fixed)
            if box.free.sum() == fit.box.free.sum():
                raise InputError("the bounds fix those parameters already")
            other = task.drive(people, maximise_logit(fit.baseline, box, limit))
            if not other.optimiser.converged:
                raise InputError("the restricted model did not converge")
            return [
                likelihood_ratio(other.goodness, fit.goodness),
                horowitz(fit.goodness, other.goodness, ("the full model", "the restriction")),
            ]
        fewer = sample.flat_map(partial(without, np.isin(task.design.alternatives, given.without)))
        if not fewer.sum(len):
            raise InputError("no case has a choice among the other alternatives")
        with _people(task, fewer) as remaining:
            return [task.drive(remaining, independence(fit, names, limit))]
    except InputError as error:
        test = "likelihood_ratio" if given.fixed else "hausman"
        return [HypothesisTest(test, None, None, None, f"not made: {error}")]


def _against_pooled(task: Task, cases: Blocks[Cases], summary: ChoiceSummary) -> list[Row]:
    """Whether the segments' tastes differ, as in Bhat's Table 6."""
    if not task.box.free.any():
        return []
    sample = fitting.estimation_sample(cases, None)
    pooled = _conditioned(task, sample, lambda way: _plain_fit(task, way.applied(sample))).goodness
    split = fitting.goodness_of(summary)
    tests = likelihood_ratio(pooled, split), horowitz(split, pooled, ("segments", "pooled"))
    return [estimates.test_row("segments", "pooled", test) for test in tests]
