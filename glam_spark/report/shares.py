"""Observed shares against modelled ones."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from plotly.graph_objects import Figure

from glam_spark.engine.cases import Array
from glam_spark.errors import counted
from glam_spark.report import binning
from glam_spark.report.drawing import BLUE, GREY, RED, facets, series
from glam_spark.report.panels import MOST, Findings, Panel, first

_MARKS = {"in sample": (BLUE, "circle"), "held out": (RED, "diamond")}
_TITLE = "Observed against predicted shares"


def market_shares(
    job: str, table: str, column: str, scores: str, findings: Findings
) -> Iterator[Panel]:
    """Draw markets' observed shares against a `column` of modelled ones, scored by `scores`."""
    if not (fit := findings.of(job)).get(scores):
        return
    sample, advice = "held out", ""
    if scores == "in_sample":
        sample, advice = "in sample", "; GLAM fits these by design"
    names = fit["alternatives"][:MOST]
    sums = binning.share_cells(findings.tables[table], column, names)
    markets = fit["markets"] - fit.get("new_markets", 0)
    caption = (
        f"A perfect model lies on the line, and accuracy here is {fit[scores]['accuracy']:.1%}"
        f"{advice}. The {counted(markets, 'market')} are merged in squares of "
        f"{100 / binning.SHARE_CELLS:g} points, and larger marks hold more of them."
        f"{first(len(names), len(fit['alternatives']), 'alternatives')}"
    )
    made = _against({sample: sums}, names, "markets")
    yield Panel(f"shares {sample}", f"{_TITLE}, {sample}", caption, made)


def calibration(job: str, table: str, findings: Findings) -> Iterator[Panel]:
    """Draw observed choices against their predicted chances, from a table of predictions."""
    if not (fit := findings.of(job)):
        return
    names = fit["alternatives"][:MOST]
    sums = dict(zip(_MARKS, binning.calibration(findings.tables[table], names), strict=True))
    caption = (
        f"Choices are put in {binning.BANDS} bands by their predicted share, and a mark is a "
        "band's mean. A sound model keeps the large marks, which hold most choices, near the line."
        f"{first(len(names), len(fit['alternatives']), 'alternatives')}"
    )
    made = _against({k: v for k, v in sums.items() if v.any()}, names, "choices")
    yield Panel(f"shares of {job}", _TITLE, caption, made)


def _against(samples: Mapping[str, Array], names: Sequence[str], what: str) -> Figure:
    """Draw a facet for each alternative, of its observed shares against its modelled ones.

    Each sample's sums are [alternative, sum, cell]: weights, observed shares and modelled ones.
    """
    made, cells = facets(names, height=290)
    for j, cell in enumerate(cells):
        top = 1.0
        for sample, sums in samples.items():
            weight, *shares = sums[j][:, sums[j, 0] > 0]
            x, y = 100 * np.array(shares) / weight
            top, (colour, symbol) = max(top, 0, *x, *y), _MARKS[sample]
            size = 4 + 12 * np.sqrt(weight / weight.max(initial=30))
            made.add_scatter(
                x=x,
                y=y,
                customdata=weight,
                hovertemplate=f"%{{x:.1f}}% against %{{y:.1f}}% in %{{customdata:,.0f}} {what}",
                mode="markers",
                marker={"size": size, "color": colour, "symbol": symbol, "line_width": 0},
                opacity=0.7,
                **series(sample, cell),
            )
        # The axes are square, and end at the largest share so that a rare alternative shows.
        span = [-0.04 * top, 1.05 * top]
        made.update_xaxes(title="observed share, %", range=span, **cell)
        made.update_yaxes(range=span, **cell)
        made.add_shape(type="line", x0=0, y0=0, x1=top, y1=top, line_color=GREY, **cell)
    made.update_shapes(line_width=1).update_layout(showlegend=len(samples) > 1)
    return made.update_yaxes(title="predicted share, %", col=1)
