"""The `aggregate` job: trips to markets."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NotRequired

from glam_spark.jobs.declaration import (
    DATA_KEYS,
    PLACE_KEYS,
    Job,
    RequiredFile,
    Spreads,
    StoredTable,
)
from glam_spark.study.data_sections import Aggregate
from glam_spark.study.schema import Study
from glam_spark.summaries import JobSummary, Summaries

if TYPE_CHECKING:
    from glam_spark.jobs.inputs import Inputs
    from glam_spark.jobs.outcome import Outcome
    from glam_spark.report.brief import Brief


class AggregateSummary(JobSummary):
    rows: int
    markets: int
    trips: float
    dropped_markets: int
    dropped_trips: float
    rescaled_cases: int
    attributes: dict[str, int]  # pairs of a market and an alternative, by their attributes' source
    shares: dict[str, float]
    excluded_rows: int
    alternatives: list[str]
    averaged: list[str]  # the columns, and the parts of terms that were worked out trip by trip
    aggregated_days: NotRequired[int]
    stored_days: NotRequired[int]


def averages_codes(summary: Mapping[str, Any]) -> bool:
    """Whether a run is of the first release, which tested `==` and `in` on a market's averages."""
    return "averaged" not in summary


class AggregateJob(Job):
    name = "aggregate"
    purpose = "Group trips into markets."
    tables = {"markets": StoredTable(("market", "alternative"), hidden=("squared_weights",))}
    main_table = "markets"
    table_to_see = "markets"
    makes_markets = True

    def run(self, section: Aggregate, inputs: "Inputs") -> "Outcome[AggregateSummary]":
        from glam_spark.jobs.aggregate.job import aggregate

        return aggregate(section, inputs)

    def validate(self, section: Aggregate, inputs: "Inputs") -> Mapping[str, Any]:
        return {"warnings": inputs.required(self.name).summary["warnings"]}

    def required_files(self, study: Study) -> Iterable[RequiredFile]:
        yield "data.path", study.data.path
        if study.aggregate and (skims := study.aggregate.fill.skims):
            routed = study.route_choice and study.network.demand
            if skims.path or not routed:
                yield "aggregate.fill.skims.path", skims.path

    def outdated_by(self, study: Study) -> Sequence[str]:
        return [*DATA_KEYS, *PLACE_KEYS] if study.assign else DATA_KEYS

    def brief(self, summaries: Summaries, study: Study) -> "Brief":
        from glam_spark.jobs.aggregate.brief import brief

        return brief(summaries, study)

    def spreads(self, study: Study, summary: Mapping[str, Any]) -> Spreads:
        from glam_spark.data.attributes import Attributes

        attributes = Attributes.of(study, summary["alternatives"], averages_codes(summary))
        return {
            "attributes": ("", list(attributes.own)),
            "market_attributes": (
                "",
                [name for name in attributes.shared if name not in study.keys],
            ),
        }
