"""Grouping trips into markets, and saying what was left out or filled in."""

import logging

from glam_spark.data.aggregation import markets_of, sums_of
from glam_spark.data.dataset import Dataset
from glam_spark.data.filling import skim_warnings
from glam_spark.data.offers import markets_table
from glam_spark.data.rows import Rows, read_rows
from glam_spark.engine.base import Engine
from glam_spark.engine.table import Table
from glam_spark.errors import counted
from glam_spark.jobs.aggregate import AggregateSummary
from glam_spark.jobs.columns import widen
from glam_spark.jobs.inputs import Inputs
from glam_spark.jobs.markets import rescaling_warnings
from glam_spark.jobs.outcome import Outcome
from glam_spark.jobs.route_choice import RouteChoiceJob
from glam_spark.study.data_sections import Aggregate
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

log = logging.getLogger(__name__)


def aggregate(section: Aggregate, inputs: Inputs) -> Outcome[AggregateSummary]:
    """Group the rows of the study's data into markets."""
    skims, data = skims_of(section, inputs), inputs.dataset()
    log.info("aggregate: reading %s", data.name)
    rows = read_rows(data, inputs.study, inputs.alternatives, skims=skims)
    sums = inputs.moved(sums_of(rows, inputs.study, {}), engine_for_sums(inputs, skims))
    done = from_sums(sums, rows, data, skims, inputs.study)
    inputs.note_levels(rows)
    return done


def engine_for_sums(inputs: Inputs, skims: Table | None) -> Engine:
    """Choose the engine that turns sums into markets: on one machine, DuckDB is twice as quick.

    A skim table has a user's own column names and types, so it stays where it was read.
    """
    return inputs.nearby if skims is None else inputs.engine


def skims_of(section: Aggregate, inputs: Inputs) -> Table | None:
    """Open the skim table, if the section asks for one: the user's, or else `route_choice`'s."""
    if section.fill.skims is None:
        return None
    if inputs.has("aggregate.fill.skims.path"):
        return inputs.engine.adopt(inputs.open("aggregate.fill.skims.path"))
    routed = inputs.required("route_choice", same_settings=False)
    skims = routed.tables["route_skims"]
    return widen(RouteChoiceJob(), "route_skims", skims, inputs.whole_study, routed.summary)


def from_sums(
    sums: Table, rows: Rows, data: Dataset, skims: Table | None, study: Study
) -> Outcome[AggregateSummary]:
    """Finish the job from the partial sums of the data's rows."""
    done = markets_of(sums, rows, study, skims)
    counts, unavailable, warnings = done.counts, done.counts["attributes"]["unavailable"], []
    if counts["doubtful"]:
        warnings += rows.warnings()
    if skims:
        warnings += skim_warnings(skims, rows.attributes, study)
    if counts["dropped_markets"]:
        text = (
            f"{counted(counts['dropped_markets'], 'market')} with too few trips, "
            f"{counted(counts['dropped_trips'], 'trip')} in all, left out (aggregate.min_trips)"
        )
        warnings.append(JobWarning("small_markets", text))
    if study.data.layout == "trips" and unavailable:
        text = (
            f"{counted(unavailable, 'unchosen alternative')} marked unavailable, by "
            "data.available or for want of attributes; aggregate.fill can supply attributes"
        )
        warnings.append(JobWarning("marked_unavailable", text))
    summary = AggregateSummary(
        rows=counts["rows"],
        markets=counts["markets"],
        trips=counts["trips"],
        dropped_markets=counts["dropped_markets"],
        dropped_trips=counts["dropped_trips"],
        rescaled_cases=counts["rescaled_cases"],
        attributes=counts["attributes"],
        shares=counts["shares"],
        excluded_rows=data.count() - counts["rows"] if study.data.where else 0,
        alternatives=list(rows.attributes.alternatives),
        averaged=[*rows.attributes.own, *rows.attributes.shared],
        warnings=warnings + rescaling_warnings(counts["rescaled_cases"]),
    )
    tables = {"markets": markets_table(done.offers, study)}
    return Outcome(summary, tables, [done.offers.table.release], done.offers)
