"""Maps, drawn from the data's own coordinates and so with no tiles to fetch."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from glam_spark.report import binning
from glam_spark.report.panels import BLUE, MOST, RISING, Findings, Panel, figure, label

_MOST_LINKS, _BARS, _WIDTHS = 20_000, 25, 5


def values_of_time(findings: Findings) -> Iterator[Panel]:
    answers, study = findings.of("policy"), findings.studies.get("estimate")
    if not (study and study.assign and study.assign.locations and answers.get("model") == "glam"):
        return
    policy, values = findings.studies["policy"].policy, answers.get("value_of_time", {})
    if not (policy and values):
        return
    names = list(values)[:MOST]
    sums = binning.map_cells(findings.tables["tastes"], [str(policy.cost_parameter), *names])
    markets, east, north, cost, *times = sums[:, sums[3] < 0]
    if not len(markets):
        return
    across = max(len(np.unique((axis / markets).round(4))) for axis in (east, north))
    place = " and ".join(part.text for part in study.assign.locations[0])
    for name, time in zip(names, times, strict=True):
        value = policy.units.time_scale * time / cost
        low, high = np.quantile(value, [0.05, 0.95])
        made = figure("longitude, degrees", "latitude, degrees", 520).add_scatter(
            x=east / markets,
            y=north / markets,
            customdata=markets,
            hovertemplate="%{marker.color:.3g} in %{customdata:,} markets<extra></extra>",
            mode="markers",
            marker={
                "size": np.clip(420 / across, 10, 28),
                "color": value,
                "colorscale": RISING,
                "cmin": low,
                "cmax": high,
                "colorbar": {"title": {"text": label(values[name]["unit"]), "side": "right"}},
            },
        )
        made.update_yaxes(
            scaleanchor="x", scaleratio=1 / np.cos(np.radians(north.sum() / markets.sum()))
        )
        caption = (
            f"{markets.sum():,.0f} estimated markets, placed by {place}. Each dot is its markets' "
            "mean time taste over their mean cost taste. The colours span the middle 90% of the "
            "dots."
        )
        yield Panel(f"map of {name}", f"Map of the value of time: {name}", caption, made)


def flows(findings: Findings) -> Iterator[Panel]:
    if "route_flows" not in findings.tables:
        return
    links = findings.tables["route_flows"].collect().to_pandas()
    drawn = "from_x" in links and links["from_x"].notna().all()
    shown = links.sort_values(["flow", "link"], ascending=[False, True]).head(
        _MOST_LINKS if drawn else _BARS
    )
    caption = f"The busiest {len(shown):,} of {len(links):,} links. " * (len(shown) < len(links))
    if not drawn:
        made = figure("link", "expected flow, trips").update_xaxes(type="category")
        made.add_bar(x=shown["link"].map(label), y=shown["flow"], marker_color=BLUE)
        yield Panel("flows", "Link flows", f"{caption}A map needs network.nodes.", made)
        return
    degrees = findings.of("route_choice")["lon_lat"]
    axes = (
        ("longitude, degrees", "latitude, degrees")
        if degrees
        else ("x_coord, as given", "y_coord, as given")
    )
    made, edges = figure(*axes, 560), np.linspace(0, shown["flow"].max(), _WIDTHS + 1)
    digits = 0 if edges[1] >= 5 else 2
    band = np.searchsorted(edges[1:-1], shown["flow"])
    for n, (low, high) in enumerate(pairwise(edges)):
        x, y = (
            shown[band == n][[f"from_{a}", f"to_{a}"]].assign(gap=np.nan).to_numpy().ravel()
            for a in "xy"
        )
        line = {"color": BLUE, "width": 1 + 2.5 * n}
        made.add_scatter(
            x=x, y=y, mode="lines", line=line, name=f"{low:,.{digits}f} to {high:,.{digits}f}"
        )
    stretch = 1 / np.cos(np.radians(shown["from_y"].mean())) if degrees else 1
    made.update_yaxes(scaleanchor="x", scaleratio=stretch).update_layout(
        legend={"itemsizing": "trace", "title": {"text": "trips"}}
    )
    caption += "The demand's expected flow; a two-way road shows its busier direction."
    yield Panel("flows", "Link flows", caption, made)
