"""Intervals for the policy's answers, from asking again under draws of the posterior tastes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import stdtrit

from glam_spark.jobs.outcome import Part, small_table

_Path = tuple[str, ...]
_TRIPS = {
    "trips",
    "trips_before",
    "trips_after",
    *(f"{kind}_trips" for kind in ("added", "gaining", "losing", "stranded")),
}
_TAKINGS = {"revenue", "revenue_before", "revenue_after"}
_SCHEMA = pa.schema(
    [("answer", pa.list_(pa.string())), *((n, pa.float64()) for n in ("estimate", "low", "high"))]
)


def intervals(
    summary: dict[str, Any], draws: Sequence[dict[str, Any]], level: float, trips: float
) -> Part[dict[str, Any]]:
    """Find an interval for each number in the summary that varies between the draws.

    A median over markets is not linear in their tastes, so the draws' mean can differ from the
    estimate. The interval covers both, and reaches beyond them by Student's t times the draws'
    standard deviation. It is then cut to what the answer can be, given that there are `trips` in
    all.
    """
    drawn, rows = [dict(numbers_in(draw)) for draw in draws], []
    nested: dict[str, Any] = {"level": level, "draws": len(draws)}
    reach = stdtrit(len(draws) - 1, (1 + level) / 2)
    for path, estimate in numbers_in(summary):
        values = np.array([draw.get(path, np.nan) for draw in drawn])
        if not np.ptp(values) > 1e-12 * abs(estimate):
            continue
        (low, high), margin = sorted((estimate, values.mean())), reach * values.std(ddof=1)
        least, most = _possible(path, trips)
        # Subsidies, or tastes of the wrong sign, can take the draws beyond the usual limits.
        least, most = min(least, estimate, values.min()), max(most, estimate, values.max())
        ends = [float(max(low - margin, least)), float(min(high + margin, most))]
        rows.append({"answer": path, "estimate": estimate, "low": ends[0], "high": ends[1]})
        section = nested
        for key in path[:-1]:
            section = section.setdefault(key, {})
        section[path[-1]] = ends
    return Part(nested, {"policy_intervals": small_table(pa.Table.from_pylist(rows, _SCHEMA))})


def _possible(path: _Path, trips: float) -> tuple[float, float]:
    """The least and the most that an answer can be."""
    kind = path[0]
    keys = set(path[1:] if kind == "discount" else path[2:])  # without the question's own name
    if kind.endswith("diversion") or keys & {"shares_before", "shares_after", "below_toll"}:
        return 0, 1
    if keys & _TRIPS:
        return 0, trips
    if kind == "compensating_variation" or keys & _TAKINGS:
        return 0, np.inf
    return -np.inf, np.inf


def numbers_in(value: Any, path: _Path = ()) -> Iterator[tuple[_Path, float]]:
    """Yield each float in a summary with the path of keys that leads to it.

    The points of a sweep are keyed by their level, and those of a frontier by their budget.
    """
    if isinstance(value, float):
        yield path, value
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from numbers_in(item, (*path, str(key)))
    elif isinstance(value, list):
        for point in value:
            if isinstance(point, dict):
                yield from numbers_in(
                    point, (*path, f"{point.get('level', point.get('budget')):.10g}")
                )
