"""The `logit` job: a multinomial, nested or mixed logit by maximum likelihood."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NotRequired

from glam_spark.jobs.choice import ChoiceSummary, FitMeasures, LikelihoodJob
from glam_spark.jobs.declaration import (
    Spreads,
    StoredTable,
)
from glam_spark.study.choice_sections import Logit
from glam_spark.study.logit_extensions import Extensions
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning, Numbers, Summaries

if TYPE_CHECKING:
    from glam_spark.jobs.inputs import Inputs
    from glam_spark.jobs.outcome import Outcome
    from glam_spark.report.brief import Brief
    from glam_spark.report.panels import Section
    from glam_spark.report.text import TextTable


class LogitFitSummary(FitMeasures):
    """One fit: that of a segment, or without `by` that of the whole job."""

    passes: int
    holdout_rho2: float | None
    holdout_accuracy: float | None
    parameters: Numbers
    standard_errors: Numbers
    robust_errors: Numbers
    clustered_errors: Numbers | None
    value_of_time: dict[str, dict[str, float | None]]
    tests: list[dict[str, Any]]
    externality: NotRequired[dict[str, Any]]
    nests: NotRequired[Numbers]
    allocations: NotRequired[dict[str, Numbers]]
    scales: NotRequired[Numbers]
    spreads: NotRequired[Numbers]
    correlations: NotRequired[dict[str, Numbers]]
    willingness_to_pay: NotRequired[list[str]]
    random_tastes: NotRequired[dict[str, dict[str, Any]]]
    value_of_time_distribution: NotRequired[dict[str, dict[str, Any]]]
    simulation: NotRequired[dict[str, Any]]
    plain_log_likelihood: NotRequired[float]
    warnings: list[JobWarning]


class LogitJob(LikelihoodJob):
    name = "logit"
    purpose = "Estimate a multinomial, nested or mixed logit by maximum likelihood."
    tables = {
        "logit_fits": StoredTable(hidden=("model",)),
        "logit_parameters": StoredTable(),
        "logit_tests": StoredTable(),
        "logit_sensitivity": StoredTable(),
        "logit_tastes": StoredTable(("sample", "decision_maker")),
        "logit_predictions": StoredTable(("sample", "market"), hidden=("residuals", "terms")),
    }
    main_table = "logit_fits"
    table_to_see = "logit_parameters"
    has_defaults = True
    settings = ("by", "fixed", "population_shares", "externality", *Extensions.model_fields)

    def run(self, section: Logit, inputs: "Inputs") -> "Outcome[ChoiceSummary]":
        from glam_spark.jobs.logit.job import logit

        new = inputs.new_markets(self.name, inputs.markets.alternatives)
        return logit(inputs.markets, inputs.study, new)

    def validate(self, section: Any, inputs: "Inputs") -> Mapping[str, Any]:
        from glam_spark.jobs.logit.job import logit_task

        logit_task(inputs.markets, inputs.study)
        return {"new_markets": inputs.count_new_markets(self.name)}

    def spreads(self, study: Study, summary: Mapping[str, Any]) -> Spreads:
        random = list(study.logit.random) if study.logit else []
        return {"means": ("mean_", random), "deviations": ("deviation_", random)}

    def brief(self, summaries: Summaries, study: Study) -> "Brief":
        from glam_spark.jobs.logit.brief import brief

        return brief(summaries, study)

    def terminal_tables(self, summary: dict[str, Any]) -> Iterator["TextTable"]:
        from glam_spark.jobs.logit.terminal import logit_tables

        return logit_tables(summary)

    def report_sections(self) -> Sequence["Section"]:
        from functools import partial

        from glam_spark.jobs.logit.figures import hypothesis_panels, mixing_panels
        from glam_spark.report.estimates import estimate_panels, headline
        from glam_spark.report.panels import ANSWER, Section
        from glam_spark.report.shares import calibration

        makers: list[Any] = [
            partial(estimate_panels, self.name, "Logit estimates"),
            mixing_panels,
            hypothesis_panels,
            partial(calibration, self.name, "logit_predictions"),
        ]
        return [
            Section(ANSWER, 3, [partial(headline, self.name)]),
            Section("Logit", 30, makers, reads=["logit_predictions"]),
        ]
