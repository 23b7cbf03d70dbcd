"""The policy's answers in full, as the tables that `--verbose` prints.

Each function takes out of the summary the keys that it shows.
"""

from collections.abc import Iterator
from typing import Any

from glam_spark.jobs.policy.intervals import numbers_in
from glam_spark.report.text import TextTable, records_table, some_of, table_of

_MOST_GROUPS = 12  # a longer breakdown is left to the stored table
_HEADLINES = {
    "value_of_time": {"median", "ratio_of_means"},
    "compensating_variation": {"median"},
    "scenarios": {"trips_after", "surplus_change"},
    "optima": {"level"},
}


def policy_tables(summary: dict[str, Any]) -> Iterator[TextTable]:
    alternatives, beside = summary.pop("alternatives"), summary.pop("beside", None)
    side_by_side = _side_by_side({summary["model"]: summary, **beside}) if beside else None
    summary.pop("unmoved_markets", None)
    if calibration := summary.pop("calibration", None):
        yield _calibration(calibration, alternatives)
    keys = ("elasticities", "weighted_elasticities", "diversion", "weighted_diversion")
    if responses := {key: summary.pop(key) for key in keys if key in summary}:
        rows = [
            [f"{name}: {key.replace('_', ' ')}", *map(found[name].get, alternatives)]
            for name in responses["elasticities"]
            for key, found in responses.items()
        ]
        yield table_of(["response", *alternatives], rows)
    for measure in ("value_of_time", "compensating_variation"):
        if found := summary.pop(measure, None):
            yield _values(measure, found)
    for name, scenario in summary.pop("scenarios", {}).items():
        yield from _scenario(name, scenario, alternatives)
    for name, points in summary.pop("sweeps", {}).items():
        levels = [point | {f"sweep {name}": point["level"]} for point in points]
        yield records_table(
            levels, [f"sweep {name}", "trips", "revenue", "charges", "surplus_change"]
        )
    if optima := summary.pop("optima", None):
        points = [
            {"maximum": f"{name}: {objective.replace('_', ' ')}", **point}
            for name, found in optima.items()
            for objective, point in found.items()
        ]
        yield records_table(points, list(points[0]))
    if discount := summary.pop("discount", None):
        budgets = [
            point
            | {
                "discount_budget": point["budget"],
                "zones": some_of(point["zones"], _MOST_GROUPS) or "none",
            }
            for point in discount["frontier"]
        ]
        yield records_table(budgets, ["discount_budget", "added_trips", "revenue_loss", "zones"])
    if (intervals := summary.pop("intervals", None)) and (table := _intervals(intervals)).rows:
        yield table
    if side_by_side:
        yield side_by_side


def _side_by_side(summaries: dict[str, dict[str, Any]]) -> TextTable:
    """Set the models' headline answers side by side, as in the GLAM paper's Tables 8 and 9."""
    numbers = [dict(numbers_in(summary)) for summary in summaries.values()]
    rows = [
        [" ".join(path).replace("_", " "), *(found.get(path) for found in numbers)]
        for path in numbers[0]
        if path[0] in ("elasticities", "diversion")
        or (path[0] in _HEADLINES and "by" not in path[2:3] and _HEADLINES[path[0]] & set(path))
    ]
    return table_of(["answer", *summaries], rows)


def _calibration(found: dict[str, Any], alternatives: list[str]) -> TextTable:
    """Show how far each constant moved, for the region or for each group."""
    moves = found["moves"]
    by_group = moves if isinstance(next(iter(moves.values())), dict) else {"everyone": moves}
    rows = [[group, *map(each.get, alternatives)] for group, each in by_group.items()]
    return table_of(["constants moved for", *alternatives], rows)


def _intervals(found: dict[str, Any]) -> TextTable:
    """Show the intervals of the headline answers; the stored table has them all."""
    wanted = {
        "value_of_time": ("median", "ratio_of_means"),
        "compensating_variation": ("median",),
        "scenarios": ("surplus_change",),
    }
    rows = [
        [f"{measure} {name}: {key}".replace("_", " "), *ends[key]]
        for measure, keys in wanted.items()
        for name, ends in found.get(measure, {}).items()
        for key in keys
        if key in ends
    ]
    if ends := found.get("discount", {}).get("added_trips"):
        rows.append(["discount: added trips", *ends])
    return table_of([f"{found['level']:.0%} interval", "low", "high"], rows)


def _values(measure: str, found: dict[str, Any]) -> TextTable:
    rows = [
        {measure: name, **value}
        | {f"{float(level):.0%}": value["quantiles"][level] for level in ("0.05", "0.95")}
        | {f"trips under {toll}": share for toll, share in value.get("below_toll", {}).items()}
        for name, value in found.items()
    ]
    tolls = [key for key in rows[0] if key.startswith("trips under")]
    keys = ["5%", "median", "95%", "weighted_median", "ratio_of_means", *tolls, "unit"]
    return records_table(rows, [measure, *keys])


def _scenario(name: str, found: dict[str, Any], alternatives: list[str]) -> Iterator[TextTable]:
    keys = [f"{of}_{when}" for of in ("shares", "trips", "revenue") for when in ("before", "after")]
    label = f"scenario {name}"
    rows = [{label: a} | {key: found[key][a] for key in (*keys, "charges")} for a in alternatives]
    yield records_table(rows, [label, *keys, "charges"])
    if found["surplus_change"] is not None:
        groups = [{"who": "everyone"} | found]
        for grouping, each in found["by"].items():
            if len(each) <= _MOST_GROUPS:
                groups += [{"who": f"{grouping} {group}"} | felt for group, felt in each.items()]
        felt = ["surplus_change", "surplus_change_per_trip", "gaining_trips", "losing_trips"]
        yield records_table(groups, ["who", *felt])
