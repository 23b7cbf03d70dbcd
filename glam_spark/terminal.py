"""What a command prints: a summary on standard output, progress on standard error."""

import json
import logging
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.table import Table

_TABULATED = ("parameters", "priors", "cluster_markets", "mean_tastes", "on_bound")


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
        os.dup2(stdout, 1)
        os.close(stdout)
        logger.removeHandler(handler)


def show(summaries: Mapping[str, Any], as_json: bool) -> None:
    """Print each job's summary, for people or as one JSON document."""
    if as_json:
        print(json.dumps(summaries, indent=2, allow_nan=False))
        return
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    for job, summary in summaries.items():
        console.print(job, style="bold")
        if job == "runs":
            for run in summary:
                console.print(
                    f"  {run['run_id']}  {run['study']['name']}  {', '.join(run['summary'])}"
                )
            if not summary:
                console.print("  none committed")
            continue
        for key, value in summary.items():
            if (
                key != "warnings"
                and value not in (None, [])
                and not ("priors" in summary and key in _TABULATED)
            ):
                console.print(f"  {key.replace('_', ' '):<23}{_text(value)}")
        if "priors" in summary:
            console.print(_priors(summary))
        for warning in summary.get("warnings", ()):
            console.print(f"  warning: {warning}", style="yellow")


def _priors(summary: Mapping[str, Any]) -> Table:
    table = Table(box=None, padding=(0, 0, 0, 2))
    table.add_column("parameter")
    for heading in ("mean taste", *(f"prior {m}" for m in range(len(summary["priors"])))):
        table.add_column(heading, justify="right")
    for name, mean in summary["mean_tastes"].items():
        table.add_row(
            name, *(f"{value:.4f}" for value in (mean, *(p[name] for p in summary["priors"])))
        )
    table.add_row("(markets)", *map(_text, (summary["markets"], *summary["cluster_markets"])))
    return table


def _text(value: Any) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case float():
            return f"{value:,.1f}" if abs(value) >= 1000 else f"{value:.4g}"
        case dict():
            return ", ".join(
                f"{key.replace('_', ' ')} {_text(item)}" for key, item in value.items()
            )
        case list():
            return ", ".join(map(_text, value))
    return "undefined" if value is None else str(value)
