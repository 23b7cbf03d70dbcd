"""What the `logit` and `latent_class` jobs share: the sample, the segments, and their results."""

import logging
import operator
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from itertools import count
from typing import Any, cast

import numpy as np
import pyarrow as pa

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases, Design, held_out, training
from glam_spark.engine.rounds import R, Steps, drive
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, counted
from glam_spark.jobs.choice import ChoiceSummary
from glam_spark.jobs.choice.dropping import constant_terms
from glam_spark.jobs.choice.predictions import Model, predict, unpredicted
from glam_spark.jobs.choice.segments import Columns, Segment, fit_segments
from glam_spark.jobs.choice.totals import TOTALS, added
from glam_spark.jobs.estimates import weighted_sample
from glam_spark.jobs.markets import (
    Markets,
    bounds_of,
    controlled,
    first_stage_warnings,
    new_alternatives,
    rescaling_warnings,
)
from glam_spark.jobs.outcome import small_table
from glam_spark.jobs.residuals import Residuals
from glam_spark.models.control_function import Record
from glam_spark.models.likelihood.hypotheses import Goodness
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.logit import kernel
from glam_spark.models.logit.conditioning import Conditioning, conditioning_for
from glam_spark.models.logit.constants import constants_likelihood
from glam_spark.models.logit.estimator import Baseline, NotIdentified
from glam_spark.models.logit.sample import Sampling
from glam_spark.progress import PASSING
from glam_spark.study.quantities import is_plain_ratio
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

log = logging.getLogger(__name__)
Row = dict[str, Any]
_QUIET_SECONDS = 2
_MEASURES = ("log_likelihood", "null_log_likelihood", "rho2", "adjusted_rho2", "aic", "bic")
_HOLDOUT = ("holdout_log_likelihood", "holdout_rho2", "holdout_accuracy")
# The columns that `logit_fits` and `class_fits` share.
FIT_COLUMNS = [
    ("segment", pa.string()),
    *((name, pa.int64()) for name in ("cases", "decision_makers", "free_parameters", "passes")),
    *((name, pa.float64()) for name in ("choices", *_MEASURES, *_HOLDOUT)),
    ("converged", pa.bool_()),
    ("failure", pa.string()),
    ("model", pa.string()),
]
CONSTANTS_COLUMNS = [(f"constants_{name}", pa.float64()) for name in ("log_likelihood", "rho2")]


@dataclass(frozen=True)
class SegmentFit:
    """The fitted model of one segment, or of the whole sample, with its summary and rows."""

    model: Model
    sampling: Sampling
    summary: Mapping[str, Any]  # the family's own type, with `FitMeasures` and warnings
    rows: dict[str, list[Row]]  # by table


@dataclass(frozen=True)
class Task:
    """What every segment's fit is given, besides its cases."""

    job: str
    study: Study
    design: Design
    box: Box
    by_choice: Array
    first_stage: list[Record]
    dropped: tuple[str, ...] = ()  # the parameters that a segment cannot estimate, fixed at zero

    @classmethod
    def of(cls, job: str, markets: Markets, study: Study) -> tuple["Task", Markets]:
        """Make a job's task; return it and the markets with any control function's residuals."""
        section, design = study.choice_jobs[job], markets.packed.design
        if not markets.packed.census.training:
            raise _no_cases()
        box = Box(*bounds_of(study, design)).fixing_by_name(design.parameters, section.fixed)
        by_choice = choice_weights(job, markets, section.population_shares)
        markets, first_stage = controlled(markets, study)
        return cls(job, study, design, box, by_choice, first_stage), markets

    def sampling(self, mixed: bool) -> Sampling:
        return Sampling(self.by_choice, self.study.choice_jobs[self.job].frequency_weights, mixed)

    @property
    def sampling_weights(self) -> bool:
        return self.study.has_sampling_weights(self.job)

    def marked(self, rows: list[Row]) -> list[Row]:
        """Mark as dropped, with no estimate, the rows of dropped tastes and of their ratios."""
        ratios = self.study.choice_jobs[self.job].value_of_time
        lost = {("taste", name) for name in self.dropped}
        lost |= {
            ("value_of_time", n) for n, r in ratios.items() if {r.time, r.cost} & {*self.dropped}
        }
        blank = {"status": "dropped", "estimate": None}
        return [row | blank if (row["kind"], row["name"]) in lost else row for row in rows]

    def drive(self, blocks: Blocks[Any], steps: Steps[R]) -> R:
        """Run a fit, logging now and then unless it is one of many segments."""
        rounds, last = count(1), time.monotonic()

        def progress(fits: int) -> None:
            nonlocal last
            number = next(rounds)
            if time.monotonic() > last + _QUIET_SECONDS and not self.study.choice_jobs[self.job].by:
                log.info(
                    "%s: pass %d, %s running", self.job, number, counted(fits, "fit"), extra=PASSING
                )
                last = time.monotonic()

        return drive(blocks, steps, progress)


