"""GLAM's estimates, and its way to them."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from glam_spark.engine.arrow_expr import floats, from_map, whole
from glam_spark.engine.cases import Array
from glam_spark.errors import counted
from glam_spark.report import binning
from glam_spark.report.drawing import (
    BLUE,
    RISING,
    axis_title,
    colours,
    facets,
    figure,
    series,
)
from glam_spark.report.maps import MarketMap
from glam_spark.report.panels import ANSWER, MOST_NAMES, Findings, Panel, Section, Summary, first
from glam_spark.report.shares import market_shares

_REACH = 3.5  # the histograms span this many spreads on each side
_MOST_AT_FIRST = 14  # parameters on the first screen
_METRICS = {
    "accuracy": "accuracy, as a fraction",
    "mae": "mean absolute error of a share",
    "adjusted_r2": "adjusted R²",
}
_PROGRESS = {
    "objective": ("Objective", "mean squared distance from the prior", "linear"),
    "gap": ("Gap from the fixed point", "units of taste, log scale", "log"),
}


def _passes(findings: Findings) -> pd.DataFrame:
    """Read the priors of every pass, or no rows if only the last pass is on record."""
    rows = findings.tables["priors"].collect().to_pandas().sort_values(["cluster", "pass"])
    return rows if rows["pass"].nunique() > 1 else rows[:0]


def convergence(findings: Findings) -> Iterator[Panel]:
    if not (fit := findings.of("estimate")):
        return
    state = "converged" if fit["converged"] else "had NOT converged"
    caption = f"The fit {state} by pass {fit['passes']}."
    if (rows := _passes(findings)).empty:
        yield Panel("convergence", "Convergence", f"{caption} Only that pass is on record.")
        return
    rows = rows[rows["cluster"] == 0]
    made, cells = facets([title for title, _, _ in _PROGRESS.values()], height=260)
    for cell, (key, (_, axis, scale)) in zip(cells, _PROGRESS.items(), strict=True):
        made.add_scatter(
            x=rows["pass"], y=rows[key], mode="lines+markers", line_color=BLUE, name=key, **cell
        )
        made.update_yaxes(title=axis, type=scale, exponentformat="power", **cell)
    made.update_xaxes(title="pass over the markets").update_layout(showlegend=False)
    caption += " The gap between a cluster's mean tastes and its prior should all but vanish."
    yield Panel("convergence", "Convergence", caption, made)


def priors(findings: Findings) -> Iterator[Panel]:
    if not findings.of("estimate") or (rows := _passes(findings)).empty:
        return
    every, clusters = findings.of("estimate")["parameters"], rows.groupby("cluster")
    made, cells = facets(every[:MOST_NAMES], across=4, height=190)
    for name, cell in zip(every, cells, strict=False):
        for (m, own), colour in zip(clusters, colours(len(clusters)), strict=True):
            values = [dict(prior).get(name) for prior in own["priors"]]
            made.add_scatter(
                x=own["pass"],
                y=values,
                mode="lines",
                line_color=colour,
                **series(f"cluster {m}", cell),
            )
    made.update_xaxes(title="pass").update_yaxes(title="taste, in its own unit", col=1)
    caption = "Each cluster's prior, pass by pass. The lines flatten as the fit settles."
    caption += first(len(cells), len(every), "parameters")
    yield Panel("priors", "Priors by pass", caption, made)


def headline(findings: Findings) -> Iterator[Panel]:
    """Give the tastes on the first screen, if no other answer needs the room."""
    if not findings.is_only_answer("estimate"):
        return
    fit = findings.of("estimate")
    for panel in estimates(findings):
        rows = [
            {key: row[key] for key in ("parameter", "unit", "mean", "spread")} for row in panel.rows
        ]
        caption = (
            "Each market has its own tastes; these are their mean and their standard deviation. "
            f"{_uncertainty(fit) if 'bootstrap' in fit else ''}"
            f"{first(_MOST_AT_FIRST, len(rows), 'parameters')}"
        )
        yield Panel("tastes at first", "Tastes", caption, rows=rows[:_MOST_AT_FIRST])


def market_map(findings: Findings) -> Iterator[Panel]:
    """Map the markets, coloured by the observed share of the most chosen alternative."""
    if not (fit := findings.of("estimate")):
        return
    if (drawn := MarketMap.of(findings, partial(_trips_by, fit["alternatives"]))) is None:
        return
    trips = drawn.places.measures
    leading = trips.sum(axis=1).argmax()
    name, shares = fit["alternatives"][leading], 100 * trips[leading] / trips.sum(axis=0)
    made = drawn.figure(shares, f"% of trips by {name}", [shares.min(), shares.max()])
    caption = f"{drawn.caption} A dot's colour is the observed share of {name}."
    yield Panel("map of markets", "Map of the markets", caption, made)


def _trips_by(alternatives: Sequence[str], rows: pa.Table) -> Array:
    """Count each market's observed trips by each alternative."""
    shares = np.nan_to_num(from_map(alternatives, whole(rows["observed"])))
    return shares * np.nan_to_num(floats(rows["trips"]), nan=1)[:, None]


