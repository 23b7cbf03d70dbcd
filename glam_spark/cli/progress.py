"""Progress on standard error: a bar in a terminal, and plain lines anywhere else."""

import ctypes
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread

from glam_spark.backends import is_submitted
from glam_spark.progress import fraction_done

_QUIET_SECONDS = 10  # after this long without a line, a log gets one on how far the step is
_BAR_AFTER, _REFRESH = 0.5, 0.1  # seconds


class _Lines(logging.Handler):
    """Writes each record as a line, and now and then how far a long step has got."""

    def __init__(self, hide: Callable[[str], str]) -> None:
        super().__init__()
        self._hide, self._step, self._since = hide, "", time.monotonic()
        self._written = self._since

    def emit(self, record: logging.LogRecord) -> None:
        self._step, self._since = self._hide(record.getMessage()), time.monotonic()
        self._show(self._step, getattr(record, "passing", False))

    def refresh(self) -> None:
        now, done = time.monotonic(), fraction_done()
        if now > self._written + _QUIET_SECONDS:
            state = f"{now - self._since:.0f} s" + (
                "" if done is None else f", {done:.0%} of a step"
            )
            self._show(f"{self._step.partition(':')[0]}: still working ({state})", passing=True)

    def _show(self, line: str, passing: bool) -> None:
        self._written = time.monotonic()
        if is_submitted():
            from glam_spark.backends.spark.session import print_to_stderr

            print_to_stderr(line)
        else:
            print(line, file=sys.stderr, flush=True)


class _Bar(_Lines):
    """Keeps a bar below the lines. It fills where the work can measure itself, and else pulses."""

    def __init__(self, hide: Callable[[str], str]) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        super().__init__(hide)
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
def showing_progress(hide: Callable[[str], str], verbose: bool = False) -> Iterator[None]:
    """Show the package's log, through `hide`, and keep standard output for the summary alone."""
    in_terminal = sys.stderr.isatty() and os.getenv("TERM") != "dumb" and not is_submitted()
    handler, stopped = _Bar(hide) if in_terminal and not verbose else _Lines(hide), Event()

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
        with _output_to_stderr():
            yield
    finally:
        stopped.set()
        refreshing.join()
        logger.removeHandler(handler)
        handler.close()


@contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Send to standard error whatever is printed, even by the JVM or by a solver."""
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
