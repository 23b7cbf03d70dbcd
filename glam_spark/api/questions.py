"""Policy questions."""

import pandas as pd

from glam_spark.api.base import (
    Frame,
    Result,
    Specification,
    after_aggregating,
    data_tables,
    runner_on,
    study_of,
)
from glam_spark.backends import to_table
from glam_spark.errors import InputError
from glam_spark.jobs.policy import new_markets_job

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
    def intervals(self) -> pd.DataFrame:
        """A row for each uncertain number of the summary: its keys there, and its interval."""
        return self._frame("policy_intervals", "estimate.method: posterior, and policy.draws")

    @property
    def by_market(self) -> Frame:
        """A row for each market: its own elasticities, values and changes of surplus."""
        return self._frame("policy_markets")


def ask(
    study: Specification,
    model: Result,
    frame: Frame,
    *,
    skims: Frame | None = None,
    new: Frame | None = None,
) -> PolicyResult:
    """Answer the study's `policy` section for the markets of `frame`, and any `new` ones.

    `model` is a result of `Glam`, `Logit`, `LatentClass` or `compare`, fitted with the same study.
    """
    whole = study_of(study)
    if whole.policy is None:
        raise InputError("the study has no `policy` section; add one, with the questions to ask")
    if (new is None) != (whole.policy.trips is None):
        raise InputError("new markets need both policy.trips and the `new` frame")
    job = _job(model)
    named = whole.policy.model or {"estimate": "glam", "compare": None}.get(job, job)
    if named is None:
        raise InputError("policy.model: say which of the compared models is to answer")
    # The model's own sections say how it was fitted, how it splits the markets, and so on.
    fitted = model._study
    sections = {name: getattr(fitted, name) if name == job else None for name in _MODEL_JOBS}
    sections["policy"] = whole.policy.model_copy(update={"model": named})
    if whole.assign and fitted.assign and new is None:
        sections["assign"] = whole.assign.model_copy(
            update={"neighbours": fitted.assign.neighbours}
        )
    whole = whole.model_copy(update=sections)
    if whole.policy_job != job:
        raise InputError(f"policy.model is {named}, but this is a result of `{job}`")
    tables, on_demand = data_tables(whole, frame, skims), []
    if new is not None:
        tables[f"{new_markets_job(whole)}.path"] = "the new frame", to_table(new)
        if job == "estimate":
            on_demand.append("assign")
    runner = runner_on(tables, whole, after_aggregating(whole, "policy"), model, on_demand)
    runner.required(job)  # an outdated model is refused before the frame is read
    if on_demand and whole.assign is None:
        raise InputError("new markets need neighbours, so the study needs `assign`")
    answers = PolicyResult._of(runner.study, runner)
    answers._model = model
    return answers


def _job(model: Result) -> str:
    for job in _MODEL_JOBS:
        if isinstance(model, Result) and job in model._summary:
            return job
    raise InputError(f"expected a fitted model's result, not {type(model).__name__}")
