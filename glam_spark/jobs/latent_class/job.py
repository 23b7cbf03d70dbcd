"""Fitting each number of classes from many starts, and choosing among them."""

from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, cast

import numpy as np

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.rounds import both, together
from glam_spark.errors import InputError, counted
from glam_spark.jobs import estimates
from glam_spark.jobs.choice import ChoiceSummary, fitting
from glam_spark.jobs.choice.fitting import Row, SegmentFit, Task
from glam_spark.jobs.choice.people import require_personal
from glam_spark.jobs.choice.totals import totals_of
from glam_spark.jobs.latent_class import ClassFitSummary
from glam_spark.jobs.latent_class import tables as class_tables
from glam_spark.jobs.latent_class.tables import Described
from glam_spark.jobs.markets import Markets
from glam_spark.jobs.outcome import Outcome
from glam_spark.models.latent_class.inference import Solution, solve
from glam_spark.models.latent_class.search import Search, search_classes
from glam_spark.models.latent_class.variables import build_membership, measure
from glam_spark.models.likelihood.hypotheses import NOT_REGULAR, horowitz, likelihood_ratio
from glam_spark.models.logit.conditioning import Conditioning
from glam_spark.models.logit.constants import constants_likelihood
from glam_spark.models.logit.estimator import LogitFit, fit_logit
from glam_spark.study.choice_sections import LatentClass
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

_POOLED_PASSES = 200


def latent_class(
    markets: Markets, study: Study, new: Markets | None = None
) -> Outcome[ChoiceSummary]:
    """Fit the study's classes, and predict the markets and any new ones."""
    assert study.latent_class
    task, markets = Task.of("latent_class", markets, study)
    require_personal(task.job, markets, study.latent_class)
    summary, fitted, predictions = fitting.fit_job(task, _fit, markets, new)
    schemas = class_tables.SCHEMAS
    if len(study.latent_class.classes) > 1:
        schemas = schemas | {"class_candidates": class_tables.CANDIDATES}
    tables = fitting.small_tables(schemas, fitted, class_fits=fitting.failure_rows(summary))
    tables["class_memberships"] = class_tables.memberships(markets, study.latent_class.by, fitted)
    return Outcome(summary, tables | {"class_predictions": predictions})


def _fit(task: Task, cases: Blocks[Cases]) -> SegmentFit:
    sample = fitting.estimation_sample(cases, task.study.choice_jobs[task.job].by)
    fit = partial(_fit_on, task, cases, sample)
    return fitting.conditioned(fit, task.box, _is_shared(task), task.sampling(mixed=True), sample)


def _is_shared(task: Task) -> Array:
    assert task.study.latent_class
    return np.isin(task.design.parameters, task.study.latent_class.shared)


