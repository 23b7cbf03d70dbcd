"""What a command prints on standard output: briefs for people, or its summaries as JSON."""

import json
import shlex
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rich.console import Console

from glam_spark.cli.briefs import command_briefs, runs_table
from glam_spark.cli.listing import listing
from glam_spark.report.brief import Brief
from glam_spark.report.layout import Piece, conclusion_pieces, job_pieces, lines_of
from glam_spark.study.schema import Study
from glam_spark.summaries import plain
from glam_spark.workflow.briefs import briefs_of
from glam_spark.workflow.registry import JOBS, NIGHTLY, REPORT

_STYLES = {"lead": "bold", "conclusion": "bold", "warning": "yellow"}
_MORE = "--verbose has them all"


@dataclass(frozen=True)
class Output:
    """How a command was asked to print its result."""

    as_json: bool = False
    verbose: bool = False
    study_file: Path | None = None
    has_overrides: bool = False  # whether --set changed the study

    def command(self, name: str, *arguments: str) -> str:
        """Write a command on the same study, as it can be typed."""
        words = shlex.join(["glam-spark", name, str(self.study_file or "STUDY"), *arguments])
        return f"{words} (with the same --set options)" if self.has_overrides else words


def show(summaries: Mapping[str, Any], study: Study | None, output: Output) -> None:
    """Print a few lines for each job, then the warnings, then what to do next; or else JSON."""
    if output.as_json:
        print(json.dumps(plain(summaries), indent=2, allow_nan=False))
        return
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    if "runs" in summaries:
        _print(console, [Piece("body", runs_table(summaries["runs"]))])
        return
    briefs = command_briefs(summaries)
    if study:
        briefs |= briefs_of(summaries, dict.fromkeys(summaries, study))
    is_alone = len(briefs.keys() & JOBS.keys()) == 1
    for job, summary in summaries.items():
        if output.verbose:
            _print(console, [Piece("lead", f"{job}: {briefs[job].lead}"), *listing(job, summary)])
        elif job != REPORT:  # its path comes last
            _print(console, list(job_pieces(job, briefs[job], is_alone, _MORE)))
    ordered = [briefs[job] for job in summaries]
    has_asides = output.verbose or is_alone
    if conclusion := list(conclusion_pieces(ordered, has_asides, _MORE)):
        _print(console, conclusion)
    _print(console, [Piece("step", f"next: {s}") for s in _next_steps(summaries, ordered, output)])
    if path := summaries.get(REPORT, {}).get("path"):
        console.print(f"report: {path}", style="bold")


def _next_steps(
    summaries: Mapping[str, Any], briefs: Sequence[Brief], output: Output
) -> Iterator[str]:
    yield from dict.fromkeys(step for brief in briefs for step in brief.advice)
    night = summaries.get(NIGHTLY, {})
    # A rejected night is not the run that other commands take by default.
    this_run = ["--run", night["run_id"]] if night.get("status") == "rejected" else []
    jobs = [JOBS[job] for job in summaries if job in JOBS]
    if table := next((job.table_to_see for job in jobs if not job.makes_markets), None):
        yield f"To see a table: {output.command('export', table, f'{table}.csv', *this_run)}"
    if jobs and REPORT not in summaries:
        yield f"To write the report: {output.command('report', *this_run)}"
    if "validate" in summaries:
        yield f"To run it: {output.command('run')}"


def _print(console: Console, pieces: Sequence[Piece]) -> None:
    """Print pieces. A terminal gets sentences broken between words; a table is never cut."""
    for piece in pieces:
        lines = lines_of(piece)
        if console.is_terminal and isinstance(piece.part, str):
            lines = textwrap.wrap(
                lines[0],
                console.width,
                subsequent_indent="    ",
                break_long_words=False,
                break_on_hyphens=False,
            )
        console.print("\n".join(lines), style=_STYLES.get(piece.role))
