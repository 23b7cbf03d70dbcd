"""How far the work in hand has got, for whatever displays progress.

A step announces itself through `logging`. Work that can measure itself also offers a gauge here.
"""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Gauge = Callable[[], float | None]  # the fraction that is done, or None if it cannot tell yet

# As the `extra` of a log record: the line is one of many passes, so a terminal shows only the last.
PASSING = {"passing": True}
# As the `extra` of a log record: the line is no mere step, so it is shown without --verbose too.
NOTICE = {"notice": True}

_gauges: list[Gauge] = []


@contextmanager
def measured_by(gauge: Gauge) -> Iterator[None]:
    """Offer a gauge of progress for the length of a `with`. Another thread may read it."""
    _gauges.append(gauge)
    try:
        yield
    finally:
        _gauges.remove(gauge)


def fraction_done() -> float | None:
    """Return the fraction done according to the outermost gauge, or None if that is unknown."""
    return next((gauge() for gauge in _gauges[:1]), None)


@contextmanager
def diverted_output(to: int) -> Iterator[None]:
    """Send whatever is printed meanwhile, by Python or by C, to another file descriptor."""
    _flush()
    stdout = os.dup(1)
    os.dup2(to, 1)
    try:
        yield
    finally:
        _flush()
        os.dup2(stdout, 1)
        os.close(stdout)


def _flush() -> None:
    sys.stdout.flush()
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)  # C has a buffer of its own