def _fit_on(
    task: Task, cases: Blocks[Cases], sample: Blocks[Cases], conditioning: Conditioning
) -> SegmentFit:
    settings = task.study.latent_class
    assert settings
    sampling = task.sampling(mixed=True)
    spread = sample.total(partial(measure, sampling, len(settings.membership.all_variables)))
    membership = build_membership(settings.membership, spread)
    sampling = replace(sampling, features=membership.features)
    seed = task.study.seed if settings.select == "cross_validation" else None
    with conditioning.applied(sample).map(replace(sampling, seed=seed).pack).cached() as people:
        steps = fit_logit(task.box, task.design.parameters, _POOLED_PASSES)
        pooled, constants = task.drive(people, both(steps, constants_likelihood()))
        is_shared = _is_shared(task)
        _require_enough(pooled, is_shared, settings)
        searches = task.drive(
            people,
            search_classes(membership, pooled, is_shared, spread.weight, settings, task.study.seed),
        )
        polish = settings.algorithm == "hybrid"
        solutions = task.drive(
            people,
            together(solve(s.likelihood, s.best.optimiser, polish) for s in searches if s.best),
        )
    if not solutions:
        raise InputError(f"latent_class: {'; '.join(map(_failures, searches))}")
    described = {
        s.likelihood.classes: class_tables.describe(task, s, sampling, sample, conditioning)
        for s in solutions
    }
    fits = [
        _fit_row(search, pooled, described.get(search.likelihood.classes)) for search in searches
    ]
    sound = [fit for fit in fits if not fit["failure"]]
    for fit in sound:
        fit["sample_bic"] = _sample_bic(fit, pooled) if task.sampling_weights else None
        own = described[fit["classes"]]
        fit |= fitting.against_constants(fit["log_likelihood"], constants)
        fit |= fitting.holdout_scores(task, own.model, sampling, cases)
        fit |= {"parameters": own.tastes("estimate"), "wrong_signs": own.wrong_signs(pooled)}
    winner = _choose(sound, settings)
    chosen, tests = described[winner["classes"]], _tests(sound, pooled, membership.conditional)
    for fit in fits:
        fit["chosen"] = fit is winner
    summary = {key: winner[key] for key in winner if key not in ("chosen", "failure", "identified")}
    totals, wrong_totals = totals_of(chosen.model, task.by_choice, task.design.alternatives, cases)
    summary |= {**chosen.summary(), **totals, "comparison": fits, "tests": tests}
    summary["warnings"] = (
        chosen.warnings() + wrong_totals + _warnings(searches, fits, winner, settings)
    )
    rows = chosen.rows() | {
        "class_fits": [
            fit | ({"model": chosen.model.to_json()} if fit is winner else {}) for fit in fits
        ],
        "class_candidates": [
            row | {"classes": classes}
            for classes, own in described.items()
            for row in own.estimate_rows
        ],
        "class_tests": tests,
        "class_trace": class_tables.trace_rows(searches),
    }
    return SegmentFit(chosen.model, sampling, cast(ClassFitSummary, summary), rows)


def _require_enough(pooled: LogitFit, is_shared: Array, settings: LatentClass) -> None:
    people = pooled.baseline.people
    wanted = {"classes": max(settings.classes)}
    if settings.select == "cross_validation":
        wanted["folds"] = settings.folds
    for key, number in wanted.items():
        if number > people:
            raise InputError(
                f"latent_class.{key}: {number} is more than the "
                f"{counted(people, 'decision-maker')} estimated on; ask for fewer"
            )
    if not (pooled.box.free & ~is_shared).any() and max(settings.classes) > 1:
        raise InputError(
            "latent_class: every parameter is fixed or shared, so no classes can differ"
        )


def _fit_row(search: Search, pooled: LogitFit, described: Described | None) -> Row:
    row: Row = {"classes": search.likelihood.classes}
    values = [found.optimiser.point.value for found in search.finished]
    starts = {
        "starts": len(search.attempts),
        "starts_at_best": len(search.at_best),
        "failed_starts": len(search.attempts) - len(values),
    }
    if not described or not search.best:
        return row | starts | {"failure": _failures(search)}
    solution: Solution = described.solution
    joint = None if solution.likelihood.membership.conditional else solution.optimiser.point.value
    return row | {
        "cases": pooled.baseline.cases,
        "decision_makers": pooled.baseline.people,
        **pooled.baseline.goodness(solution.log_likelihood, solution.free_parameters).measures(),
        "joint_log_likelihood": joint,
        "validation_log_likelihood": search.validation,
        "converged": solution.optimiser.converged,
        "identified": not described.estimates.unidentified.any(),
        "passes": search.best.optimiser.passes,
        **starts,
        "start_spread": float(np.std(values)),
        "failure": None,
    }


def _failures(search: Search) -> str:
    reasons = Counter(found.failure for found in search.attempts if found.failure)
    return (
        f"with {_classes(search.likelihood.classes)}, {reasons.total()} of "
        f"{counted(len(search.attempts), 'start')} failed, mostly as {reasons.most_common()[0][0]}"
    )


