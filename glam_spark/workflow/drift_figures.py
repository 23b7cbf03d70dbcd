"""Drift across the nightly runs that the warehouse still has."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

from plotly.graph_objects import Figure

from glam_spark.report.drawing import Cell, colours, facets, label, series
from glam_spark.report.panels import MOST, Findings, Panel, Section, first

_MOST_NIGHTS = 366
_TITLES = {
    "accuracy": "accuracy",
    "value_of_time": "the value of time (ratio of mean tastes)",
    "share": "observed shares",
    "prior": "the priors",
}
_Points = list[tuple[str, float, bool]]  # a day, a value, and whether the night was rejected


def drift(findings: Findings) -> Iterator[Panel]:
    nights = findings.nights[-_MOST_NIGHTS:]
    if len(nights) == 1:
        yield Panel("drift", "Drift", "This is the only night so far; drift needs two.")
    if len(nights) < 2:
        return
    for measure, title in _TITLES.items():
        scale = 100 if measure in ("accuracy", "share") else 1
        found: dict[str, dict[int | None, _Points]] = defaultdict(lambda: defaultdict(list))
        for night in nights:
            for row in night["drift"]:
                if row["measure"] == measure and row["after"] is not None:
                    point = night["last_day"], scale * row["after"], night["status"] == "rejected"
                    found[row["name"]][row["cluster"]].append(point)
        if not (names := list(islice(found, MOST))):
            continue
        titles = [name.replace("_", " ") for name in names] if measure == "accuracy" else names
        made, cells = facets(titles, height=240)
        for name, cell in zip(names, cells, strict=True):
            _lines(made, cell, found[name])
            unit = _unit(findings, measure, name)
            made.update_yaxes(title={"text": label(unit), "font_size": 11}, showgrid=True, **cell)
        days = sorted({night["last_day"] for night in nights})
        ticks = days[:: -(-len(days) // 4)]
        made.update_xaxes(title="the window's last day", tickvals=ticks, tickformat="%-d %b")
        caption = (
            f"Over the last {len(nights)} nightly runs, to {days[-1]}; a cross is a night that was "
            "rejected. The axes do not start at zero, so check their scale before reading much "
            f"into a step.{first(MOST, len(found), 'of them')}"
        )
        yield Panel(f"drift of {measure}", f"Drift in {title}", caption, made)


def _unit(findings: Findings, measure: str, name: str) -> str:
    if measure == "accuracy":
        return "accuracy in the mean market, %"
    if measure == "share":
        return "% of trips"
    if measure == "prior":
        return "utility" if findings.unit("estimate", name) == "utility" else "utility per unit"
    values = findings.of("policy").get("value_of_time", {})
    return values.get(name, {}).get("unit", "money per time")


def _lines(made: Figure, cell: Cell, clusters: dict[int | None, _Points]) -> None:
    for (m, points), colour in zip(clusters.items(), colours(len(clusters)), strict=True):
        for rejected in (False, True):
            own = sorted((point for point in points if point[2] == rejected), key=lambda p: p[0])
            name = "published" if m is None else f"cluster {m}"
            if rejected:
                name = "rejected" if m is None else f"rejected, {name}"
            made.add_scatter(
                x=[point[0] for point in own],
                y=[point[1] for point in own],
                mode="markers" if rejected else "lines+markers",
                marker={"color": colour} | ({"symbol": "x", "size": 10} if rejected else {}),
                **series(name, cell),
            )


SECTIONS = [Section("Nights", 70, [drift])]