def conditioned(
    fit: Callable[[Conditioning], R],
    box: Box,
    is_kept: Array,
    sampling: Sampling,
    sample: Blocks[Cases],
) -> R:
    """Fit on the terms as given; if they only seem collinear, refit on a better-conditioned basis.

    The change of basis leaves alone the parameters in the mask `is_kept`, and those with bounds.
    """
    box = Box(np.where(is_kept, np.fmax(box.lower, -1e300), box.lower), box.upper)
    try:
        return fit(Conditioning(np.eye(len(box.lower))))
    except NotIdentified as refusal:
        assert refusal.baseline
        conditioning = conditioning_for(refusal.baseline, box, sampling, sample)
        if not conditioning.is_plain:
            with suppress(NotIdentified):
                return fit(conditioning)
        raise InputError(str(refusal)) from None


def estimation_sample(cases: Blocks[Cases], by: Columns) -> Blocks[Cases]:
    sample = cases.flat_map(training)
    if by and not sample.sum(len):
        raise _no_cases()
    return sample


def holdout_scores(
    task: Task, model: Model, sampling: Sampling, cases: Blocks[Cases]
) -> dict[str, Any]:
    """Score a model on the held-out cases; the scores are None if there are none."""
    found = None
    if task.study.data.holdout:
        found = cases.flat_map(held_out).sum(partial(model.score, sampling))
    if found is None:
        return {"holdout_cases": 0, **dict.fromkeys(_HOLDOUT)}
    rho2 = 1 - found.log_likelihood / found.null_log_likelihood
    scores = (found.log_likelihood, rho2, found.scores.metrics(0)["accuracy"])
    return {"holdout_cases": found.scores.markets, **dict(zip(_HOLDOUT, scores, strict=True))}


def against_constants(log_likelihood: float, constants: float | None) -> dict[str, float | None]:
    """Measure a fit against the logit that has only constants, whose log-likelihood is given."""
    rho2 = 1 - log_likelihood / constants if constants else None
    return {"constants_log_likelihood": constants, "constants_rho2": rho2}


def goodness_of(summary: Mapping[str, Any]) -> Goodness:
    return Goodness(*(summary[field.name] for field in fields(Goodness)))


