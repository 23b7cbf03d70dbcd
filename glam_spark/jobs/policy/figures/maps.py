"""A map of the value of time, drawn from the data's own coordinates, with no tiles to fetch."""

from collections.abc import Iterator

import numpy as np

from glam_spark.report import binning
from glam_spark.report.drawing import RISING, figure, label, to_scale
from glam_spark.report.panels import MOST, Findings, Panel, first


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
    is_flat = binning.is_projected(findings.tables["tastes"])
    axes = ("east, km", "north, km") if is_flat else ("longitude, degrees", "latitude, degrees")
    for name, time in zip(names, times, strict=True):
        value = policy.units.time_scale * time / cost
        low, high = np.quantile(value, [0.05, 0.95])
        made = figure(*axes, 520).add_scatter(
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
        to_scale(made, 0 if is_flat else north.sum() / markets.sum())
        caption = (
            f"{markets.sum():,.0f} estimated markets, placed by {place} and merged into "
            f"{len(markets):,} dots, each showing its mean time taste over its mean cost taste. "
            f"The colours stop at the dots' 5th and 95th percentiles; the dots run from "
            f"{value.min():.3g} to {value.max():.3g}.{first(MOST, len(values), 'maps')}"
        )
        yield Panel(f"map of {name}", f"Map of the value of time: {name}", caption, made)