def estimates(findings: Findings) -> Iterator[Panel]:
    if not (fit := findings.of("estimate")):
        return
    drawn = fit.get("bootstrap", {})
    errors = drawn.get("errors", {"priors": fit.get("prior_errors")})
    rows = []
    for name in fit["parameters"]:
        row: dict[str, Any] = {"parameter": name, "unit": findings.unit("estimate", name)}
        ends = [drawn[end]["mean_tastes"][name] for end in ("low", "high") if drawn]
        row["mean"] = (fit["mean_tastes"][name], *(ends or [None]))
        row["spread"] = fit["taste_spreads"][name], errors.get("taste_spreads", {}).get(name)
        for m, prior in enumerate(fit["priors"]):
            row[f"cluster {m}"] = (
                prior[name],
                errors["priors"][m][name] if errors["priors"] else None,
            )
        rows.append(row)
    sizes = " and ".join(f"{size:,}" for size in fit["cluster_markets"])
    caption = (
        f"The mean and standard deviation of the markets' tastes by the {fit['method']} method, "
        f"and the prior of each cluster ({sizes} markets). {_uncertainty(fit)}"
    )
    yield Panel("estimates", "Estimates", caption, rows=rows)


def _uncertainty(fit: Summary) -> str:
    if "bootstrap" in fit:
        level = fit["bootstrap"]["level"]
        return f"Round brackets are standard errors, and square ones {level:.0%} intervals."
    if "prior_errors" in fit:
        return "Round brackets are standard errors."
    return "For standard errors, set estimate.bootstrap."


def distributions(findings: Findings) -> Iterator[Panel]:
    if not (fit := findings.of("estimate")):
        return
    names, clusters = fit["parameters"][:MOST_NAMES], len(fit["priors"])
    mean, spread = (np.array([fit[k][n] for n in names]) for k in ("mean_tastes", "taste_spreads"))
    reach = np.where(spread > 0, _REACH * spread, 1)
    counts = binning.histograms(
        findings.tables["tastes"], names, clusters, mean - reach, mean + reach
    )
    centres = mean[:, None] + np.outer(reach, (2 * np.arange(binning.BINS) + 1) / binning.BINS - 1)
    made, cells = facets(names, height=205)
    for k, cell in enumerate(cells):
        for m, colour in enumerate(colours(clusters)):
            made.add_bar(
                x=centres[k],
                y=counts[k, m, 1:-1],
                marker={"color": colour, "line_width": 0},
                **series(f"cluster {m}", cell),
            )
        made.update_xaxes(title=axis_title(findings.unit("estimate", names[k])), **cell)
    made.update_layout(barmode="stack", bargap=0.05).update_yaxes(title="markets", col=1)
    caption = (
        f"How many of the {counted(counts[0].sum(), 'market')} have each taste, in "
        f"{binning.BINS} bins with the clusters stacked; a spike at one end is a bound. The axes "
        f"leave out {counts[:, :, [0, -1]].sum():,} of {counts.sum():,} tastes, which lie over "
        f"{_REACH} standard deviations from the mean."
        f"{first(len(names), len(fit['parameters']), 'parameters')}"
    )
    yield Panel("tastes", "Tastes by cluster", caption, made)


def tuning(findings: Findings) -> Iterator[Panel]:
    if not (tuned := findings.of("estimate").get("tuning")):
        return
    metric, grid = tuned["metric"], tuned["grid"]
    several = len({point["tolerance"] for point in grid}) > 1
    rows = [
        f"{point['neighbours'] or 'spatial'}"
        + (f", tolerance {point['tolerance']:g}" if several else "")
        for point in grid
    ]
    made = figure("clusters", "neighbours", 190 + 36 * len(set(rows))).add_heatmap(
        x=[str(point["clusters"]) for point in grid],
        y=rows,
        z=[point[metric] for point in grid],
        text=[" ★" if point["chosen"] else "" for point in grid],
        texttemplate="%{z:.4f}%{text}",
        colorscale=RISING,
        reversescale=metric == "mae",
        colorbar={"title": {"text": _METRICS[metric], "side": "right"}, "thickness": 14},
        xgap=2,
        ygap=2,
    )
    made.update_xaxes(type="category").update_yaxes(type="category")
    caption = (
        f"Scores on {tuned['validation_markets']:,} validation markets. Lighter is better, and "
        "the star was chosen."
    )
    yield Panel("tuning", "Tuning grid", caption, made)


SECTIONS = [
    Section(ANSWER, 2, [headline]),
    Section("Tastes", 10, [market_map, estimates, distributions], ["tastes"]),
    Section("Fit", 24, [convergence, priors], ["priors"]),
    Section("Fit", 21, [partial(market_shares, "estimate", "tastes", "fitted", "in_sample")]),
    Section("Fit", 23, [tuning]),
]
