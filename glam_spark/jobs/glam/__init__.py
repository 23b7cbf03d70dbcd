"""The `estimate` job: GLAM logit, by the projection of its paper or by a posterior."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from glam_spark.jobs.declaration import (
    PLACE_KEYS,
    Job,
    Spreads,
    StoredTable,
)
from glam_spark.study.glam_sections import Estimate
from glam_spark.study.schema import Study
from glam_spark.summaries import JobSummary, Numbers, Summaries, TripTotals

if TYPE_CHECKING:
    from glam_spark.jobs.inputs import Inputs
    from glam_spark.jobs.outcome import Outcome
    from glam_spark.report.brief import Brief
    from glam_spark.report.panels import Section
    from glam_spark.report.text import TextTable


class BootstrapSummary(TypedDict):
    replicates: int
    level: float
    unconverged_replicates: int
    errors: dict[str, Any]  # these three each have priors, mean_tastes and taste_spreads
    low: dict[str, Any]
    high: dict[str, Any]


class TuningSummary(TypedDict):
    metric: str
    validation_markets: int
    best: dict[str, Any]
    grid: list[dict[str, Any]]


class MethodSummary(TypedDict):
    """What either method reports of its fit. Lists run over the clusters."""

    markets: int
    failed_markets: int
    converged: bool
    passes: int
    sample_passes: int
    in_sample: Numbers
    totals: TripTotals
    cluster_markets: list[int]
    priors: list[Numbers]
    mean_tastes: Numbers
    taste_spreads: Numbers
    on_bound: dict[str, int]
    unidentified: list[str]
    # Only the projection has these.
    infeasible_markets: NotRequired[int]
    fallback_markets: NotRequired[int]
    floored_shares: NotRequired[int]
    update: NotRequired[str]
    objective: NotRequired[float]
    fixed_point_gap: NotRequired[float]
    bootstrap: NotRequired[BootstrapSummary]
    # Only the posterior has these.
    log_marginal_likelihood: NotRequired[float]
    prior_spreads: NotRequired[list[Numbers]]
    prior_errors: NotRequired[list[Numbers]]
    prior_correlations: NotRequired[list[dict[str, Numbers]]]
    posterior_model: NotRequired[dict[str, Any]]


class EstimateSummary(MethodSummary, JobSummary):
    method: str
    uninformative_markets: int
    excluded_rows: int
    alternatives: list[str]
    parameters: list[str]
    first_stage: list[dict[str, Any]]
    warm_start: NotRequired[bool]
    tuning: NotRequired[TuningSummary]


class EstimateJob(Job):
    name = "estimate"
    purpose = "Estimate GLAM logit: a taste vector for each market."
    tables = {
        "tastes": StoredTable(
            ("market",), hidden=("place", "baseline", "posterior", "residuals", "terms")
        ),
        "priors": StoredTable(("pass", "cluster")),
        "bootstrap": StoredTable(),
        "tuning": StoredTable(),
    }
    main_table = "tastes"
    table_to_see = "tastes"
    has_defaults = True
    slow_imports = ("glam_spark.jobs.glam.job", "sklearn.cluster")
    settings = ("method", "clusters", "tolerance", "share_floor", "update", "tune")

    def run(self, section: Estimate, inputs: "Inputs") -> "Outcome[EstimateSummary]":
        from glam_spark.jobs.glam.job import estimate

        return estimate(inputs.markets, inputs.study, section, inputs.previous.get(self.name))

    def validate(self, section: Estimate, inputs: "Inputs") -> Mapping[str, Any]:
        from glam_spark.jobs.glam.checks import require_markets
        from glam_spark.jobs.markets import controlled

        require_markets(inputs.markets.packed.census, section)
        controlled(inputs.markets, inputs.study)
        return {}

    def outdated_by(self, study: Study) -> Sequence[str]:
        return [*super().outdated_by(study), *PLACE_KEYS, "assign.method"]

    def spreads(self, study: Study, summary: Mapping[str, Any]) -> Spreads:
        has_errors = study.estimate and study.estimate.method == "posterior"
        return {
            "priors": ("prior_", summary["parameters"]),
            "errors": ("error_", summary["parameters"] if has_errors else []),
        }

    def brief(self, summaries: Summaries, study: Study) -> "Brief":
        from glam_spark.jobs.glam.brief import brief

        return brief(summaries, study)

    def terminal_tables(self, summary: dict[str, Any]) -> Iterator["TextTable"]:
        from glam_spark.jobs.glam.terminal import taste_tables

        return taste_tables(summary)

    def report_sections(self) -> Sequence["Section"]:
        from glam_spark.jobs.glam.figures import SECTIONS

        return SECTIONS
