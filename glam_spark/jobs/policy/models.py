"""The markets that `policy` answers for, each with the demand of the model that was chosen."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases
from glam_spark.errors import InputError
from glam_spark.jobs.choice.fitting import choice_weights
from glam_spark.jobs.choice.predictions import sample_names, stored_models
from glam_spark.jobs.choice.segments import Columns, Segment, by_segment
from glam_spark.jobs.markets import Markets, controlled
from glam_spark.jobs.matching import union
from glam_spark.jobs.outcome import Outcome
from glam_spark.jobs.policy.doubts import model_warnings
from glam_spark.jobs.policy.source import Modelled, Source
from glam_spark.jobs.policy.tastes import StoredTastes
from glam_spark.jobs.residuals import Residuals, has_residuals, unstored_warning
from glam_spark.models.extended_logit.model import ExtendedModel
from glam_spark.models.inversion.nests import NestedModel
from glam_spark.models.inversion.random_coefficients import RandomModel
from glam_spark.models.logit.model import ChoiceModel
from glam_spark.policy.demand import Demand, Model
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

FindResult = Callable[[str], Outcome[Any] | None]  # a job's result, if it has one that still holds
_AT_ONCE = 2**22  # the most log-sums in a block: its cases times the nodes of an integral
_PREDICTIONS = {"logit": "logit_predictions", "latent_class": "class_predictions"}


@dataclass(frozen=True)
class Sources:
    """The markets that questions are put for, and the earlier jobs that can answer them."""

    markets: Markets
    new: Markets | None
    study: Study
    earlier: FindResult

    def of(self, model: str) -> Source:
        """Pair the markets with the demand that one fitted model gives them."""
        job = self.study.job_of(model)
        done = self._result(job)
        summary = (
            done.summary[model] if job == "compare" and model in done.summary else done.summary
        )
        if job == "compare" and (model not in done.summary["models"] or summary["failure"]):
            reason = summary.get("failure") or "it is not among compare.models"
            raise InputError(f"policy.model: `compare` has no fit of {model}: {reason}")
        assert self.study.policy
        blocks = self._cases(job, done, summary)
        warnings = list(model_warnings(model, summary, self.study.policy))
        if summary.get("first_stage") and self.new:
            warnings += unstored_warning(has_residuals(summary) or job != "estimate")
        if model == "glam":
            source = self._tastes().source(blocks)
            return replace(source, warnings=warnings + source.warnings)
        if self.study.policy.without_clusters:
            blocks = self._tastes().without_clusters(blocks)
        if summary.get("valid_nesting") is False:
            text = (
                f"{model}'s nesting parameters are outside the valid range, so its answers are "
                "unsound; choose another model, or run `compare` with other `groups`"
            )
            warnings.append(JobWarning("invalid_nesting", text))
        by = self.study.choice_jobs[job].by if job in self.study.choice_jobs else None
        models = _models(model, job, done)
        warnings += _mixing_warnings(models, self.study)
        return Source(blocks.flat_map(partial(_segmented, models, by)), warnings)

    def _result(self, job: str) -> Outcome[Any]:
        done = self.earlier(job)
        if done is None:
            raise InputError(f"policy: there is no `{job}` run of this study; run that job first")
        if self.markets.alternatives != done.summary["alternatives"]:
            fitted = ", ".join(done.summary["alternatives"])
            raise InputError(f"the model has other alternatives: {fitted}; fit it again")
        return done

    def _tastes(self) -> StoredTastes:
        done = self._result("estimate")
        assigned = self.earlier("assign") if self.study.data.holdout or self.new else None
        tables = [done.tables["tastes"], *([assigned.tables["assignments"]] if assigned else [])]
        count = sum(some.packed.census.markets for some in (self.markets, self.new) if some)
        return StoredTastes.of(done.summary, tables, self.study, self.markets, count)

    def _cases(self, job: str, done: Outcome[Any], summary: Mapping[str, Any]) -> Blocks[Cases]:
        """The known and the new markets, with their trips and any control function's residuals."""
        study, markets, new = self.study, self.markets, self.new
        population = study.choice_jobs[job].population_shares if job in study.choice_jobs else {}
        by_choice = np.array(
            summary.get("choice_weights") or choice_weights(job, markets, population)
        )
        if first_stage := summary.get("first_stage"):
            markets = controlled(markets, study, first_stage)[0]
            if new:
                new = controlled(new, study, first_stage)[0]
        if first_stage and job != "estimate":  # GLAM's residuals are read with its tastes
            residuals = Residuals.of(study, markets.packed.design)
            if (stored := done.tables.get(_PREDICTIONS.get(job, ""))) is not None:
                known = residuals.in_tables([markets.engine.adopt(stored)])
                markets = residuals.kept_by(markets, known)
            if new:
                new = residuals.kept_by(new, residuals.in_markets(markets))
        parts = [markets.packed.cases.map(partial(_with_trips, by_choice))]
        return union([*parts, new.packed.cases.map(partial(_with_trips, None))] if new else parts)


def _with_trips(by_choice: Array | None, cases: Cases) -> Cases:
    """Label each market with its trips and its sample.

    `by_choice` weighs the counts of each alternative. It is None for new markets, whose trips are
    their weights.
    """
    counts = cases.counts if by_choice is None else cases.counts * by_choice
    trips = cases.weight if by_choice is None else counts @ np.ones(len(by_choice))
    sample = sample_names(cases, new=by_choice is None)
    labels = cases.labels.drop_columns("trips").append_column("trips", pa.array(trips))
    return replace(cases, labels=labels.append_column("sample", sample), counts=counts)


def _models(model: str, job: str, done: Outcome[Any]) -> Mapping[Segment, Model]:
    if job == "compare":
        rows = done.tables["comparison"].collect().to_pylist()
        text = next(row["fitted_model"] for row in rows if row["model"] == model)
        kind: Any = {"logit": ChoiceModel, "rcl": RandomModel}.get(model, NestedModel)
        return {None: kind.from_json(text)}
    return stored_models(done.tables["logit_fits" if job == "logit" else "class_fits"])


def _segmented(models: Mapping[Segment, Model], by: Columns, block: Cases) -> Iterator[Modelled]:
    for segment, cases in by_segment(by, block):
        if (model := models.get(segment)) is None:
            yield Modelled(cases, None)
            continue
        step = _AT_ONCE // (model.nodes.shape[1] if isinstance(model, ExtendedModel) else 1)
        for low in range(0, len(cases), step):
            (part,) = cases.part(np.arange(len(cases)) // step == low // step)
            yield Modelled(part, Demand.of(model, part))


def _mixing_warnings(models: Mapping[Segment, Model], study: Study) -> Iterator[JobWarning]:
    """Say how a mixed logit's values in money are to be read."""
    assert study.policy
    cost = study.policy.cost_parameter
    mixed = [m for m in models.values() if isinstance(m, ExtendedModel) and m.structure.random]
    if cost and any(m.may_vanish[m.parameters.index(cost)] for m in mixed):
        yield JobWarning(
            "mean_cost_taste",
            f"the taste for '{cost}' comes arbitrarily near zero for some travellers, so values in "
            "money use its mean; for each traveller's own, make it negative_lognormal",
        )
    if mixed and study.policy.value_of_time:
        yield JobWarning(
            "mean_of_market",
            "these quantiles are over markets, each at its travellers' mean; for the spread "
            "between people, see the results of logit.value_of_time",
            "policy.value_of_time",
        )
