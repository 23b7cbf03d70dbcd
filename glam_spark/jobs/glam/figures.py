"""GLAM's estimates, and its way to them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glam_spark.errors import counted
from glam_spark.report import binning
from glam_spark.report.drawing import BLUE, RISING, colours, facets, figure, label, series
from glam_spark.report.panels import MOST_NAMES, Findings, Panel, Section, Summary, first
from glam_spark.report.shares import market_shares

_REACH = 3.5  # the histograms span this many spreads on each side
_PROGRESS = {
    "objective": ("Objective", "mean of (taste − prior)²", "linear"),
    "gap": ("Gap from the fixed point", "units of taste, log scale", "log"),
}


def _passes(findings: Findings) -> pd.DataFrame:
    """The rows of `priors`; none where there is only the last pass."""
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
    made.update_xaxes(title="pass").update_yaxes(title="utility per unit", col=1)
    caption = "Each cluster's prior, pass by pass. The lines flatten as the fit settles."
    caption += first(len(cells), len(every), "parameters")
    yield Panel("priors", "Priors by pass", caption, made)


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
            row[f"cluster {m}"] = prior[name], errors["priors"] and errors["priors"][m][name]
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
        made.update_xaxes(title=label(findings.unit("estimate", names[k])), **cell)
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
        text=[" ★" * point["chosen"] for point in grid],
        texttemplate="%{z:.4f}%{text}",
        colorscale=RISING,
        reversescale=metric == "mae",
        colorbar={"title": {"text": f"{metric}, as a fraction", "side": "right"}, "thickness": 14},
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
    Section("Tastes", 10, [convergence, priors, estimates, distributions], ["tastes", "priors"]),
    Section("Fit", 21, [partial(market_shares, "estimate", "tastes", "fitted", "in_sample")]),
    Section("Fit", 23, [tuning]),
]
