"""A route choice model in the report: its estimates, and the flows on its links."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure

from glam_spark.report.drawing import BLUE, figure, label
from glam_spark.report.estimates import estimate_panels, headline
from glam_spark.report.maps import Ground
from glam_spark.report.panels import ANSWER, Findings, Panel, Section
from glam_spark.report.text import amount

_MOST_LINKS, _MOST_NAMED, _BARS, _WIDTHS = 20_000, 2_000, 25, 5


def answer(findings: Findings) -> Iterator[Panel]:
    study = findings.studies.get("route_choice")
    if study and study.route_choice:
        yield from headline("route_choice", findings, study.route_choice.utility)


def estimates(findings: Findings) -> Iterator[Panel]:
    study = findings.studies.get("route_choice")
    if study and study.route_choice and findings.of("route_choice"):
        title = f"Estimates of the {findings.briefs['route_choice'].title.lower()}"
        yield from estimate_panels("route_choice", title, findings, study.route_choice.utility)


def flows(findings: Findings) -> Iterator[Panel]:
    if "route_flows" not in findings.tables:
        return
    links = findings.tables["route_flows"].collect().to_pandas()
    drawn = "from_x" in links and links["from_x"].notna().all()
    shown = links.sort_values(["flow", "link"], ascending=[False, True]).head(
        _MOST_LINKS if drawn else _BARS
    )
    caption = ""
    if len(shown) < len(links):
        caption = f"The busiest {len(shown):,} of {len(links):,} links. "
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
    points = np.concatenate([shown[[f"{end}_x", f"{end}_y"]] for end in ("from", "to")])
    if findings.of("route_choice")["lon_lat"]:
        ground = Ground.of_degrees(points, findings.zones)
    else:
        ground = Ground.around(points, findings.zones, ("x_coord, as given", "y_coord, as given"))
    made, edges = ground.figure(), np.linspace(0, shown["flow"].max(), _WIDTHS + 1)
    _name_links(made, shown.head(_MOST_NAMED))
    digits = 0 if edges[1] >= 5 else 2
    band = np.searchsorted(edges[1:-1], shown["flow"])
    for n, (low, high) in enumerate(pairwise(edges)):
        x, y = (
            shown[band == n][[f"from_{a}", f"to_{a}"]].assign(gap=np.nan).to_numpy().ravel()
            for a in "xy"
        )
        line = {"color": BLUE, "width": 1 + 2.5 * n}
        name = f"{low:,.{digits}f} to {high:,.{digits}f} trips"
        made.add_scatter(x=x, y=y, mode="lines", line=line, name=name, hoverinfo="skip")
    caption += (
        f"The demand's expected flow on each link, in {_WIDTHS} widths. A two-way road shows its "
        f"busier direction.{ground.note}"
    )
    yield Panel("flows", "Link flows", caption, made)


def _name_links(made: Figure, links: pd.DataFrame) -> None:
    """Show each link's name and flow on hover, at a point nearer its start than its end."""
    east, north = (0.6 * links[f"from_{a}"] + 0.4 * links[f"to_{a}"] for a in "xy")
    named = zip(links["link"], links["flow"], strict=True)
    made.add_scatter(
        x=east,
        y=north,
        text=[f"link {label(link)}<br>{amount(flow)} trips" for link, flow in named],
        hoverinfo="text",
        mode="markers",
        marker={"color": BLUE, "opacity": 0},
        showlegend=False,
    )


SECTIONS = [
    Section(ANSWER, 6, [answer]),
    Section("Routes", 60, [estimates, flows], reads=["route_flows"]),
]
