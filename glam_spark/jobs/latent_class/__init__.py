"""The `latent_class` job: fit each number of classes, and choose among them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict

from glam_spark.jobs.choice import ChoiceSummary, FitMeasures, LikelihoodJob
from glam_spark.jobs.declaration import (
    Spreads,
    StoredTable,
)
from glam_spark.study.choice_sections import LatentClass
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning, Numbers, Summaries

if TYPE_CHECKING:
    from glam_spark.jobs.inputs import Inputs
    from glam_spark.jobs.outcome import Outcome
    from glam_spark.report.brief import Brief
    from glam_spark.report.panels import Section
    from glam_spark.report.text import TextTable


class ClassDescription(TypedDict):
    """What the classes are like. Each list runs over them."""

    class_sizes: list[float]
    parameters: list[Numbers]
    standard_errors: list[Numbers]
    robust_errors: list[Numbers]
    value_of_time: list[dict[str, dict[str, float | None]]]
    membership: list[dict[str, Numbers]]
    profiles: list[Numbers]
    class_shares: list[Numbers]
    market_shares: Numbers


class ClassFitSummary(FitMeasures, ClassDescription):
    """The chosen fit: that of a segment, or without `by` that of the whole job."""

    classes: int
    joint_log_likelihood: float | None
    validation_log_likelihood: float | None
    passes: int
    starts: int
    starts_at_best: int
    failed_starts: int
    start_spread: float
    sample_bic: float | None
    holdout_rho2: float | None
    holdout_accuracy: float | None
    wrong_signs: list[str]
    comparison: list[dict[str, Any]]
    tests: list[dict[str, Any]]
    warnings: list[JobWarning]


class LatentClassJob(LikelihoodJob):
    name = "latent_class"
    purpose = "Estimate a latent class choice model."
    tables = {
        "class_fits": StoredTable(hidden=("model",)),
        "class_parameters": StoredTable(),
        "class_candidates": StoredTable(),
        "class_profiles": StoredTable(),
        "class_elasticities": StoredTable(),
        "class_trace": StoredTable(),
        "class_tests": StoredTable(),
        "class_memberships": StoredTable(("sample", "decision_maker")),
        "class_predictions": StoredTable(("sample", "market"), hidden=("residuals", "terms")),
    }
    main_table = "class_fits"
    table_to_see = "class_parameters"
    settings = ("by", "fixed", "population_shares", "classes", "membership", "select", "shared")

    def run(self, section: LatentClass, inputs: "Inputs") -> "Outcome[ChoiceSummary]":
        from glam_spark.jobs.latent_class.job import latent_class

        new = inputs.new_markets(self.name, inputs.markets.alternatives)
        return latent_class(inputs.markets, inputs.study, new)

    def validate(self, section: Any, inputs: "Inputs") -> Mapping[str, Any]:
        from glam_spark.jobs.choice.people import require_personal

        facts = super().validate(section, inputs)
        require_personal(self.name, inputs.markets, section)
        return facts

    def spreads(self, study: Study, summary: Mapping[str, Any]) -> Spreads:
        fits = summary["segments"].values() if "segments" in summary else [summary]
        classes = [str(number) for number in range(max(fit["classes"] for fit in fits))]
        traits = study.latent_class.traits if study.latent_class else []
        return {
            "shares": ("share_", summary["alternatives"]),
            "contribution": ("contribution_", summary["alternatives"]),
            "elasticity": ("elasticity_", summary["alternatives"]),
            "means": ("mean_", [trait.text for trait in traits]),
            "prior": ("prior_", classes),
            "posterior": ("posterior_", classes),
        }

    def brief(self, summaries: Summaries, study: Study) -> "Brief":
        from glam_spark.jobs.latent_class.brief import brief

        return brief(summaries, study)

    def terminal_tables(self, summary: dict[str, Any]) -> Iterator["TextTable"]:
        from glam_spark.jobs.latent_class.terminal import class_tables

        return class_tables(summary)

    def report_sections(self) -> Sequence["Section"]:
        from glam_spark.jobs.latent_class.figures import SECTIONS

        return SECTIONS
