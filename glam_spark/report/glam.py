"""GLAM's estimates, its way to them, and its shares."""

from collections.abc import Iterator

import numpy as np

from glam_spark.errors import counted
from glam_spark.report import binning
from glam_spark.report.panels import (
    BLUE,
    GREY,
    MOST,
    RED,
    Findings,
    Panel,
    colours,
    facets,
    first,
    label,
)
from glam_spark.study.schema import Study

_MOST_PARAMETERS, _REACH = 24, 3.5  # the histograms span this many spreads on each side


def unit(study: Study, parameter: str) -> str:
    """Of a taste."""
    terms = {own[parameter].text for own in study.utilities.values() if parameter in own}
    if terms == {"1"}:
        return "utility"
    short = len(terms) == 1 and len(min(terms)) < 20
    return f"utility per unit of [{min(terms)}]" if short else "utility per unit of its term"


def estimates(findings: Findings) -> Iterator[Panel]:
    if not (fit := findings.of("estimate")):
        return
    errors = fit.get("bootstrap", {}).get("errors", {})
    of_priors = errors.get("priors") or fit.get("prior_errors") or [{}] * len(fit["priors"])
    rows = [
        {"parameter": name, "unit": unit(findings.studies["estimate"], name)}
        | {
            title: (fit[key][name], errors.get(key, {}).get(name))
            for title, key in (("mean", "mean_tastes"), ("spread", "taste_spreads"))
        }
        | {
            f"prior {m}": (prior[name], of_priors[m].get(name))
            for m, prior in enumerate(fit["priors"])
        }
        for name in fit["parameters"]
    ]
    sizes = " and ".join(f"{size:,}" for size in fit["cluster_markets"])
    caption = (
        f"By the {fit['method']} method, in clusters of {sizes} markets. Any standard errors are "
        "in brackets."
    )
    yield Panel("estimates", "Estimates", caption, rows=rows)


def convergence(findings: Findings) -> Iterator[Panel]:
    if "priors" not in findings.tables:
        return
    fit, rows = findings.of("estimate"), findings.tables["priors"].collect().to_pandas()
    rows = rows.query("cluster == 0").sort_values("pass")
    state = (
        f"It {'converged' if fit['converged'] else 'had NOT converged'} after {fit['passes']} "
        "passes over all the markets."
    )
    if len(rows) < 2:
        yield Panel("convergence", "Convergence", state)
        return
    made, cells = facets(["Objective", "Gap from the fixed point"], height=230)
    for cell, (key, axis, scale) in zip(
        cells,
        (
            ("objective", "mean (taste − prior)²", "linear"),
            ("gap", "in units of taste", "log"),
        ),
        strict=True,
    ):
        made.add_scatter(
            x=rows["pass"],
            y=rows[key],
            mode="lines+markers",
            line_color=BLUE,
            name=key,
            showlegend=False,
            **cell,
        )
        made.update_yaxes(title=axis, type=scale, exponentformat="power", **cell)
    made.update_xaxes(title="pass")
    caption = f"{state} The gap is that between a cluster's mean tastes and its prior."
    yield Panel("convergence", "Convergence", caption, made)


def distributions(findings: Findings) -> Iterator[Panel]:
    if "tastes" not in findings.tables:
        return
    fit, study = findings.of("estimate"), findings.studies["estimate"]
    names, clusters = fit["parameters"][:_MOST_PARAMETERS], len(fit["priors"])
    mean, spread = (np.array([fit[k][n] for n in names]) for k in ("mean_tastes", "taste_spreads"))
    reach = np.where(spread > 0, _REACH * spread, 1)
    counts = binning.histograms(
        findings.tables["tastes"], names, clusters, mean - reach, mean + reach
    )
    centres = mean[:, None] + np.outer(reach, (2 * np.arange(binning.BINS) + 1) / binning.BINS - 1)
    made, cells = facets(names, height=215)
    for k, cell in enumerate(cells):
        for m, colour in enumerate(colours(clusters)):
            name = f"cluster {m}"
            made.add_bar(
                x=centres[k],
                y=counts[k, m, 1:-1],
                name=name,
                legendgroup=name,
                showlegend=not k,
                marker={"color": colour, "line_width": 0},
                **cell,
            )
        made.update_xaxes(title=label(unit(study, names[k])), **cell)
    made.update_layout(barmode="stack", bargap=0.05).update_yaxes(title="markets", col=1)
    beyond = counted(counts[:, :, [0, -1]].sum(), "taste")
    caption = (
        "How many markets have each taste; a spike at one end is a bound. The axes leave out "
        f"{beyond} "
        f"over {_REACH} spreads from the "
        f"mean.{first(len(names), len(fit['parameters']), 'parameters')}"
    )
    yield Panel("tastes", "Tastes by cluster", caption, made)


def shares(findings: Findings) -> Iterator[Panel]:
    if "tastes" not in findings.tables:
        return
    fit, held = findings.of("estimate"), findings.of("assign").get("out_of_sample")
    names = fit["alternatives"][:MOST]
    samples = [("in sample", "tastes", "fitted", BLUE, "circle", fit["in_sample"])]
    samples += [("held out", "assignments", "predicted", RED, "diamond-open", held)] if held else []
    made, cells = facets(names, height=290)
    for sample, table, column, colour, symbol, _ in samples:
        found = binning.share_cells(findings.tables[table], column, names)
        for j, cell in enumerate(cells):
            markets, observed, modelled = found[j][:, found[j, 0] > 0]
            made.add_scatter(
                x=100 * observed / markets,
                y=100 * modelled / markets,
                customdata=markets,
                hovertemplate="%{customdata:,} markets",
                mode="markers",
                marker={
                    "size": 4 + 11 * np.sqrt(markets / markets.max(initial=30)),
                    "color": colour,
                    "symbol": symbol,
                    "opacity": 0.7,
                },
                name=sample,
                legendgroup=sample,
                showlegend=not j,
                **cell,
            )
    for cell in cells:
        made.add_shape(
            type="line", x0=0, y0=0, x1=100, y1=100, line={"color": GREY, "width": 1}, **cell
        )
    made.update_xaxes(title="observed share, %", range=[-4, 104]).update_yaxes(range=[-4, 104])
    made.update_yaxes(title="modelled share, %", col=1)
    scores = " and ".join(f"{s[-1]['accuracy']:.1%} {s[0]}" for s in samples)
    caption = (
        "A perfect model lies on the line; larger marks stand for more markets. Accuracy is "
        f"{scores}. "
        f"GLAM fits its own markets closely by design, so judge it by those held out."
        f"{first(len(names), len(fit['alternatives']), 'alternatives')}"
    )
    yield Panel("shares", "Observed against modelled shares", caption, made)
