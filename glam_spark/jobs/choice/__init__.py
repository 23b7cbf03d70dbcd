"""What the `logit` and `latent_class` families share."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from glam_spark.jobs.declaration import (
    Job,
    RequiredFile,
)
from glam_spark.study.choice_sections import ChoiceJob
from glam_spark.study.schema import Study
from glam_spark.summaries import JobSummary, TripTotals

if TYPE_CHECKING:
    from glam_spark.jobs.inputs import Inputs


class FitMeasures(TypedDict):
    """How well a model fits: for one segment, or totalled over all."""

    cases: int
    decision_makers: int
    log_likelihood: float
    null_log_likelihood: float
    free_parameters: int
    choices: float
    rho2: float
    adjusted_rho2: float
    aic: float
    bic: float
    constants_log_likelihood: float | None
    constants_rho2: float | None
    converged: bool
    holdout_cases: int
    holdout_log_likelihood: float | None
    totals: TripTotals
    holdout_totals: TripTotals | None
    dropped_terms: NotRequired[list[str]]  # of a segment


class ChoiceSummary(FitMeasures, JobSummary):
    """What both jobs report. With `by`, a fit's own keys are under each of the `segments`."""

    first_stage: list[dict[str, Any]]
    uninformative_cases: int
    excluded_rows: int
    new_cases: int
    choice_weights: NotRequired[list[float]]  # by alternative, from `population_shares`
    alternatives: list[str]
    new_alternatives: NotRequired[list[str]]  # those that only the new cases have
    tests: NotRequired[list[dict[str, Any]]]
    segments: NotRequired[dict[str, Mapping[str, Any]]]
    failed_segments: NotRequired[dict[str, str]]


class LikelihoodJob(Job):
    """A job that fits by maximum likelihood, perhaps by segment, and predicts any new cases."""

    def validate(self, section: ChoiceJob, inputs: "Inputs") -> Mapping[str, Any]:
        from glam_spark.jobs.choice.fitting import Task

        Task.of(self.name, inputs.markets, inputs.study)
        return {"new_markets": inputs.count_new_markets(self.name)}

    def required_files(self, study: Study) -> Iterable[RequiredFile]:
        yield from super().required_files(study)
        section = study.choice_jobs.get(self.name)
        if section and section.path:
            yield f"{self.name}.path", section.path

    def shows_segment(self, study: Study, summary: Mapping[str, Any]) -> bool:
        return "segments" in summary
