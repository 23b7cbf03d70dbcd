"""A route choice model in the report: its estimates, and the flows on its links."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from glam_spark.report.drawing import BLUE, figure, label, to_scale
from glam_spark.report.estimates import estimate_panels
from glam_spark.report.panels import Findings, Panel, Section

_MOST_LINKS, _BARS, _WIDTHS = 20_000, 25, 5


def estimates(findings: Findings) -> Iterator[Panel]:
    study = findings.studies.get("route_choice")
    if study and study.route_choice:
        title = f"Route choice estimates ({findings.of('route_choice').get('model')})"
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
    to_scale(made, shown["from_y"].mean() if degrees else 0)
    made.update_layout(legend={"itemsizing": "trace", "title": {"text": "trips"}})
    caption += (
        f"The demand's expected flow on each link, in {_WIDTHS} widths. A two-way road shows its "
        "busier direction."
    )
    yield Panel("flows", "Link flows", caption, made)


SECTIONS = [Section("Routes", 60, [estimates, flows], reads=["route_flows"])]
