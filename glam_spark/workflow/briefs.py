"""Each job's brief, and that of a nightly run."""

from collections.abc import Callable, Mapping
from typing import Any

from glam_spark.errors import counted
from glam_spark.report.brief import Brief, Check, cautions_in
from glam_spark.report.text import amount, percent, table_of
from glam_spark.study.schema import Study
from glam_spark.summaries import Summaries
from glam_spark.workflow.registry import JOBS, NIGHTLY

_NIGHT = "Nightly run"
# The measures of drift that a brief shows, each with its title and how it is written.
_DRIFTS: dict[str, tuple[str, Callable[[float | None], str]]] = {
    "accuracy": ("accuracy", percent),
    "value_of_time": ("value of time, as a ratio of mean tastes", amount),
}


def briefs_of(summaries: Summaries, studies: Mapping[str, Study]) -> dict[str, Brief]:
    """Make the brief of each job that has a summary. `studies` has the study that each ran on."""
    briefs = {job: JOBS[job].brief(summaries, studies[job]) for job in summaries if job in JOBS}
    if NIGHTLY in summaries:
        briefs[NIGHTLY] = _night(summaries[NIGHTLY])
    return briefs


def _night(night: Mapping[str, Any]) -> Brief:
    current = f"Run {night['current']} is current." if night["current"] else "No run is current."
    if night["status"] == "unchanged":
        lead = f"The data and the study are unchanged since run {night['last_run']}."
    else:
        days = counted(night["days"], "day")
        lead = f"{days} from {night['first_day']} to {night['last_day']}, {night['status']}."
    checks = []
    if gates := "; ".join(night["failed_gates"]):
        fault = f"this night was REJECTED, and not published, since {gates}"
        checks.append(Check("failed", f"It failed its gates: {gates}.", fault))
    rows = []
    for row in night.get("drift", ()):
        if row["measure"] in _DRIFTS and row["before"] is not None:
            title, write = _DRIFTS[row["measure"]]
            name = f"{title}: {row['name']}"
            rows.append([name, write(row["before"]), write(row["after"])])
    parts = [table_of(["drift", "before", "after"], rows)] if rows else []
    return Brief(_NIGHT, f"{lead} {current}", checks, parts, cautions=cautions_in(night, _NIGHT))