def _classes(number: int) -> str:
    return "1 class" if number == 1 else f"{number} classes"


def _sample_bic(fit: Row, pooled: LogitFit) -> float:
    """The BIC with the weights rescaled to a mean of one, since expansion adds no evidence."""
    choices = pooled.baseline.observed
    log_likelihood = fit["log_likelihood"] * choices / fit["choices"]
    return replace(fitting.goodness_of(fit), log_likelihood=log_likelihood, choices=choices).bic


def _choose(fits: list[Row], settings: LatentClass) -> Row:
    if settings.select == "bic":
        return min(fits, key=lambda fit: fit["sample_bic"] or fit["bic"])
    validated = [fit for fit in fits if fit["validation_log_likelihood"] is not None]
    if not validated:
        raise InputError(
            "latent_class.select: no number of classes could be fitted in every fold; "
            "use `select: bic`, or more folds"
        )
    return max(validated, key=lambda fit: fit["validation_log_likelihood"])


def _tests(fits: list[Row], pooled: LogitFit, conditional: bool) -> list[Row]:
    """Test each number of classes against the next smaller one, and against the plain logit."""
    models = [("logit", pooled.goodness)]
    models += [(_classes(f["classes"]), fitting.goodness_of(f)) for f in fits if f["classes"] > 1]
    pairs = dict.fromkeys([*pairwise(models), *((models[0], model) for model in models[1:])])
    rows = []
    for (fewer, small), (more, large) in pairs:
        # A mixture does not maximise the likelihood of the choices alone.
        if conditional:
            test = likelihood_ratio(small, large)
            rows.append(
                estimates.test_row(more, fewer, replace(test, note=test.note or NOT_REGULAR))
            )
        rows.append(estimates.test_row(more, fewer, horowitz(large, small, (more, fewer))))
    return rows


def _warnings(
    searches: list[Search], fits: list[Row], winner: dict[str, Any], settings: LatentClass
) -> list[JobWarning]:
    found = []
    for search, fit in zip(searches, fits, strict=True):
        which = f"with {_classes(fit['classes'])}"
        if fit["failed_starts"]:
            text = (
                f"{_failures(search)}; if many fail, lower latent_class.classes or simplify "
                "latent_class.membership"
            )
            found.append(JobWarning("failed_starts", text))
        if fit["failure"]:
            continue
        if not fit["converged"]:
            found.append(
                JobWarning(
                    "not_converged",
                    f"{which}, the best start did not converge; raise latent_class.max_passes",
                )
            )
        if fit["starts_at_best"] == 1 and fit["classes"] > 1:
            found.append(
                JobWarning(
                    "lone_optimum",
                    f"{which}, only one start reached the best likelihood, so there may be a "
                    "better one; raise latent_class.starts",
                )
            )
        if fit["wrong_signs"]:
            chosen = ", which was chosen" if fit is winner and len(fits) > 1 else ""
            found.append(
                JobWarning(
                    "wrong_sign",
                    f"{which}{chosen}, these tastes for time or cost are positive: "
                    f"{', '.join(fit['wrong_signs'])}; bound them, share them, or take another "
                    "number of classes",
                )
            )
        if not fit["identified"] and fit is not winner:
            text = (
                f"{which}, some parameters are not identified; see which in `class_candidates` "
                "before preferring that fit"
            )
            found.append(JobWarning("unidentified", text))
        if settings.select != "bic" and fit["validation_log_likelihood"] is None:
            found.append(
                JobWarning(
                    "failed_fold",
                    f"{which}, a fold could not be fitted, so that number was not considered; "
                    "raise latent_class.folds, or set latent_class.select: bic",
                )
            )
    if len(fits) > 1 and winner is fits[-1] and winner["identified"]:
        text = (
            "the most classes tried were chosen; more may be better still, so add a larger number "
            "to latent_class.classes"
        )
        found.append(JobWarning("edge_of_grid", text))
    return found
