"""How failures are told: Ctrl-C and a full disk in one line each, and causes when asked for."""

import logging
import re
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from glam_spark.errors import InputError

_INTERRUPTED = 130  # the exit code that shells give to Ctrl-C
_INTACT = "A run is committed whole or not at all, so nothing stored is lost."
_FULL = re.compile("No space left on device|Disk quota exceeded|failed to offload data block")


@contextmanager
def telling_of_ctrl_c() -> Iterator[None]:
    """Exit after Ctrl-C without a trace, however a library has wrapped it."""
    root = logging.getLogger()
    root.addFilter(_is_not_about_ctrl_c)
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if not _is_ctrl_c(error):
            raise
        print(f"interrupted. {_INTACT}", file=sys.stderr)
        raise SystemExit(_INTERRUPTED) from None
    finally:
        root.removeFilter(_is_not_about_ctrl_c)


@contextmanager
def telling_of_a_full_disk(folder: str) -> Iterator[None]:
    """Make an InputError of a full disk, for a command that writes to this folder."""
    try:
        yield
    except Exception as error:
        if not any(_FULL.search(str(cause)) for cause in _causes(error)):
            raise
        raise InputError(
            f"the disk is full: make room for {folder} and for temporary files in "
            f"{tempfile.gettempdir()}, then run it again. {_INTACT}"
        ) from None


@contextmanager
def showing_causes(hide: Callable[[str], str], verbose: bool) -> Iterator[None]:
    """Print the trace of the failure behind an InputError, if the user gave --verbose."""
    try:
        yield
    except InputError as error:
        if verbose and (cause := error.__cause__ or error.__context__):
            print(hide("".join(traceback.format_exception(cause))), file=sys.stderr)
        raise


def _is_ctrl_c(error: BaseException | None) -> bool:
    return any(isinstance(cause, KeyboardInterrupt) for cause in _causes(error))


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _is_not_about_ctrl_c(record: logging.LogRecord) -> bool:
    """Py4J logs a trace for a call to Java that Ctrl-C cuts short.

    It logs another when PySpark's handler of the signal calls Java in the middle of that call.
    """
    error = record.exc_info[1] if record.exc_info else None
    is_from_handler = any(str(cause).startswith("reentrant call") for cause in _causes(error))
    return not (is_from_handler or _is_ctrl_c(error))
