"""Answering a policy: once any congestion has settled, one pass answers every question."""

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import pyarrow as pa

from glam_spark.data.levers import Levers
from glam_spark.engine.arrow_expr import floats
from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array, Design, grouping
from glam_spark.engine.rounds import Steps, drive, together
from glam_spark.engine.tallies import Tally
from glam_spark.errors import InputError, counted
from glam_spark.jobs.markets import Markets, bounds_of
from glam_spark.jobs.outcome import LABELS, NUMBERS, Outcome, by_name, with_columns
from glam_spark.jobs.policy import PolicyAnswers, PolicySummary
from glam_spark.jobs.policy.answers import Answers
from glam_spark.jobs.policy.intervals import intervals, redrawn
from glam_spark.jobs.policy.models import FindResult, Modelled, source_of
from glam_spark.models.likelihood.newton import Box
from glam_spark.policy.congestion import equilibrate
from glam_spark.policy.discount import Discounting
from glam_spark.policy.question import Grouping, Question, Situation, Totals
from glam_spark.policy.responses import Response
from glam_spark.policy.scenarios import Outlook
from glam_spark.policy.values import CompensatingVariation, ValueOfTime
from glam_spark.study.policy_sections import Policy
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

log = logging.getLogger(__name__)
_MAPS = {
    "responses": "own_elasticity",
    "value_of_time": "value_of_time",
    "compensating_variation": "compensating_variation",
    "scenarios": "surplus_change",
}
_MARKETS = pa.schema(
    [
        *LABELS,
        ("sample", pa.string()),
        *((name, NUMBERS) for name in _MAPS.values()),
    ]
)
_NEAR_ZERO = 0.05  # of the mean cost taste


@dataclass(frozen=True)
class _Asked:
    """What executors need to answer."""

    questions: Sequence[Question]
    groupings: Sequence[Grouping]
    levers: Levers
    cost: int | None
    near_zero: float


@dataclass(frozen=True)
class _Sums(Sums):
    totals: Tally[tuple[int, Grouping], Totals]  # by question
    predicted: Array  # markets and trips
    unpredicted: Array


_Answered = tuple[pa.Table, dict[str, tuple[list[str], Array]], _Sums]  # labels, maps and sums


def policy(
    markets: Markets, study: Study, settings: Policy, earlier: FindResult, new: Markets | None
) -> Outcome[PolicySummary]:
    """Put the questions to the study's model, over the markets and any new ones."""
    design = markets.packed.design
    levers = Levers.of(study, list(design.alternatives))
    source, cost = source_of(markets, new, study, earlier), settings.cost_parameter
    groupings = {tuple(map(grouping, columns)): "|".join(columns) for columns in settings.by}
    if not groupings and study.segment_key:
        groupings = {("segment",): study.segment_key}
    bound = study.bounds[cost].max if cost in study.bounds else None
    fixed = cost in study.bounds and study.bounds[cost].min == bound
    asked = _Asked(
        _questions(settings, design, levers),
        list(groupings),
        levers,
        design.parameters.index(cost) if cost else None,
        min(
            -_NEAR_ZERO * abs(source.tastes.get(cost or "", 0)),
            0 if fixed or bound is None else bound - 1e-9,
        ),
    )
    log.info("policy: %s of %s", counted(len(asked.questions), "question"), settings.model)
    situations = source.blocks.flat_map(partial(_situations, asked))
    if any(isinstance(q, Outlook) and q.scenario.congestion for q in asked.questions):
        with situations.cached():
            if situations.sum(_one):
                asked = replace(
                    asked, questions=drive(situations, together(map(_settled, asked.questions)))
                )
    blocks = source.blocks.map(partial(_answer, asked)).cache()
    try:
        sums = blocks.total(_sums_of)
        if not sums.predicted[0]:
            raise InputError(f"policy: {settings.model} has a model for none of these markets")
        answers = Answers(study, design, groupings)
        answers.add(asked.questions, sums.totals)
    except InputError as error:
        blocks.release()
        raise InputError("; ".join([str(error), *map(str, source.warnings)])) from None
    tables = answers.tables
    if source.priors and settings.draws:
        log.info("policy: %s of the tastes", counted(settings.draws, "draw"))
        draw = partial(
            redrawn, source.priors, Box(*bounds_of(study, design)), settings.draws, study.seed
        )
        drawn = []
        for _, each in sorted(source.blocks.total(partial(_drawn_sums, asked, draw)).items()):
            again = Answers(study, design, groupings)
            with suppress(InputError):  # what a draw leaves undefined gets no interval
                again.add(asked.questions, each.totals)
            drawn.append(again.summary)
        found = intervals(answers.summary, drawn, settings.level)
        answers.summary["intervals"], tables = found.summary, tables | found.tables
    summary: PolicySummary = {
        "model": str(settings.model),
        "markets": int(sums.predicted[0]),
        "trips": float(sums.predicted[1]),
        "unpredicted_markets": int(sums.unpredicted[0]),
        **cast(PolicyAnswers, answers.summary),
        "alternatives": list(design.alternatives),
        "warnings": source.warnings + _warnings(study, sums) + answers.warnings,
    }
    tables["policy_markets"] = markets.engine.from_blocks(blocks, _rows, _MARKETS)
    return Outcome(summary, tables, [blocks.release])


