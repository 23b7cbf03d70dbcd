"""Policy questions, asked of a fitted model."""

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
    """The answers to a study's policy questions, as `ask` returns them."""

    __slots__ = ()

    @property
    def responses(self) -> pd.DataFrame:
        """The elasticities and diversion ratios.

        Returns:
            A pandas frame with a row for each response, group and `alternative`. It has the
                response's `name`, `grouping` and `group_name` (both null for the whole region),
                `elasticity`, `diversion` and their `weighted_` forms.

        Raises:
            InputError: If the study has no `policy.responses`.
        """
        return self._frame("policy_responses", "policy.responses")

    @property
    def values(self) -> pd.DataFrame:
        """The distributions of values of time and of compensating variations.

        Returns:
            A pandas frame with a row for each `measure`, its `name` and group. It has `unit`,
                `median`, `ratio_of_means`, the quantiles and their `weighted_` forms.

        Raises:
            InputError: If the study has neither `policy.value_of_time` nor
                `policy.compensating_variation`.
        """
        return self._frame("policy_values", "policy.value_of_time or policy.compensating_variation")

    @property
    def scenarios(self) -> pd.DataFrame:
        """The trips, revenue and surplus under each scenario.

        Returns:
            A pandas frame with a row for each scenario, or `level` of a sweep, and group. It has
                `name`, `trips_before_<alternative>` and `trips_after_<alternative>`, the same for
                `shares` and `revenue`, and `surplus_change`.

        Raises:
            InputError: If the study has neither `policy.scenarios` nor `policy.sweeps`.
        """
        return self._frame("policy_scenarios", "policy.scenarios or policy.sweeps")

    @property
    def discounts(self) -> pd.DataFrame:
        """The zones that are chosen for a discount under each budget.

        Returns:
            A pandas frame with a row for each `budget` and `zone`. It has `chosen`, `trips` and
                `revenue` without the discount, `added_trips` and `revenue_loss`.

        Raises:
            InputError: If the study has no `policy.discount`.
        """
        return self._frame("policy_discounts", "policy.discount")

    @property
    def optima(self) -> pd.DataFrame:
        """The best level of each sweep.

        Returns:
            A pandas frame with a row for each sweep's `name` and `objective`. It has the best
                `level`, the objective's `value` there, `trips`, `revenue`, `charges` and
                `surplus_change`.

        Raises:
            InputError: If no sweep has `maximise`.
        """
        return self._frame("policy_optima", "`maximise` in a sweep")

    @property
    def models(self) -> pd.DataFrame:
        """The answers of several models, set beside each other.

        Returns:
            A pandas frame with a row for each `model` and number in the summary. It has `answer`,
                which holds that number's keys in the summary, and `value`.

        Raises:
            InputError: If only one model was asked.
        """
        return self._frame("policy_models", "policy.beside, or several models")

    @property
    def intervals(self) -> pd.DataFrame:
        """The intervals of the answers, from draws of GLAM's posterior tastes.

        Returns:
            A pandas frame with a row for each uncertain number in the summary. It has `answer`,
                which holds that number's keys in the summary, `estimate`, `low` and `high`.

        Raises:
            InputError: If the model was not fitted with `estimate.method: posterior`, or
                `policy.draws` is zero.
        """
        return self._frame("policy_intervals", "estimate.method: posterior, and policy.draws")

    @property
    def by_market(self) -> Frame:
        """The answers for each market by itself.

        Returns:
            A frame of the kind that was given, with a row for each `market`. It has `sample`, and
                for each question that was asked `own_elasticity_<name>`, `value_of_time_<name>`,
                `compensating_variation_<name>` or `surplus_change_<name>`.
        """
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
    """Answer the questions in the study's `policy` section with a fitted model.

    Args:
        study: The study, as a mapping or the path of its file. Its data and utilities must be those
            that the model was fitted with.
        model: A result of `Glam`, `Logit`, `LatentClass` or `compare`. Given a list of results of
            different kinds, the first answers unless `policy.model` names another, and the others'
            answers stand beside its own.
        frame: The markets or cases to answer for, as a pandas or Spark frame. It need not have
            every alternative.
        skims: The table of skims, if the study has `aggregate.fill.skims`.
        new: Further markets without outcomes, if the study has `policy.trips`.
        joins: A frame or `None` for each entry of `data.join`, in order. Where none is given, the
            frame that was given to `fit` is used, or else the entry's `path`.

    Returns:
        The answers, with a table for each kind of question.

    Raises:
        InputError: If the study has no `policy` section, the model was fitted with a different
            study, two models are of one kind, or the study or the data has a mistake.

    Examples:
        ```python
        answers = ask("conf/markets.yaml", result, markets)
        print(answers.scenarios)
        ```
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
    # Each model's section is taken from the study that it was fitted with, not from this one.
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
    """Fill in `policy.model` and `policy.beside`, where unset, from the results that were given."""
    names = [{"estimate": "glam"}.get(job, job) for job in jobs]
    lead = policy.model or names[0]
    if lead == "compare":
        raise InputError("policy.model: say which of the compared models is to answer")
    others = [name for name in names if name not in (lead, "compare") and len(jobs) > 1]
    if "compare" in names[1:] and not policy.beside and not policy.model:
        raise InputError("policy.beside: say which of the compared models are to answer")
    return policy.model_copy(update={"model": lead, "beside": policy.beside or others})


def _job(model: Result) -> str:
    """Name the job that fitted a result's model."""
    for job in _MODEL_JOBS:
        if isinstance(model, Result) and job in model._summary:
            return job
    raise InputError(f"expected a fitted model's result, not {type(model).__name__}")
