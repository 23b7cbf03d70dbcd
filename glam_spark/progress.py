"""How far the work in hand has got, for whatever displays progress.

A step announces itself through `logging`. Work that can measure itself also offers a gauge here.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Gauge = Callable[[], float | None]  # the fraction that is done, or None if it cannot tell yet

# As the `extra` of a log record: the line is one of many passes, so a terminal shows only the last.
PASSING = {"passing": True}

_gauges: list[Gauge] = []


@contextmanager
def measured_by(gauge: Gauge) -> Iterator[None]:
    """Offer a gauge for the length of a `with`. Another thread may read it."""
    _gauges.append(gauge)
    try:
        yield
    finally:
        _gauges.remove(gauge)


def fraction_done() -> float | None:
    """The reading of the outermost gauge, if there is one."""
    return next((gauge() for gauge in _gauges[:1]), None)
