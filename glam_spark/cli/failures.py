"""The failures that are nobody's mistake, each told in one line: Ctrl-C and a full disk."""

import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from glam_spark.errors import InputError

INTERRUPTED = 130  # the exit code that shells give to Ctrl-C
_INTACT = "A run is committed whole or not at all, so nothing stored is lost."
_FULL = re.compile("No space left on device|Disk quota exceeded|failed to offload data block")


@contextmanager
def in_one_line(where: str) -> Iterator[None]:
    """Tell of Ctrl-C or a full disk without a trace, however a library has wrapped them.

    `where` names the folders that the command writes to.
    """
    root = logging.getLogger()
    root.addFilter(_is_not_about_ctrl_c)
    try:
        yield
    except BaseException as error:
        causes = list(_causes(error))
        if any(isinstance(cause, KeyboardInterrupt) for cause in causes):
            print(f"interrupted. {_INTACT}", file=sys.stderr)
            raise SystemExit(INTERRUPTED) from None
        if any(_FULL.search(str(cause)) for cause in causes):
            raise InputError(
                f"the disk is full: make room for {where}, and run it again. {_INTACT}"
            ) from None
        raise
    finally:
        root.removeFilter(_is_not_about_ctrl_c)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _is_not_about_ctrl_c(record: logging.LogRecord) -> bool:
    """Py4J logs a trace for a call to Java that Ctrl-C cuts short."""
    causes = _causes(record.exc_info[1]) if record.exc_info else ()
    return not any(isinstance(cause, KeyboardInterrupt) for cause in causes)
