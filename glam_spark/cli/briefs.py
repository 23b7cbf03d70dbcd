"""The briefs of the commands that are not jobs."""

import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from glam_spark.errors import counted
from glam_spark.report.brief import Brief, Part, cautions_in
from glam_spark.report.text import some_of, table_of, text

Summary = Mapping[str, Any]


def command_briefs(summaries: Mapping[str, Summary]) -> dict[str, Brief]:
    """Make a brief for each summary that is a command's own."""
    briefs = {}
    for name, make in _MAKERS.items():
        if name in summaries:
            brief = make(summaries[name])
            briefs[name] = replace(brief, cautions=cautions_in(summaries[name], brief.title))
    if "simulate" in briefs and len(summaries) > 1:  # the demo has run the study already
        briefs["simulate"] = replace(briefs["simulate"], advice=())
    return briefs


def runs_table(runs: Sequence[Summary]) -> Part:
    """List a warehouse's runs."""
    rows = []
    for run in runs:
        state = "current" if run["current"] else run["summary"].get("nightly", {}).get("status", "")
        rows.append([run["run_id"], run["study"]["name"], ", ".join(run["summary"]), state])
    headings = ["run", "study", "jobs", "state"]
    return table_of(headings, rows, words=headings) if rows else "No run is committed."


def _init(draft: Summary) -> Brief:
    return Brief(
        "Draft",
        f"Wrote {draft['study']}, a study of {some_of(draft['alternatives'], 12)} in the "
        f"{draft['layout']} layout.",
        parts=[f"It guessed {key}: {_as_typed(value)}" for key, value in draft["guessed"].items()],
        advice=[f"Check it, then: glam-spark run {shlex.quote(draft['study'])}"],
    )


def _as_typed(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {item}" for key, item in value.items())
    return text(value)


def _validate(facts: Summary) -> Brief:
    shown = {key: value for key, value in facts.items() if key != "warnings" and value}
    rows = [[key.replace("_", " "), value] for key, value in shown.items()]
    table = table_of(["what", "found"], rows, words=["found"])
    return Brief("Validation", "The study and its data can be run.", parts=[table])


def _simulate(made: Summary) -> Brief:
    return Brief(
        "Simulation",
        f"{counted(made['trips'], 'trip')}. This data is simulated: it describes no real place, "
        "and is not the paper's.",
        advice=[f"To run its study: glam-spark run {shlex.quote(made['study'])}"],
    )


def _export(written: Summary) -> Brief:
    rows = counted(written["rows"], "row")
    return Brief("Export", f"Wrote {rows} of run {written['run_id']} to {written['path']}")


def _rollback(moved: Summary) -> Brief:
    before = f", in place of {moved['previous']}" if moved["previous"] else ""
    return Brief("Rollback", f"Run {moved['current']} is current{before}.")


def _report(page: Summary) -> Brief:
    lead = f"A page of {counted(len(page['figures']), 'figure')}." if page["path"] else "It failed."
    return Brief("Report", lead)


_MAKERS: dict[str, Callable[[Summary], Brief]] = {
    "init": _init,
    "validate": _validate,
    "simulate": _simulate,
    "export": _export,
    "rollback": _rollback,
    "report": _report,
}
