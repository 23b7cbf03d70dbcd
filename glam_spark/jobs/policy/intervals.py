"""Intervals for the policy's answers: the questions put again to draws of posterior tastes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import stdtrit

from glam_spark.engine.arrow_expr import whole
from glam_spark.engine.hashing import hash_text
from glam_spark.jobs.outcome import Part, small_table
from glam_spark.jobs.policy.models import Modelled
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior.markets import Priors, counts_of
from glam_spark.policy.demand import Demand

_Path = tuple[str, ...]
_SCHEMA = pa.schema(
    [("answer", pa.list_(pa.string())), *((n, pa.float64()) for n in ("estimate", "low", "high"))]
)


def redrawn(priors: Priors, box: Box, count: int, seed: int, block: Modelled) -> Iterator[Modelled]:
    """A block under each draw of its tastes. One not estimated is as uncertain as its prior."""
    if block.demand is None:
        yield from [block] * count
        return
    cases, tastes = block.cases, block.demand.components[0].tastes
    seen = pc.equal(cases.labels["sample"], "training").to_numpy()
    data = counts_of(cases)
    data = data._replace(counts=data.counts * seen[:, None])
    ids = hash_text(whole(cases.labels["market"]))
    for drawn in priors.draws(data, tastes, ids, count, seed):
        yield Modelled(cases, Demand.of_markets(box.clip(drawn)))


def intervals(
    summary: dict[str, Any], draws: Sequence[dict[str, Any]], level: float
) -> Part[dict[str, Any]]:
    """An interval for each number of the summary that the draws move.

    Answers are not linear in the tastes, so the draws' mean differs from the estimate. An interval
    reaches Student's t times their standard deviation beyond both.
    """
    drawn, rows = [dict(_numbers(draw)) for draw in draws], []
    nested: dict[str, Any] = {"level": level, "draws": len(draws)}
    reach = stdtrit(len(draws) - 1, (1 + level) / 2)
    for path, estimate in _numbers(summary):
        values = np.array([draw.get(path, np.nan) for draw in drawn])
        if not np.ptp(values) > 1e-12 * abs(estimate):
            continue
        (low, high), margin = sorted((estimate, values.mean())), reach * values.std(ddof=1)
        ends = [float(low - margin), float(high + margin)]
        rows.append({"answer": path, "estimate": estimate, "low": ends[0], "high": ends[1]})
        section = nested
        for key in path[:-1]:
            section = section.setdefault(key, {})
        section[path[-1]] = ends
    return Part(nested, {"policy_intervals": small_table(pa.Table.from_pylist(rows, _SCHEMA))})


def _numbers(value: Any, path: _Path = ()) -> Iterator[tuple[_Path, float]]:
    """A point of a sweep goes by its level, and one of a frontier by its budget."""
    if isinstance(value, float):
        yield path, value
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _numbers(item, (*path, str(key)))
    elif isinstance(value, list):
        for point in value:
            if isinstance(point, dict):
                yield from _numbers(
                    point, (*path, f"{point.get('level', point.get('budget')):.10g}")
                )
