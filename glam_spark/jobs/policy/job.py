"""Answering a policy with one model, and setting others' answers beside its own."""

import logging
from contextlib import suppress
from functools import partial
from typing import Any, cast

import pyarrow as pa

from glam_spark.errors import InputError, counted
from glam_spark.jobs.outcome import LABELS, NUMBERS, Outcome, by_name, small_table, with_columns
from glam_spark.jobs.policy import PolicySummary
from glam_spark.jobs.policy.answers import Answers
from glam_spark.jobs.policy.asking import MAPS, Answered, AnswerSums, Asking
from glam_spark.jobs.policy.basis import basis_summary, basis_warnings
from glam_spark.jobs.policy.intervals import intervals, numbers_in
from glam_spark.jobs.policy.models import Sources
from glam_spark.jobs.policy.source import Modelled, Source
from glam_spark.study.policy_sections import Policy

log = logging.getLogger(__name__)
_MARKETS = pa.schema([*LABELS, ("sample", pa.string()), *((n, NUMBERS) for n in MAPS.values())])
_MODELS = pa.schema(
    [("answer", pa.list_(pa.string())), ("model", pa.string()), ("value", pa.float64())]
)


def policy(sources: Sources, settings: Policy) -> Outcome[PolicySummary]:
    """Put the questions to the study's model, and to any that are to stand beside it."""
    lead = str(settings.model)
    done = _answers(sources, settings, lead, settings.draws)
    if not settings.beside:
        return done
    found: dict[str, Any] = {}
    try:
        for model in settings.beside:
            other = _answers(sources, settings, model, draws=0)
            other.release()
            found[model] = {key: value for key, value in other.summary.items() if key != "warnings"}
            own = [w for w in other.summary["warnings"] if w not in done.summary["warnings"]]
            done.summary["warnings"] += [warning.about(model) for warning in own]
    except InputError:
        done.release()
        raise
    rows = [
        {"answer": path, "model": model, "value": value}
        for model, summary in {lead: done.summary, **found}.items()
        for path, value in numbers_in(summary)
    ]
    done.summary["beside"] = found
    done.tables["policy_models"] = small_table(pa.Table.from_pylist(rows, _MODELS))
    return done


def _answers(sources: Sources, settings: Policy, model: str, draws: int) -> Outcome[PolicySummary]:
    study, design, source = sources.study, sources.markets.packed.design, sources.of(model)
    asking = Asking.of(study, design, source)
    log.info("policy: %s of %s", counted(len(asking.questions), "question"), model)
    asking, optima = asking.settled(study, design, source.blocks)
    blocks = source.blocks.map(partial(_answered, asking)).cache()
    try:
        sums = blocks.sum(_sums_of)
        if not sums or not sums.size("predicted")[0]:
            raise InputError(f"policy: {model} has a model for none of these markets")
        if settings.pivot and not sums.size("movable")[0]:
            raise InputError(
                "policy.pivot: no market has trips by two alternatives, so nothing could move; "
                "add `aggregate` to form shares, or use policy.calibrate"
            )
        answers = Answers(study, design, asking.groupings)
        answers.add(asking.questions, sums.totals)
        answers.add_optima(optima)
    except InputError as error:
        blocks.release()
        raise InputError("; ".join([str(error), *map(str, source.warnings)])) from None
    tables, basis = answers.tables, basis_summary(study, asking, sums)
    if source.priors and draws:
        log.info("policy: %s of the tastes", counted(draws, "draw"))
        drawn = _drawn_summaries(sources, source, asking, draws)
        found = intervals(answers.summary, drawn, settings.level, basis["trips"])
        answers.summary["intervals"], tables = found.summary, tables | found.tables
    summary = {
        "model": model,
        **basis,
        **answers.summary,
        "alternatives": list(design.alternatives),
        "warnings": source.warnings + basis_warnings(study, asking, sums) + answers.warnings,
    }
    tables["policy_markets"] = sources.markets.engine.from_blocks(blocks, _rows, _MARKETS)
    return Outcome(cast(PolicySummary, summary), tables, [blocks.release])


def _drawn_summaries(
    sources: Sources, source: Source, asking: Asking, draws: int
) -> list[dict[str, Any]]:
    """Answer the questions under each draw of the posterior's tastes."""
    assert source.priors
    study, drawn = sources.study, []
    sums = source.blocks.total(partial(asking.drawn_sums, source.priors, draws, study.seed))
    for _, each in sorted(sums.items()):
        again = Answers(study, sources.markets.packed.design, asking.groupings)
        with suppress(InputError):  # what a draw leaves undefined gets no interval
            again.add(asking.questions, each.totals)
        drawn.append(again.summary)
    return drawn


def _answered(asking: Asking, block: Modelled) -> Answered:
    """Answer the questions for a block, keeping only the labels that its rows need."""
    found = asking.answer(block)
    kept = [name for name in _MARKETS.names if name in found.labels.column_names]
    return Answered(found.labels.select(kept), found.maps, found.sums)


def _sums_of(block: Answered) -> AnswerSums:
    return block.sums


def _rows(block: Answered) -> list[pa.Table]:
    maps = {name: by_name(*found) for name, found in block.maps.items()}
    return [with_columns(block.labels, maps, _MARKETS)]
