"""Fitting a logit of any kind, for all the cases or for each segment."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import pyarrow as pa

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Cases
from glam_spark.engine.rounds import R, both
from glam_spark.errors import counted
from glam_spark.jobs import estimates
from glam_spark.jobs.choice import ChoiceSummary, fitting
from glam_spark.jobs.choice.fitting import Row, SegmentFit, Task
from glam_spark.jobs.choice.totals import totals_of
from glam_spark.jobs.logit import LogitFitSummary
from glam_spark.jobs.logit.distributions import conditional_tastes
from glam_spark.jobs.logit.estimated import (
    Estimated,
    clusters_of,
    people_of,
    sampling_of,
    settings_of,
)
from glam_spark.jobs.logit.extended import checked_task, extended_estimates, fit_only
from glam_spark.jobs.logit.externality import SENSITIVITY, correct
from glam_spark.jobs.logit.plain import fit_plain, plain_estimates
from glam_spark.jobs.markets import Markets
from glam_spark.jobs.outcome import Outcome
from glam_spark.models.extended_logit import kernel
from glam_spark.models.likelihood.hypotheses import Goodness, horowitz, likelihood_ratio
from glam_spark.models.logit.conditioning import Conditioning
from glam_spark.models.logit.constants import constants_likelihood
from glam_spark.models.logit.estimator import fit_logit
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

_FEW_CLUSTERS = 30
_PARAMETERS = [
    ("segment", pa.string()),
    *estimates.ESTIMATE_COLUMNS,
    ("clustered_error", pa.float64()),
]


def logit(markets: Markets, study: Study, new: Markets | None = None) -> Outcome[ChoiceSummary]:
    """Fit the study's logit, and predict the markets and any new ones."""
    task, markets = logit_task(markets, study)
    settings = settings_of(task)
    if settings.is_extended:
        markets.engine.will_run(kernel)
    summary, fitted, predictions = fitting.fit_job(task, _fit, markets, new)
    tests = []
    if len(fitted) > 1 and not settings.externality and not summary["failed_segments"]:
        tests = summary["tests"] = _against_pooled(task, markets.packed.cases, summary)
    tables = fitting.small_tables(
        _schemas(task), fitted, logit_fits=fitting.failure_rows(summary), logit_tests=tests
    )
    if settings.random:
        tables["logit_tastes"] = conditional_tastes(markets, settings.by, fitted)
    return Outcome(summary, tables | {"logit_predictions": predictions})


def logit_task(markets: Markets, study: Study) -> tuple[Task, Markets]:
    """Make the logit's task and markets, checking any nests, scales and random tastes."""
    task, markets = Task.of("logit", markets, study)
    return checked_task(task, markets) if settings_of(task).is_extended else task, markets


def _schemas(task: Task) -> dict[str, pa.Schema]:
    settings = settings_of(task)
    simulated = [("simulation_error", pa.float64())] if settings.random else []
    schemas = {
        "logit_fits": pa.schema([*fitting.FIT_COLUMNS, *fitting.CONSTANTS_COLUMNS]),
        "logit_parameters": pa.schema([*_PARAMETERS, *simulated]),
        "logit_tests": estimates.TESTS,
    }
    return schemas | ({"logit_sensitivity": SENSITIVITY} if settings.externality else {})


def _conditioned(task: Task, sample: Blocks[Cases], fit: Callable[[Conditioning], R]) -> R:
    """Fit with any conditioning, but leave alone the parameters that a test fixes.

    With an externality, every parameter is left alone.
    """
    settings = settings_of(task)
    tested = [name for test in settings.tests.values() for name in test.fixed]
    names = task.design.parameters
    is_kept = np.isin(names, names if settings.externality else tested)
    return fitting.conditioned(fit, task.box, is_kept, task.sampling(mixed=False), sample)


def _fit(task: Task, cases: Blocks[Cases]) -> SegmentFit:
    sample = fitting.estimation_sample(cases, settings_of(task).by)
    return _conditioned(task, sample, partial(_fit_on, task, cases, sample))


