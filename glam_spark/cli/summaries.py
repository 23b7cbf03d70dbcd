"""What a command prints on standard output: its summaries, for people or as JSON."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from rich.console import Console

from glam_spark.report.terminal import records_table, text
from glam_spark.summaries import plain
from glam_spark.workflow.registry import JOBS

_UNSHOWN = ("warnings", "segments", "failed_segments", "figures", "levels", "averaged")


def show(summaries: Mapping[str, Any], as_json: bool) -> None:
    """Print each job's summary, for people or as one JSON document."""
    if as_json:
        print(json.dumps(plain(summaries), indent=2, allow_nan=False))
        return
    # A narrow terminal may wrap a table, but must not cut its numbers short.
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, width=1000)
    for job, summary in plain(summaries).items():
        console.print(job, style="bold")
        if job == "runs":
            _show_runs(console, summary)
            continue
        _show_summary(console, job, summary)
        for name, segment in summary.get("segments", {}).items():
            console.print(f"{job}, segment {name}", style="bold")
            _show_summary(console, job, segment)
        for warning in summary.get("warnings", ()):
            console.print(f"  warning: {warning}", style="yellow")


def _show_runs(console: Console, runs: Sequence[Mapping[str, Any]]) -> None:
    for run in runs:
        state = "current" if run["current"] else run["summary"].get("nightly", {}).get("status")
        cells = run["run_id"], run["study"]["name"], ", ".join(run["summary"]), state
        console.print("  " + "  ".join(filter(None, cells)))
    if not runs:
        console.print("  none committed")


def _show_summary(console: Console, job: str, summary: Mapping[str, Any]) -> None:
    """The family's own tables, the tables that several share, and a line for each other key."""
    rest = {k: v for k, v in summary.items() if v not in (None, [], {}) and k not in _UNSHOWN}
    tables = list(JOBS[job].terminal_tables(rest)) if job in JOBS else []
    for key in ("totals", "holdout_totals"):
        if totals := rest.pop(key, None):
            rows = [{key: name, **trips} for name, trips in totals.items()]
            tables.append(records_table(rows, [key, "observed", "predicted", "ratio"]))
    if equations := rest.pop("first_stage", None):
        rows = [row | {"first_stage": row["attribute"]} for row in equations]
        keys = ["first_stage", "alternative", "markets", "r2", "f_statistic"]
        tables.append(records_table(rows, keys))
    if rows := [row for row in rest.pop("drift", ()) if row["before"] is not None]:
        tables.append(
            records_table(rows, ["measure", "name", "cluster", "before", "after", "change"])
        )
    if tests := rest.pop("tests", None):
        tables.append(
            records_table(tests, ["test", "model", "against", "statistic", "p_value", "note"])
        )
    width = max([22, *map(len, rest)])
    for key, value in rest.items():
        console.print(f"  {key.replace('_', ' '):<{width}} {text(value)}")
    for table in tables:
        console.print()
        console.print(table)
