"""Policy questions."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from glam_spark.api.base import (
    Frame,
    Joins,
    Result,
    Specification,
    after_aggregating,
    data_tables,
    join_tables,
    runner_on,
    study_of,
)
from glam_spark.backends import to_table
from glam_spark.errors import InputError
from glam_spark.jobs.policy import new_markets_job
from glam_spark.study.policy_sections import Policy
from glam_spark.summaries import JobWarning

_MODEL_JOBS = ("compare", "estimate", "logit", "latent_class")


class PolicyResult(Result):
    """What `ask` returns. `by_market` is the kind of frame that was given; the rest are pandas."""

    __slots__ = ()

    @property
    def responses(self) -> pd.DataFrame:
        """A row for each response, group and alternative: elasticities and diversion ratios."""
        return self._frame("policy_responses", "policy.responses")

    @property
    def values(self) -> pd.DataFrame:
        """A row for each value of time or compensating variation, and group: its distribution."""
        return self._frame("policy_values", "policy.value_of_time or policy.compensating_variation")

    @property
    def scenarios(self) -> pd.DataFrame:
        """A row for each scenario or level of a sweep, and group: trips, revenue and surplus."""
        return self._frame("policy_scenarios", "policy.scenarios or policy.sweeps")

    @property
    def discounts(self) -> pd.DataFrame:
        """A row for each budget and zone: whether it is chosen, what it adds and what it costs."""
        return self._frame("policy_discounts", "policy.discount")

    @property
    def optima(self) -> pd.DataFrame:
        """A row for each sweep and objective: the best level, and its trips and takings."""
        return self._frame("policy_optima", "`maximise` in a sweep")

    @property
    def models(self) -> pd.DataFrame:
        """A row for each model and number of the summary: its keys there, and its value."""
        return self._frame("policy_models", "policy.beside, or several models")

    @property
    def intervals(self) -> pd.DataFrame:
        """A row for each uncertain number of the summary: its keys there, and its interval."""
        return self._frame("policy_intervals", "estimate.method: posterior, and policy.draws")

    @property
    def by_market(self) -> Frame:
        """A row for each market: its own elasticities, values and changes of surplus."""
        return self._frame("policy_markets")


def ask(
    study: Specification,
    model: Result | Sequence[Result],
    frame: Frame,
    *,
    skims: Frame | None = None,
    new: Frame | None = None,
    joins: Joins | None = None,
) -> PolicyResult:
    """Answer the study's `policy` section for the markets of `frame`, and any `new` ones.

    `model` is a result of `Glam`, `Logit`, `LatentClass` or `compare`, fitted with the same study.
    Given several, the first answers, and the others' answers stand beside its own.
    """
    whole = study_of(study)
    if whole.policy is None:
        raise InputError("the study has no `policy` section; add one, with the questions to ask")
    if (new is None) != (whole.policy.trips is None):
        raise InputError("new markets need both policy.trips and the `new` frame")
    models: list[Any] = list(model) if isinstance(model, list | tuple) and model else [model]
    results = {_job(result): result for result in models}
    if len(results) < len(models):
        raise InputError("two of the models are of one kind; ask them one at a time")
    # A model's own sections say how it was fitted, how it splits the markets, and so on.
    sections = {j: getattr(results[j]._study, j) if j in results else None for j in _MODEL_JOBS}
    sections["policy"] = policy = _naming(whole.policy, list(results))
    fitted = results.get("estimate", models[0])._study
    if whole.assign and fitted.assign and new is None:
        sections["assign"] = whole.assign.model_copy(
            update={"neighbours": fitted.assign.neighbours}
        )
    whole = whole.model_copy(update=sections)
    for name in (policy.model, *policy.beside):
        if whole.job_of(name) not in results:
            jobs = " and ".join(f"`{job}`" for job in results)
            key = "model is" if name == policy.model else "beside has"
            raise InputError(f"policy.{key} {name}, but this is a result of {jobs}")
    if policy.without_clusters and "estimate" not in whole.policy_jobs:
        raise InputError("policy.without_clusters: only GLAM has clusters, so ask that model")
    tables, on_demand = data_tables(whole, frame, skims, joins), []
    tables = tables | models[0]._joins | join_tables(whole, joins)
    if new is not None:
        tables[f"{new_markets_job(whole)}.path"] = "the new frame", to_table(new)
        if whole.policy_job == "estimate":
            on_demand.append("assign")
    runner = runner_on(tables, whole, after_aggregating(whole, "policy"), models, on_demand)
    for job in whole.policy_jobs:  # an outdated model is refused before the frame is read
        runner.alternatives = runner.required(job).summary["alternatives"]
    if on_demand and whole.assign is None:
        raise InputError("new markets need neighbours, so the study needs `assign`")
    answers = PolicyResult._of(runner.study, runner)
    if whole.numbers_rows and "estimate" in whole.policy_jobs:
        text = (
            "without data.id, markets find their tastes by their rows' numbers, so the frame must "
            "have the rows that were fitted, in the same order"
        )
        answers._summary["policy"]["warnings"].append(JobWarning("by_row_number", text))
    answers._model = results[whole.policy_job]
    return answers


def _naming(policy: Policy, jobs: list[str]) -> Policy:
    """The section with its models named: where it is silent, after the results that were given."""
    names = [{"estimate": "glam"}.get(job, job) for job in jobs]
    lead = policy.model or names[0]
    if lead == "compare":
        raise InputError("policy.model: say which of the compared models is to answer")
    others = [name for name in names if name not in (lead, "compare") and len(jobs) > 1]
    if "compare" in names[1:] and not policy.beside and not policy.model:
        raise InputError("policy.beside: say which of the compared models are to answer")
    return policy.model_copy(update={"model": lead, "beside": policy.beside or others})


def _job(model: Result) -> str:
    for job in _MODEL_JOBS:
        if isinstance(model, Result) and job in model._summary:
            return job
    raise InputError(f"expected a fitted model's result, not {type(model).__name__}")
