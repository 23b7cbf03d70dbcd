"""The markets that `policy` answers for, each with the demand of the model that was chosen."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.engine.arrow_expr import from_map, whole
from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases
from glam_spark.errors import InputError
from glam_spark.jobs.choice.fitting import choice_weights
from glam_spark.jobs.choice.predictions import stored_models
from glam_spark.jobs.choice.segments import Segment, by_segment
from glam_spark.jobs.markets import Markets, controlled
from glam_spark.jobs.outcome import Outcome
from glam_spark.models.inversion.nests import NestedModel
from glam_spark.models.inversion.random_coefficients import RandomModel
from glam_spark.models.logit.model import ChoiceModel
from glam_spark.models.posterior.markets import Priors
from glam_spark.policy.demand import Demand, Model
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

FindResult = Callable[[str], Outcome[Any] | None]  # a job's result, if it has one that still holds
_BUCKET = 10_000  # markets


class Modelled(NamedTuple):
    """Markets with their trips as the label `trips`, and their `sample` as another."""

    cases: Cases
    demand: Demand | None  # None where the model has nothing for them


@dataclass(frozen=True)
class Source:
    blocks: Blocks[Modelled]
    tastes: dict[str, float]  # typical ones, against which a taste is small
    warnings: list[JobWarning] = field(default_factory=list)
    priors: Priors | None = None  # of posterior tastes


def source_of(markets: Markets, new: Markets | None, study: Study, earlier: FindResult) -> Source:
    assert study.policy
    model, job = str(study.policy.model), study.policy_job
    done = earlier(job)
    if done is None:
        raise InputError(f"policy: there is no `{job}` run of this study; run that job first")
    if markets.alternatives != done.summary["alternatives"]:
        fitted = ", ".join(done.summary["alternatives"])
        raise InputError(f"the model has other alternatives: {fitted}; fit it again")
    summary = done.summary[model] if job == "compare" and model in done.summary else done.summary
    if job == "compare" and (model not in done.summary["models"] or summary["failure"]):
        reason = summary.get("failure") or "it is not among compare.models"
        raise InputError(f"policy.model: `compare` has no fit of {model}: {reason}")
    population = study.choice_jobs[job].population_shares if job in study.choice_jobs else {}
    by_choice, first_stage = choice_weights(job, markets, population), summary.get("first_stage")
    parts = []
    for some in filter(None, (markets, new)):
        cases = (controlled(some, study, first_stage)[0] if first_stage else some).packed.cases
        parts.append(cases.map(partial(_with_trips, None if some is new else by_choice)))
    blocks = reduce(lambda a, b: a.union(b), parts)
    if model == "glam":
        count = sum(some.packed.census.markets for some in (markets, new) if some)
        assigned = earlier("assign") if study.data.holdout or new else None
        tables = [done.tables["tastes"], *([assigned.tables["assignments"]] if assigned else [])]
        rows = [
            markets.engine.adopt(table).parts(["market", "tastes", "sample"]) for table in tables
        ]
        joined = _joined(
            blocks, reduce(lambda a, b: a.union(b), rows), summary["parameters"], count
        )
        priors = summary.get("posterior_model")
        return Source(joined, summary["mean_tastes"], priors=priors and Priors.of(priors))
    by = study.choice_jobs[job].by if job in study.choice_jobs else None
    models = _models(model, job, done)
    invalid = (
        f"{model}'s nesting parameters are outside the valid range, so its answers are unsound"
    )
    is_invalid = summary.get("valid_nesting") is False
    warnings = [JobWarning("invalid_nesting", invalid)] if is_invalid else []
    return Source(blocks.flat_map(partial(_segmented, models, by)), {}, warnings)


def _with_trips(by_choice: Array | None, cases: Cases) -> Cases:
    """Label each market with its trips and its sample. A new one's trips are its weight."""
    trips = cases.weight if by_choice is None else cases.counts @ by_choice
    sample = pa.array(["training", "holdout", "new"]).take(
        np.where(by_choice is None, 2, cases.holdout)
    )
    labels = cases.labels.drop_columns("trips").append_column("trips", pa.array(trips))
    return replace(cases, labels=labels.append_column("sample", sample))


