"""Policy questions."""

import pandas as pd

from glam_spark.api.base import Frame, Result, Specification, prepare, study_of
from glam_spark.engine.frames import to_table
from glam_spark.errors import InputError
from glam_spark.pipeline.assign import assign
from glam_spark.pipeline.markets import from_new
from glam_spark.pipeline.outcome import Outcome
from glam_spark.pipeline.plan import stale_key
from glam_spark.pipeline.policy import policy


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
    # The model's own section says how it splits the markets, and what its classes depend on.
    sections = {name: getattr(model._study, name) for name in ("logit", "latent_class", "compare")}
    sections = {name: section if name == job else None for name, section in sections.items()}
    sections["policy"] = whole.policy.model_copy(update={"model": named})
    whole = whole.model_copy(update=sections)
    if whole.policy_job != job:
        raise InputError(f"policy.model is {named}, but this is a result of `{job}`")
    if key := stale_key(job, model._study.record(), whole):
        raise InputError(f"{key} is not as it was when the model was fitted; fit it again")
    checked, fitted = (
        whole.serving("policy", *["assign"] * (new is not None and job == "estimate")),
        model._summary,
    )
    markets, done = prepare(checked, frame, skims)
    fresh, results = (
        None,
        {name: Outcome(summary, model._tables) for name, summary in fitted.items()},
    )
    try:
        if list(markets.packed.design.alternatives) != model._alternatives:
            raise InputError(f"the model has other alternatives: {', '.join(model._alternatives)}")
        if new is not None:
            source = markets.engine.adopt(to_table(new))
            fresh = from_new(source, checked, "the new frame", model._alternatives)
        if fresh and job == "estimate":
            if checked.assign is None:
                raise InputError("new markets need neighbours, so the study needs `assign`")
            held = markets if checked.data.holdout else None
            tastes = markets.engine.adopt(model._tables["tastes"])
            results["assign"] = assign(tastes, fitted[job], checked, held, fresh)
        done["policy"] = policy(markets, checked, results.get, fresh)
    finally:
        for some in filter(None, (markets, fresh)):
            some.packed.release()
    answers = PolicyResult._of(checked, done)
    answers._model = model
    return answers


def _job(model: Result) -> str:
    for job in ("compare", "estimate", "logit", "latent_class"):
        if isinstance(model, Result) and job in model._summary:
            return job
    raise InputError(f"expected a fitted model's result, not {type(model).__name__}")