def _fit_on(
    task: Task, cases: Blocks[Cases], sample: Blocks[Cases], conditioning: Conditioning
) -> SegmentFit:
    settings, sample, correction = settings_of(task), conditioning.applied(sample), None
    if settings.externality:
        correction = correct(sample, task.design, settings.externality, partial(fit_plain, task))
        sample = correction.sample
    with people_of(task, sample) as people:
        steps = fit_logit(task.box, task.design.parameters, settings.max_passes)
        plain, constants = task.drive(people, both(steps, constants_likelihood()))
        if not settings.is_extended:
            found = plain_estimates(task, plain, sample, people, conditioning)
    if settings.is_extended:
        found = extended_estimates(task, plain, sample, conditioning)
    measures = {
        "cases": plain.baseline.cases,
        "decision_makers": plain.baseline.people,
        **found.goodness.measures(),
        **fitting.against_constants(found.goodness.log_likelihood, constants),
        "converged": found.optimiser.converged,
        "passes": found.optimiser.passes,
        **fitting.holdout_scores(task, found.model, sampling_of(task), cases),
    }
    totals, wrong_totals = totals_of(found.model, task.by_choice, task.design.alternatives, cases)
    warnings = found.warnings + wrong_totals + _warnings(found, clusters_of(task, plain))
    tables = {
        "logit_fits": [measures | {"model": found.model.to_json()}],
        "logit_parameters": found.rows,
    }
    if correction:
        own = {"externality": correction.summary}
        found = replace(found, tests=correction.tests + found.tests, summary=own)
        warnings += correction.warnings
        tables["logit_sensitivity"] = correction.summary["sensitivity"]
    summary = measures | totals | _estimates(found) | {"warnings": warnings}
    tables["logit_tests"] = found.tests
    return SegmentFit(found.model, sampling_of(task), cast(LogitFitSummary, summary), tables)


def _estimates(found: Estimated) -> Row:
    """Make the summary's keys for the estimates and the tests."""
    rows = found.rows
    is_clustered = "clustered_error" in rows[0]
    return {
        "parameters": estimates.column(rows, "taste", "estimate"),
        **found.summary,
        "clustered_errors": estimates.errors_of(rows, "clustered") if is_clustered else None,
        "standard_errors": estimates.errors_of(rows, "standard"),
        "robust_errors": estimates.errors_of(rows, "robust"),
        "value_of_time": estimates.values_of_time(rows),
        "tests": found.tests,
    }


def _warnings(found: Estimated, clusters: int) -> list[JobWarning]:
    warnings = []
    if 0 < clusters < _FEW_CLUSTERS:
        text = (
            f"{counted(clusters, 'cluster')}: too few for clustered errors to be relied on; "
            "compare them with the robust errors, and go by the larger"
        )
        warnings.append(JobWarning("few_clusters", text))
    if not found.optimiser.converged:
        text = f"not converged in {found.optimiser.passes} passes; raise logit.max_passes"
        warnings.append(JobWarning("not_converged", text))
    return warnings


def _against_pooled(task: Task, cases: Blocks[Cases], summary: ChoiceSummary) -> list[Row]:
    """Test whether the segments' tastes differ, as in Bhat's Table 6."""
    if not task.box.free.any():
        return []
    sample = fitting.estimation_sample(cases, None)

    def fit(conditioning: Conditioning) -> Goodness:
        conditioned = conditioning.applied(sample)
        plain = fit_plain(task, conditioned)
        if settings_of(task).is_extended:
            return fit_only(task, plain, conditioned, conditioning).goodness
        return plain.goodness

    pooled, split = _conditioned(task, sample, fit), fitting.goodness_of(summary)
    tests = [horowitz(split, pooled, ("segments", "pooled"))]
    if split.free_parameters > pooled.free_parameters:
        tests.insert(0, likelihood_ratio(pooled, split))
    return [estimates.test_row("segments", "pooled", test) for test in tests]
