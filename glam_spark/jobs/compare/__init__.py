"""The `compare` job: GLAM, its paper's benchmark models and two baselines, on the same split."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NotRequired

from glam_spark.jobs.declaration import (
    DATA_KEYS,
    MODEL_KEYS,
    Job,
    StoredTable,
)
from glam_spark.study.glam_sections import Compare
from glam_spark.study.schema import Study
from glam_spark.summaries import JobSummary, Summaries

if TYPE_CHECKING:
    from glam_spark.jobs.inputs import Inputs
    from glam_spark.jobs.outcome import Outcome
    from glam_spark.report.brief import Brief
    from glam_spark.report.panels import Section
    from glam_spark.report.text import TextTable


class CompareSummary(JobSummary):
    """The comparison's summary, with each model's scores, parameters or `failure` by name."""

    mnl: NotRequired[dict[str, Any]]
    nested: NotRequired[dict[str, Any]]
    ipdl: NotRequired[dict[str, Any]]
    rcl: NotRequired[dict[str, Any]]
    logit: NotRequired[dict[str, Any]]
    neighbour_shares: NotRequired[dict[str, Any]]
    glam: NotRequired[dict[str, Any]]
    models: list[str]
    training_markets: int
    holdout_markets: int
    uninformative_markets: int
    alternatives: list[str]


class CompareJob(Job):
    name = "compare"
    purpose = "Score GLAM against benchmark models and baselines."
    tables = {
        "comparison": StoredTable(hidden=("fitted_model",)),
        "comparison_parameters": StoredTable(),
    }
    main_table = "comparison"
    table_to_see = "comparison"
    has_defaults = True
    settings = ("reference", "nests", "rcl")

    def run(self, section: Compare, inputs: "Inputs") -> "Outcome[CompareSummary]":
        from glam_spark.jobs.compare.comparison import Comparison
        from glam_spark.jobs.compare.job import compare

        comparison = Comparison(inputs.markets, inputs.study, section)
        return compare(comparison, lambda: inputs.required("estimate"))

    def needs(self, study: Study) -> Sequence[str]:
        return ["estimate"]

    def outdated_by(self, study: Study) -> Sequence[str]:
        return [*DATA_KEYS, *MODEL_KEYS, "groups"]

    def brief(self, summaries: Summaries, study: Study) -> "Brief":
        from glam_spark.jobs.compare.brief import brief

        return brief(summaries, study)

    def terminal_tables(self, summary: dict[str, Any]) -> Iterator["TextTable"]:
        from glam_spark.jobs.compare.terminal import comparison_tables

        return comparison_tables(summary)

    def report_sections(self) -> Sequence["Section"]:
        from glam_spark.jobs.compare.figures import SECTIONS

        return SECTIONS
