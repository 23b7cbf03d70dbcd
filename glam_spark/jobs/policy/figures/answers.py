"""Reading the policy's summary: its questions, and its numbers with their intervals."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from glam_spark.report.panels import MOST, Summary, first

Bounded = tuple[float | None, float | None, float | None]  # a number, and any interval's ends


def some(answers: Summary, key: str) -> Iterator[tuple[str, Any, str]]:
    """Yield the first few questions of a kind: a name, its answer, and a caption's admission."""
    found = answers.get(key, {})
    more = first(MOST, len(found), "of their kind")
    return ((*item, more) for item in islice(found.items(), MOST))


def bounded(answers: Summary, *keys: str | float) -> Bounded:
    """Look up an answer by its keys, with the ends of any interval.

    The key of a sweep's point is its level, and that of the frontier's is its budget.
    """
    value: Any = answers
    ends = answers.get("intervals", {})
    for key in keys:
        if isinstance(key, str):
            value, ends = value.get(key), ends.get(key, {})
        else:
            value = next(p for p in value if p.get("level", p.get("budget")) == key)
            ends = ends.get(f"{key:.10g}", {})
    low, high = ends or (None, None)
    return value, low, high


def whiskers(points: Sequence[Any]) -> dict[str, Any] | None:
    """Make Plotly's error bars for `bounded` numbers, if any has an interval."""
    if all(low is None for _, low, _ in points):
        return None
    below, above = (
        [None if p[0] is None or p[end] is None else abs(p[end] - p[0]) for p in points]
        for end in (1, 2)
    )
    return {"array": above, "arrayminus": below, "color": "#444", "thickness": 1}


def level(answers: Summary, marks: str = "Whiskers and square brackets") -> str:
    """The sentence by which a caption gives the level of any intervals."""
    found = answers.get("intervals")
    return f" {marks} are {found['level']:.0%} intervals." if found else ""
