"""What a command prints: a summary on standard output, progress on standard error."""

import ctypes
import json
import logging
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich.console import Console

from glam_spark.terminal.cells import text
from glam_spark.terminal.layout import arrange


class _Lines(logging.Handler):
    def __init__(self, write: Callable[[str], None]) -> None:
        super().__init__()
        self._write = write

    def emit(self, record: logging.LogRecord) -> None:
        self._write(record.getMessage())


@contextmanager
def progress_to(write: Callable[[str], None]) -> Iterator[None]:
    """Log progress, and keep standard output clean even of what the JVM or a solver prints."""
    handler, logger = _Lines(write), logging.getLogger("glam_spark")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    sys.stdout.flush()
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)  # C has a buffer of its own
        os.dup2(stdout, 1)
        os.close(stdout)
        logger.removeHandler(handler)


def show(summaries: Mapping[str, Any], as_json: bool) -> None:
    """Print each job's summary, for people or as one JSON document."""
    if as_json:
        print(json.dumps(summaries, indent=2, allow_nan=False))
        return
    # A narrow terminal may wrap a table, but must not cut its numbers short.
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, width=1000)
    for job, summary in summaries.items():
        console.print(job, style="bold")
        if job == "runs":
            for run in summary:
                state = (
                    "current" if run["current"] else run["summary"].get("nightly", {}).get("status")
                )
                cells = run["run_id"], run["study"]["name"], ", ".join(run["summary"]), state
                console.print("  " + "  ".join(filter(None, cells)))
            if not summary:
                console.print("  none committed")
            continue
        _show(console, job, summary)
        for name, segment in summary.get("segments", {}).items():
            console.print(f"{job}, segment {name}", style="bold")
            _show(console, job, segment)
        for warning in summary.get("warnings", ()):
            console.print(f"  warning: {warning}", style="yellow")


def _show(console: Console, job: str, summary: Mapping[str, Any]) -> None:
    lines, tables = arrange(job, summary)
    width = max([22, *map(len, lines)])
    for key, value in lines.items():
        console.print(f"  {key.replace('_', ' '):<{width}} {text(value)}")
    for table in tables:
        console.print()
        console.print(table)
