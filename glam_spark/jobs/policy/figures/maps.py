"""A map of the value of time."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from glam_spark.engine.arrow_expr import floats, from_map, whole
from glam_spark.engine.cases import Array
from glam_spark.report.maps import MarketMap
from glam_spark.report.panels import MOST, Findings, Panel, first
from glam_spark.study.quantities import is_plain_ratio

_TITLE = "Map of the value of time"


def values_of_time(findings: Findings) -> Iterator[Panel]:
    answers = findings.of("policy")
    if not (values := answers.get("value_of_time")) or answers["model"] != "glam":
        return
    if "estimate" not in findings.studies:
        return
    study = findings.studies["policy"]
    assert study.policy
    names, cost = list(values)[:MOST], str(study.policy.cost_parameter)
    if "prices" in answers or not all(
        is_plain_ratio(study, answers["alternatives"], name, cost) for name in names
    ):
        caption = (
            "There is none, since the value here is not the ratio of two tastes. The table "
            "policy_markets has each market's."
        )
        yield Panel("map", _TITLE, caption)
        return
    drawn = MarketMap.of(findings, partial(_tastes, [cost, *names], study.policy.without_clusters))
    if drawn is None:
        caption = "There is none, since the markets have no coordinates: set assign.locations."
        yield Panel("map", _TITLE, caption)
        return
    costs, *times = drawn.places.measures
    for name, time in zip(names, times, strict=True):
        value = study.policy.units.time_scale * time / costs
        made = drawn.figure(value, values[name]["unit"], np.quantile(value, [0.05, 0.95]))
        caption = (
            f"{drawn.caption} A dot's colour is its markets' mean taste for time over their mean "
            "taste for cost, among those whose taste for cost is negative. The colours stop at the "
            f"dots' 5th and 95th percentiles; the dots run from {value.min():.3g} to "
            f"{value.max():.3g}.{first(MOST, len(values), 'maps')}"
        )
        yield Panel(f"map of {name}", f"{_TITLE}: {name}", caption, made)


def _tastes(names: Sequence[str], without: Sequence[int], rows: pa.Table) -> Array:
    """Take markets' tastes, the first being for cost, with NaN for those the policy leaves out."""
    tastes = from_map(names, whole(rows["tastes"]))
    is_valued = (tastes[:, 0] < 0) & ~np.isin(floats(rows["cluster"]), without)
    return np.where(is_valued[:, None], tastes, np.nan)
