"""Drift across the nightly runs that the warehouse still has."""

from collections import defaultdict
from collections.abc import Iterator

from glam_spark.report.glam import unit
from glam_spark.report.panels import MOST, RED, Findings, Panel, colours, facets, first, label

_MOST_NIGHTS = 366


def drift(findings: Findings) -> Iterator[Panel]:
    nights = findings.nights[-_MOST_NIGHTS:]
    if len(nights) < 2:
        return
    values = findings.of("policy").get("value_of_time", {})
    for measure, title in {
        "accuracy": "accuracy",
        "value_of_time": "the value of time",
        "share": "observed shares",
        "prior": "the priors",
    }.items():
        series: dict[str, dict[int, list]] = defaultdict(lambda: defaultdict(list))
        for night in nights:
            for row in night["drift"]:
                if row["measure"] == measure and row["after"] is not None:
                    point = night["last_day"], row["after"], night["status"] == "rejected"
                    series[row["name"]][row["cluster"] or 0].append(point)
        if not (names := list(series)[:MOST]):
            continue
        made, cells = facets(names, height=215)
        for name, cell in zip(names, cells, strict=True):
            scale = 100 if measure in ("accuracy", "share") else 1
            for (m, points), colour in zip(
                series[name].items(), colours(len(series[name])), strict=True
            ):
                for rejected in (False, True):
                    some = [point for point in points if point[2] == rejected]
                    made.add_scatter(
                        x=[point[0] for point in some],
                        y=[scale * point[1] for point in some],
                        mode="markers" if rejected else "lines+markers",
                        marker={"symbol": "x", "size": 9, "color": RED}
                        if rejected
                        else {"color": colour},
                        name="rejected"
                        if rejected
                        else f"cluster {m}"
                        if measure == "prior"
                        else "published",
                        showlegend=name == names[0] and not (rejected and m),
                        **cell,
                    )
            axis = "% of trips" if scale > 1 else unit(findings.studies["estimate"], name)
            axis = values.get(name, {}).get("unit", "") if measure == "value_of_time" else axis
            made.update_yaxes(title={"text": label(axis), "font_size": 11}, **cell)
        made.update_xaxes(
            title="the window's last day",
            type="category",
            categoryorder="category ascending",
            nticks=3,
        )
        caption = f"Over the last {len(nights)} nightly runs.{first(MOST, len(series), 'of them')}"
        yield Panel(f"drift of {measure}", f"Drift in {title}", caption, made)