def _questions(settings: Policy, design: Design, levers: Levers) -> list[Question]:
    return [
        *(
            Response(
                name, lever, [*map(design.alternatives.index, levers.moved(lever))], settings.step
            )
            for name, lever in settings.responses.items()
        ),
        *(ValueOfTime(name, settings.units.time_scale) for name in settings.value_of_time),
        *(CompensatingVariation(name, settings.tolls) for name in settings.compensating_variation),
        *(Outlook("scenarios", name, scenario) for name, scenario in settings.scenarios.items()),
        *(
            Outlook("sweeps", name, scenario, level)
            for name, sweep in settings.sweeps.items()
            for level, scenario in sweep.scenarios.items()
        ),
        *([Discounting(settings.discount)] if settings.discount else []),
    ]


def _situations(asked: _Asked, block: Modelled) -> list[Situation]:
    if block.demand is None:
        return []
    trips = floats(block.cases.labels["trips"])
    return [Situation(block.cases, block.demand, trips, asked.levers, asked.cost, asked.near_zero)]


def _one(situation: Situation) -> int:
    return 1


def _settled(question: Question) -> Steps[Question]:
    if not isinstance(question, Outlook):
        return question
    return replace(question, equilibrium=(yield from equilibrate(question.scenario)))


def _answer(asked: _Asked, block: Modelled) -> _Answered:
    cases, trips = block.cases, floats(block.cases.labels["trips"])
    labels = cases.labels.select(
        [name for name in _MARKETS.names if name in cases.labels.column_names]
    )
    size, totals = np.array([len(cases), trips.sum()]), Tally[tuple[int, Grouping], Totals]()
    if block.demand is None:
        return labels, {}, _Sums(totals, 0 * size, size)
    (situation,) = _situations(asked, block)
    maps: dict[str, dict[str, Array]] = {}
    for i, question in enumerate(asked.questions):
        with np.errstate(over="ignore", invalid="ignore"):  # such markets count as `undefined`
            measured = question.measure(situation)
        for by in question.groupings(asked.groupings):
            totals[i, by] = Totals.of(measured, situation, by)
        if measured.by_market is not None:
            maps.setdefault(_MAPS[question.key], {})[question.name] = measured.by_market
    found = {
        name: (list(named), np.column_stack([*named.values()])) for name, named in maps.items()
    }
    return labels, found, _Sums(totals, size, 0 * size)


def _drawn_sums(
    asked: _Asked, draw: Callable[[Modelled], Iterable[Modelled]], block: Modelled
) -> Tally[int, _Sums]:
    return Tally((n, _answer(asked, drawn)[2]) for n, drawn in enumerate(draw(block)))


def _sums_of(block: _Answered) -> _Sums:
    return block[2]


def _rows(block: _Answered) -> list[pa.Table]:
    labels, maps, _ = block
    return [with_columns(labels, {name: by_name(*found) for name, found in maps.items()}, _MARKETS)]


def _warnings(study: Study, sums: _Sums) -> list[JobWarning]:
    found = []
    if sums.unpredicted[0]:
        found.append(
            JobWarning(
                "unpredicted",
                f"{counted(sums.unpredicted[0], 'market')} with "
                f"{counted(sums.unpredicted[1], 'trip')} left "
                "out, having no tastes (held-out ones need `assign`) or no model of their segment",
            )
        )
    if not study.data.sized:
        found.append(JobWarning("unsized", "without data.size each market counts as one trip"))
    return found
