"""Maps, drawn from the data's own coordinates and so with no tiles to fetch."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from plotly.graph_objects import Figure

from glam_spark.report import binning
from glam_spark.report.drawing import BLUE, RISING, figure, label
from glam_spark.report.panels import MOST, Findings, Panel, first

_MOST_LINKS, _BARS, _WIDTHS = 20_000, 25, 5


def values_of_time(findings: Findings) -> Iterator[Panel]:
    answers, study = findings.of("policy"), findings.studies.get("estimate")
    if not (study and (values := answers.get("value_of_time")) and answers["model"] == "glam"):
        return
    if not (study.assign and study.assign.locations):
        caption = "There is none, since the markets have no coordinates: set assign.locations."
        yield Panel("map", "Map of the value of time", caption)
        return
    policy = findings.studies["policy"].policy
    assert policy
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
                "colorbar": {
                    "title": {"text": label(values[name]["unit"]), "side": "right"},
                    "thickness": 14,
                },
            },
        )
        _to_scale(made, north.sum() / markets.sum())
        caption = (
            f"{markets.sum():,.0f} estimated markets, placed by {place} and merged into "
            f"{len(markets):,} dots, each showing its mean time taste over its mean cost taste. "
            f"The colours stop at the dots' 5th and 95th percentiles; the dots run from "
            f"{value.min():.3g} to {value.max():.3g}.{first(MOST, len(values), 'maps')}"
        )
        yield Panel(f"map of {name}", f"Map of the value of time: {name}", caption, made)


def _to_scale(made: Figure, latitude: float) -> None:
    """A kilometre is as long in both directions."""
    made.update_yaxes(scaleanchor="x", scaleratio=1 / np.cos(np.radians(latitude)))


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
        yield Panel(
            "flows",
            "Link flows",
            f"{caption}The demand's expected flow on each link; a map needs network.nodes.",
            made,
        )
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
    _to_scale(made, shown["from_y"].mean() if degrees else 0)
    made.update_layout(legend={"itemsizing": "trace", "title": {"text": "trips"}})
    caption += (
        f"The demand's expected flow on each link, in {_WIDTHS} widths. A two-way road shows its "
        "busier direction."
    )
    yield Panel("flows", "Link flows", caption, made)
