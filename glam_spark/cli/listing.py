"""A summary in full, as `--verbose` prints it."""

from collections.abc import Iterator, Mapping
from typing import Any

from glam_spark.report.layout import Piece
from glam_spark.report.text import TextTable, records_table, text
from glam_spark.summaries import plain
from glam_spark.workflow.registry import JOBS

_UNSHOWN = ("warnings", "segments", "failed_segments", "figures", "levels", "averaged")


def listing(job: str, summary: Mapping[str, Any]) -> Iterator[Piece]:
    """Lay out a job's summary, and then that of each of its segments."""
    yield from _listing(job, plain(summary))
    for name, segment in summary.get("segments", {}).items():
        yield Piece("lead", f"{job}, segment {name}")
        yield from _listing(job, plain(segment))


def _listing(job: str, summary: Mapping[str, Any]) -> Iterator[Piece]:
    """Lay out the family's own tables, those that several share, and a line for each other key."""
    rest = {k: v for k, v in summary.items() if v not in (None, [], {}) and k not in _UNSHOWN}
    tables = list(JOBS[job].terminal_tables(rest)) if job in JOBS else []
    tables += _shared_tables(rest)
    width = max([22, *map(len, rest)])
    for key, value in rest.items():
        yield Piece("body", f"{key.replace('_', ' '):<{width}} {text(value)}")
    for table in tables:
        yield from (Piece("lead", ""), Piece("body", table))


def _shared_tables(rest: dict[str, Any]) -> Iterator[TextTable]:
    """Make the tables that several jobs have, and take their keys out of the summary."""
    for key in ("totals", "holdout_totals"):
        if totals := rest.pop(key, None):
            rows = [{key: name, **trips} for name, trips in totals.items()]
            yield records_table(rows, [key, "observed", "predicted", "ratio"])
    if equations := rest.pop("first_stage", None):
        rows = [row | {"first_stage": row["attribute"]} for row in equations]
        yield records_table(rows, ["first_stage", "alternative", "markets", "r2", "f_statistic"])
    if rows := [row for row in rest.pop("drift", ()) if row["before"] is not None]:
        yield records_table(rows, ["measure", "name", "cluster", "before", "after", "change"])
    if tests := rest.pop("tests", None):
        yield records_table(tests, ["test", "model", "against", "statistic", "p_value", "note"])
