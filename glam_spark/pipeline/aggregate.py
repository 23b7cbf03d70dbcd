"""The `aggregate` job: trips to markets."""

import logging

from glam_spark.data.aggregation import markets_of, sums_of
from glam_spark.data.offers import Offers, markets_table
from glam_spark.data.rows import Rows, read_rows
from glam_spark.engine.table import Table
from glam_spark.errors import counted
from glam_spark.pipeline.outcome import Outcome
from glam_spark.study.schema import Study

log = logging.getLogger(__name__)


def aggregate(
    source: Table, skims: Table | None, study: Study, name: str
) -> tuple[Outcome, Offers]:
    """The job's outcome, and its markets in the form that later jobs pack."""
    log.info("aggregate: reading %s", name)
    rows = read_rows(source, study, name, skims=skims)
    return from_sums(sums_of(rows, study, {}), rows, source, skims, study)


def from_sums(
    sums: Table, rows: Rows, source: Table, skims: Table | None, study: Study
) -> tuple[Outcome, Offers]:
    done = markets_of(sums, rows, study, skims)
    summary, ways, warnings = done.counts, done.counts["attributes"], []
    summary["excluded_rows"] = source.count() - summary["rows"] if study.data.where else 0
    if summary["dropped_markets"]:
        warnings.append(
            f"{counted(summary['dropped_markets'], 'market')} with too few trips, "
            f"{counted(summary['dropped_trips'], 'trip')} in all, left out (aggregate.min_trips)"
        )
    if study.data.layout == "trips" and ways["unavailable"]:
        warnings.append(
            f"{counted(ways['unavailable'], 'unchosen alternative')} marked unavailable, by "
            "data.available or for want of attributes; aggregate.fill can supply attributes"
        )
    summary |= {
        "alternatives": list(rows.attributes.alternatives),
        "warnings": warnings + rescaling_warning(summary["rescaled_cases"]),
    }
    tables = {"markets": markets_table(done.offers, study)}
    return Outcome(summary, tables, [done.offers.table.release]), done.offers


def rescaling_warning(cases: int) -> list[str]:
    return [f"rounded shares rescaled to sum to one in {counted(cases, 'case')}"] if cases else []
