"""How a night's model differs from the current one."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from glam_spark.summaries import Summaries

_Key = tuple[str, str, int | None]  # measure, name and cluster
SCHEMA = pa.schema(
    [
        *(("measure", pa.string()), ("name", pa.string()), ("cluster", pa.int32())),
        *((name, pa.float64()) for name in ("before", "after", "change")),
    ]
)


def accuracies(summaries: Summaries) -> dict[str, float]:
    """A run's accuracy in each sample, with the out-of-sample one first if it has that."""
    found = {
        "out_of_sample": summaries.get("assign", {}).get("out_of_sample"),
        "in_sample": summaries.get("estimate", {}).get("in_sample"),
    }
    return {sample: scores["accuracy"] for sample, scores in found.items() if scores}


def drift(before: Summaries, after: Summaries) -> list[dict[str, Any]]:
    """Compare two runs, in a row for each measure that either has.

    Priors are paired only if both runs have the same number of clusters.
    """
    then, now = dict(_measures(before)), dict(_measures(after))
    if before and len(before["estimate"]["priors"]) != len(after["estimate"]["priors"]):
        then = {key: value for key, value in then.items() if key[0] != "prior"}
    rows = []
    for key in now | then:
        old, new = then.get(key), now.get(key)
        change = None if old is None or new is None else new - old
        rows.append(dict(zip(SCHEMA.names, (*key, old, new, change), strict=True)))
    return rows


def _measures(summaries: Summaries) -> Iterator[tuple[_Key, float | None]]:
    estimate = summaries.get("estimate", {})
    values = summaries.get("policy", {}).get("value_of_time", {})
    for cluster, prior in enumerate(estimate.get("priors", ())):
        yield from ((("prior", name, cluster), value) for name, value in prior.items())
    for measure, found in {
        "mean_taste": estimate.get("mean_tastes", {}),
        "value_of_time": {name: value["ratio_of_means"] for name, value in values.items()},
        "median_value_of_time": {name: value["median"] for name, value in values.items()},
        "share": summaries.get("aggregate", {}).get("shares", {}),
        "accuracy": accuracies(summaries),
    }.items():
        yield from (((measure, name, None), value) for name, value in found.items())