def fit_job(
    task: Task,
    fit: Callable[[Task, Blocks[Cases]], SegmentFit],
    markets: Markets,
    new: Markets | None,
) -> tuple[ChoiceSummary, dict[Segment, SegmentFit], Table]:
    """Fit every segment; return the job's summary, the fits and the table of predictions."""
    job, by, packed = task.job, task.study.choice_jobs[task.job].by, markets.packed
    log.info("%s: %s", job, counted(packed.census.training, "case"))
    markets.engine.will_run(kernel)
    if by:
        fitted, failed = fit_segments(
            packed.cases, by, f"{job}.by", partial(_fit_segment, fit, task)
        )
        summary = _combined(fitted, failed)
        pooled = None if failed else _pooled_constants(task, packed.cases)
        summary |= against_constants(summary["log_likelihood"], pooled)
    else:
        fitted = {None: fit(task, packed.cases)}
        summary = dict(fitted[None].summary)
    models = {segment: segment_fit.model for segment, segment_fit in fitted.items()}
    idle = packed.census.markets - packed.census.training - packed.census.held_out
    warnings = [
        *summary.pop("warnings"),
        *_sample_warnings(task, markets, idle),
        *_ratio_warnings(task),
    ]
    if task.first_stage:
        warnings += [
            *first_stage_warnings(task.first_stage),
            JobWarning("first_stage_known", "the errors take the first stage as known"),
        ]
    residuals = Residuals.of(task.study, task.design)
    if new:
        new, _ = controlled(new, task.study, task.first_stage)
        if residuals.names:
            new = residuals.kept_by(new, residuals.in_markets(markets))
        warnings += unpredicted_warning(unpredicted(models, by, new))
    summary |= {
        "first_stage": task.first_stage,
        "uninformative_cases": idle,
        "excluded_rows": markets.excluded_rows,
        "new_cases": new.packed.census.markets if new else 0,
        "alternatives": list(task.design.alternatives),
        "warnings": warnings,
    }
    if new and (further := new_alternatives(new, task.design.alternatives)):
        summary["new_alternatives"] = further
    if task.study.choice_jobs[job].population_shares:
        summary["choice_weights"] = task.by_choice.tolist()
    return cast(ChoiceSummary, summary), fitted, predict(job, models, by, residuals, markets, new)


def _fit_segment(
    fit: Callable[[Task, Blocks[Cases]], SegmentFit], task: Task, cases: Blocks[Cases]
) -> SegmentFit:
    """Fit a segment; if that fails, try again without the terms that are constant within it."""
    try:
        return fit(task, cases)
    except InputError:
        by, pack = task.study.choice_jobs[task.job].by or [], task.sampling(mixed=False).pack
        baseline = estimation_sample(cases, by).total(lambda block: Baseline.of(pack(block)))
        dropped = constant_terms(baseline, task.box.free, task.design, task.study, by)
        if not dropped:
            raise
    box = task.box.fixing_by_name(task.design.parameters, dict.fromkeys(dropped, 0.0))
    found = fit(replace(task, box=box, dropped=tuple(dropped)), cases)
    text = f"dropped, as constant within the segment or absent from it: {', '.join(dropped)}"
    warnings = [JobWarning("dropped_terms", text), *found.summary["warnings"]]
    return replace(found, summary={**found.summary, "dropped_terms": dropped, "warnings": warnings})


def _pooled_constants(task: Task, cases: Blocks[Cases]) -> float:
    """Fit one set of constants to all the segments, so that segmentations share a yardstick."""
    with cases.flat_map(training).map(task.sampling(mixed=False).pack).cached() as people:
        return drive(people, constants_likelihood())


def small_tables(
    schemas: Mapping[str, pa.Schema], fitted: Mapping[Segment, SegmentFit], **more: list[Row]
) -> dict[str, Table]:
    """Build the job's small tables from every segment's rows and the whole job's rows in `more`."""
    tables: dict[str, Table] = {}
    for name, schema in schemas.items():
        rows = [
            row | {"segment": s}
            for s, segment_fit in fitted.items()
            for row in segment_fit.rows[name]
        ]
        tables[name] = small_table(pa.Table.from_pylist(rows + more.get(name, []), schema))
    return tables


def failure_rows(summary: Mapping[str, Any]) -> list[Row]:
    failed = summary.get("failed_segments", {})
    return [{"segment": name, "failure": reason} for name, reason in failed.items()]


def unpredicted_warning(cases: int) -> list[JobWarning]:
    text = (
        f"{counted(cases, 'new case')} not predicted: no model of their segment; check their "
        "values in the columns of `by`, or use broader segments"
    )
    return [JobWarning("unpredicted", text)] if cases else []