def _models(model: str, job: str, done: Outcome[Any]) -> Mapping[Segment, Model]:
    if job == "compare":
        rows = done.tables["comparison"].collect().to_pylist()
        text = next(row["fitted_model"] for row in rows if row["model"] == model)
        kind: Any = {"logit": ChoiceModel, "rcl": RandomModel}.get(model, NestedModel)
        return {None: kind.from_json(text)}
    return stored_models(done.tables["logit_fits" if job == "logit" else "class_fits"])


def _segmented(models: Mapping[Segment, Model], by: str | None, block: Cases) -> Iterator[Modelled]:
    for segment, cases in by_segment(by, block):
        yield Modelled(cases, Demand.of(models[segment], cases) if segment in models else None)


def _joined(
    cases: Blocks[Cases], rows: Blocks[pa.Table], parameters: Sequence[str], count: int
) -> Blocks[Modelled]:
    """Markets and their rows of tastes meet in buckets, by a hash of the id."""
    buckets = -(-count // _BUCKET)
    pieces: Blocks[tuple[int, Any]] = cases.flat_map(partial(_deal_cases, buckets))
    pieces = pieces.union(rows.flat_map(partial(_deal_tastes, buckets, parameters)))
    return pieces.group().flat_map(_match)


def _dealt(ids: pa.ChunkedArray, buckets: int) -> Iterator[tuple[int, Array]]:
    bucket = pd.util.hash_array(ids.to_numpy(), categorize=False) % np.uint64(buckets)
    order = np.argsort(bucket, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(bucket[order])) + 1):
        yield int(bucket[rows[0]]), rows


def _key(rows: pa.Table) -> pa.Array:
    """Ids that tell a new market from a known one of the same name."""
    new = pc.equal(rows["sample"], "new") if "sample" in rows.column_names else False
    return whole(pc.binary_join_element_wise(pc.if_else(new, "+", "="), rows["market"], ""))


def _deal_cases(buckets: int, cases: Cases) -> Iterator[tuple[int, Cases]]:
    return ((bucket, cases.take(rows)) for bucket, rows in _dealt(cases.labels["market"], buckets))


def _deal_tastes(
    buckets: int, parameters: Sequence[str], table: pa.Table
) -> Iterator[tuple[int, tuple[pa.Array, Array]]]:
    if len(table):
        keys, tastes = _key(table), from_map(parameters, whole(table["tastes"]))
        for bucket, rows in _dealt(table["market"], buckets):
            yield bucket, (keys.take(rows), tastes[rows])


def _match(bucket: tuple[int, list[Any]]) -> Iterator[Modelled]:
    given = [piece for piece in bucket[1] if not isinstance(piece, Cases)]
    keys = pa.concat_arrays([pa.array([], pa.string()), *(keys for keys, _ in given)])
    blocks = {_key(p.labels.slice(0, 1))[0].as_py(): p for p in bucket[1] if isinstance(p, Cases)}
    # New markets are packed apart, without what the run's other jobs need.
    for _, alike in groupby(sorted(blocks), key=lambda key: key[0]):
        cases = Cases.concatenate([blocks[key] for key in alike])
        none = np.full((1, len(cases.design.parameters)), np.nan)
        tastes = np.concatenate([*(values for _, values in given), none])
        tastes = tastes[pc.index_in(_key(cases.labels), keys).fill_null(-1).to_numpy()]
        known = ~np.isnan(tastes).any(axis=1) | (cases.available.sum(axis=1) == 1)
        yield from (Modelled(part, Demand.of_markets(tastes[known])) for part in cases.part(known))
        yield from (Modelled(part, None) for part in cases.part(~known))
