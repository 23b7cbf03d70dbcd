"""The `route_choice` job: a recursive logit on a network."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict

from glam_spark.jobs.declaration import (
    Job,
    RequiredFile,
    Spreads,
    StoredTable,
)
from glam_spark.study.route_sections import TABLES, RouteChoice
from glam_spark.study.schema import Study
from glam_spark.summaries import JobSummary, Numbers, Summaries

if TYPE_CHECKING:
    from glam_spark.jobs.inputs import Inputs
    from glam_spark.jobs.outcome import Outcome
    from glam_spark.report.brief import Brief
    from glam_spark.report.panels import Section
    from glam_spark.report.text import TextTable


NO_JOURNEYS = (
    "network.paths: give observed paths; or, to predict only, `demand` with every parameter fixed"
)


class RouteFacts(TypedDict, total=False):
    """The size of the network, and of the paths and the demand that were given."""

    model: str
    links: int
    turns: int
    lon_lat: bool | None
    trips: int
    dropped_trips: int
    pairs: int
    dropped_pairs: int


class RouteEstimates(TypedDict, total=False):
    """What observed paths give. Without them there are only the fixed `parameters`."""

    parameters: Numbers
    link_choices: int
    weighted_trips: float
    log_likelihood: float
    free_parameters: int
    aic: float
    bic: float
    converged: bool
    passes: int
    standard_errors: Numbers
    robust_errors: Numbers
    tests: list[dict[str, Any]]
    holdout_loss: float | None
    holdout_loss_spread: float | None


class RouteLoading(TypedDict, total=False):
    """What loading a demand gives."""

    loaded_trips: float
    intrazonal_pairs: int


class RouteSummary(RouteFacts, RouteEstimates, RouteLoading, JobSummary):
    flow_reference: dict[str, float] | None


class RouteChoiceJob(Job):
    name = "route_choice"
    purpose = "Estimate a recursive logit on a network, and load demand onto it."
    tables = {
        "route_parameters": StoredTable(),
        "route_tests": StoredTable(),
        "route_holdouts": StoredTable(),
        "route_flows": StoredTable(),
        "route_scales": StoredTable(),
        "route_values": StoredTable(("destination", "origin", "link")),
        "route_paths": StoredTable(("trip",)),
        "route_skims": StoredTable(("origin", "destination")),
        "route_simulated": StoredTable(("trip", "step")),
    }
    main_table = "route_skims"
    table_to_see = "route_parameters"
    uses_markets = False
    fingerprinted = ()

    def run(self, section: RouteChoice, inputs: "Inputs") -> "Outcome[RouteSummary]":
        from glam_spark.jobs.route_choice.job import route_choice

        return route_choice(section, inputs)

    def validate(self, section: RouteChoice, inputs: "Inputs") -> Mapping[str, Any]:
        from glam_spark.jobs.route_choice.job import check_network

        return check_network(section, inputs)

    def required_files(self, study: Study) -> Iterable[RequiredFile]:
        for table in TABLES:
            if table == "links" or getattr(study.network, table):
                yield f"network.{table}", getattr(study.network, table)

    def outdated_by(self, study: Study) -> Sequence[str]:
        parameters = study.route_choice.parameters if study.route_choice else []
        return ["network", "route_choice", "files", *(f"bounds.{name}" for name in parameters)]

    def spreads(self, study: Study, summary: Mapping[str, Any]) -> Spreads:
        assert study.route_choice
        return {
            "labels": (
                "",
                [*study.route_choice.skim_labels, *study.route_choice.traveller_columns],
            ),
            "traveller": ("", study.route_choice.traveller_columns),
            "expected": ("expected_", list(study.route_choice.utility)),
        }

    def brief(self, summaries: Summaries, study: Study) -> "Brief":
        from glam_spark.jobs.route_choice.brief import brief

        return brief(summaries, study)

    def terminal_tables(self, summary: dict[str, Any]) -> Iterator["TextTable"]:
        from glam_spark.report.parameters import errors_table

        yield errors_table(summary)

    def report_sections(self) -> Sequence["Section"]:
        from glam_spark.jobs.route_choice.figures import SECTIONS

        return SECTIONS