def _no_cases() -> InputError:
    return InputError(
        "there are 0 cases to estimate on: all are held out, or have one alternative or no trips; "
        "check data.holdout and data.available"
    )


def choice_weights(job: str, markets: Markets, population: Mapping[str, float]) -> Array:
    """Weigh each alternative by its population share over its sample share (WESML)."""
    names = markets.packed.design.alternatives
    if not population:
        return np.ones(len(names))
    chosen = markets.packed.cases.total(lambda cases: cases.counts[~cases.holdout].sum(axis=0))
    for name, trips in zip(names, chosen, strict=True):
        if (name in population) != (trips > 0):
            problem = "is chosen in the sample, so give its share" if trips else "is never chosen"
            raise InputError(f"{job}.population_shares: '{name}' {problem}")
    shares = np.array([population.get(name, 0) for name in names])
    return np.divide(shares * chosen.sum(), chosen, out=np.ones(len(names)), where=chosen > 0)


def _combined(fitted: Mapping[Segment, SegmentFit], failed: dict[str, str]) -> dict[str, Any]:
    """Summarise a segmented job: totals over the fitted segments, and each one's own summary."""
    summaries = [segment_fit.summary for segment_fit in fitted.values()]
    held = [s["holdout_log_likelihood"] for s in summaries if s["holdout_cases"]]
    return {
        **{key: sum(s[key] for s in summaries) for key in ("cases", "decision_makers")},
        **reduce(operator.add, map(goodness_of, summaries)).measures(),
        "converged": all(s["converged"] for s in summaries),
        "holdout_cases": sum(s["holdout_cases"] for s in summaries),
        "holdout_log_likelihood": sum(held) if held else None,
        **{key: added([s[key] for s in summaries]) for key in TOTALS},
        "segments": dict(zip(fitted, summaries, strict=True)),
        "failed_segments": failed,
        "warnings": [
            *(
                JobWarning("failed_segment", f"segment {name} failed, and is in no total: {why}")
                for name, why in failed.items()
            ),
            *(w.about(f"segment {n}") for n, r in fitted.items() for w in r.summary["warnings"]),
        ],
    }


def _sample_warnings(task: Task, markets: Markets, idle: int) -> list[JobWarning]:
    census, data = markets.packed.census, task.study.data
    found = rescaling_warnings(census.rescaled)
    if idle:
        found.append(
            JobWarning(
                "uninformative",
                f"{counted(idle, 'case')} with one alternative or no trips left out",
            )
        )
    if data.holdout and not census.held_out:
        text = "data.holdout holds out no case that can be scored; widen it, or remove it"
        found.append(JobWarning("no_holdout", text))
    if not data.sized:
        found.append(
            JobWarning(
                "unsized",
                "without data.size each market counts as one choice, which inflates errors; set "
                "data.size to each market's number of trips",
            )
        )
    if task.sampling_weights:
        # Markets that the first release aggregated do not say what their trips' weights were.
        is_lost = task.study.aggregate and data.weight and census.without_squared_weights
        trusted = "clustered" if is_lost and task.job == "logit" else "robust"
        text = weighted_sample(trusted)
        if trusted == "clustered":
            text += ", and so do robust ones, until `aggregate` is run again"
        found.append(JobWarning("sampling_weights", text))
    return found


def _ratio_warnings(task: Task) -> list[JobWarning]:
    """A warning for each `value_of_time` whose tastes are not the whole slopes of the utility."""
    text = (
        "this is only the ratio of two tastes, while time or cost enters the utility in a curve or "
        "in further terms; policy.value_of_time uses the whole utility's slopes"
    )
    return [
        JobWarning("partial_ratio", text, f"{task.job}.value_of_time.{name}")
        for name, ratio in task.study.choice_jobs[task.job].value_of_time.items()
        if not is_plain_ratio(task.study, list(task.design.alternatives), ratio.time, ratio.cost)
    ]
