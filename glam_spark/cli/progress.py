"""Progress on standard error: a bar in a terminal, and plain lines anywhere else.

A person sees each step only while it lasts. The log of an unattended run keeps every step.
"""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread

from glam_spark.backends import is_submitted
from glam_spark.progress import diverted_output, fraction_done

_QUIET_SECONDS = 10  # after this long without a line, a log gets one on how far the step is
_BAR_AFTER, _REFRESH = 0.5, 0.1  # seconds


class _Lines(logging.Handler):
    """A handler that writes records as lines, and now and then how far a long step has got."""

    def __init__(self, hide: Callable[[str], str], keeps_steps: bool) -> None:
        super().__init__()
        self._keeps_steps = keeps_steps
        self._hide, self._step, self._since = hide, "glam-spark", time.monotonic()
        self._written = self._since

    def emit(self, record: logging.LogRecord) -> None:
        line = self._hide(record.getMessage())
        is_notice = record.levelno >= logging.WARNING or getattr(record, "notice", False)
        if not is_notice:
            self._step, self._since = line, time.monotonic()
        if is_notice or self._keeps_steps:
            self._show(line, getattr(record, "passing", False))

    def refresh(self) -> None:
        now, done = time.monotonic(), fraction_done()
        patience = _QUIET_SECONDS if self._keeps_steps else 3 * _QUIET_SECONDS
        if now > self._written + patience:
            state = f"{now - self._since:.0f} s"
            if done is not None:
                state += f", {done:.0%} of a step"
            self._show(f"{self._step.partition(':')[0]}: still working ({state})", passing=True)

    def _show(self, line: str, passing: bool) -> None:
        self._written = time.monotonic()
        if is_submitted():
            from glam_spark.backends.spark.session import print_to_stderr

            print_to_stderr(line)
        else:
            print(line, file=sys.stderr, flush=True)


class _Bar(_Lines):
    """A handler that keeps a bar below the lines, which pulses if the work cannot be measured."""

    def __init__(self, hide: Callable[[str], str], keeps_steps: bool) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        super().__init__(hide, keeps_steps)
        self._progress = Progress(
            BarColumn(bar_width=20),
            TaskProgressColumn(),
            TextColumn("{task.fields[seconds]:.0f} s  {task.description}", markup=False),
            console=Console(stderr=True, markup=False, highlight=False, emoji=False),
            auto_refresh=False,
            transient=True,
        )
        self._task = self._progress.add_task("", total=None, seconds=0)
        self._started = time.monotonic()

    def refresh(self) -> None:
        now, done = time.monotonic(), fraction_done()
        if now < self._started + _BAR_AFTER:
            return
        self._progress.start()
        self._progress.tasks[0].total = None if done is None else 1
        step, seconds = (
            self._step[: max(self._progress.console.width - 36, 10)],
            now - self._started,
        )
        self._progress.update(self._task, completed=done or 0, description=step, seconds=seconds)
        self._progress.refresh()

    def close(self) -> None:
        if self._progress.live.is_started:
            self._progress.stop()
        super().close()

    def _show(self, line: str, passing: bool) -> None:
        if not passing:
            self._progress.console.print(line, soft_wrap=True)


@contextmanager
def showing_progress(
    hide: Callable[[str], str], verbose: bool = False, keeps_steps: bool = False
) -> Iterator[None]:
    """Show the package's log, through `hide`, and keep standard output for the summary alone."""
    in_terminal = sys.stderr.isatty() and os.getenv("TERM") != "dumb" and not is_submitted()
    kind = _Bar if in_terminal and not verbose else _Lines
    handler, stopped = kind(hide, keeps_steps or verbose), Event()

    def keep_refreshing() -> None:
        while not stopped.wait(_REFRESH):
            handler.refresh()

    logger, refreshing = (
        logging.getLogger("glam_spark"),
        Thread(target=keep_refreshing, daemon=True),
    )
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    refreshing.start()
    try:
        with diverted_output(to=2):  # even what the JVM or a library prints
            yield
    finally:
        stopped.set()
        refreshing.join()
        logger.removeHandler(handler)
        handler.close()
