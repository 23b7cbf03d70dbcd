"""How the figures look."""

import html
import re
import textwrap
from collections.abc import Mapping, Sequence
from itertools import cycle, islice
from typing import Any

from plotly.graph_objects import Figure
from plotly.subplots import make_subplots

# Okabe and Ito's colours, less the yellow; and scales that colour-blind readers can also order.
BLUE, RED, *_OTHERS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
GREY, RISING, SIGNED = "#777777", "Viridis", "RdBu"
_AXIS = {
    **{"showline": True, "linecolor": "#444", "ticks": "outside", "ticklen": 4},
    **{"showgrid": False, "gridcolor": "#e8e8e8", "zeroline": False, "zerolinecolor": GREY},
    **{"automargin": True, "title": {"font": {"size": 12}, "standoff": 6}},
}
_TEMPLATE = {
    "layout": {
        "xaxis": _AXIS,
        "yaxis": _AXIS,
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#1b1b1b"},
        "hovermode": "closest",
        "legend": {
            **{"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
            **{"itemsizing": "constant", "traceorder": "normal"},
        },
    }
}
Cell = dict[str, int]  # a facet's row and column


def label(text: Any) -> str:
    """Escape users' text, in which Plotly would read tags, entities, `%{templates}` and `$TeX$`."""
    return re.sub(r"%(?=\{)|\$", lambda m: f"&#{ord(m[0])};", html.escape(str(text), quote=False))


def axis_title(text: str) -> str:
    """Escape the title of a facet's axis, and break it so that it stays under its own facet."""
    return "<br>".join(map(label, textwrap.wrap(text, 40)))


def colours(count: int) -> list[str]:
    return list(islice(cycle([BLUE, RED, *_OTHERS]), count))


def figure(x: str = "", y: str = "", height: int = 360) -> Figure:
    titles = {"xaxis": {"title": {"text": label(x)}}, "yaxis": {"title": {"text": label(y)}}}
    margin = {"l": 60, "r": 20, "t": 35, "b": 50}
    return Figure(layout={"template": _TEMPLATE, "height": height, "margin": margin, **titles})


def facets(titles: Sequence[str], across: int = 3, height: int = 250) -> tuple[Figure, list[Cell]]:
    """Make a figure of small plots, and say where each is. `height` is a row's, with its labels."""
    across = min(across, len(titles))
    down, between = -(-len(titles) // across), 90
    inner = down * height - between
    made = make_subplots(
        down,
        across,
        subplot_titles=list(map(label, titles)),
        vertical_spacing=between / inner if down > 1 else 0,
        horizontal_spacing=0.08,
        figure=figure(height=inner + 110),
    )
    made.update_annotations(font={"size": 13, "weight": "bold"}, yshift=3)
    made.update_layout(margin_t=60, legend_y=1 + 28 / inner, meta={"across": across})
    return made, [{"row": 1 + i // across, "col": 1 + i % across} for i in range(len(titles))]


def series(name: str, cell: Mapping[str, int]) -> dict[str, Any]:
    """Give the settings of a trace that every facet has, and that the legend lists once."""
    return {"name": name, "legendgroup": name, "showlegend": max(cell.values()) == 1, **cell}


def heat_map(
    cells: Mapping[str, Mapping[str, float | None]], axes: tuple[str, str], unit: str, signed: bool
) -> Figure:
    """Draw `cells[row][column]` as coloured numbers. The colours of `signed` ones part at zero."""
    columns, decimals = list(next(iter(cells.values()))), 2 if signed else 1
    values = [list(row.values()) for row in cells.values()]
    made = figure(*axes, 170 + 36 * len(cells)).add_heatmap(
        x=list(map(label, columns)),
        y=list(map(label, cells)),
        z=values,
        text=[["" if v is None else f"{v:.{decimals}f}" for v in row] for row in values],
        texttemplate="%{text}",
        hovertemplate="%{y}, %{x}: %{z:.4g}<extra></extra>",
        hoverongaps=False,
        colorbar={"title": {"text": unit, "side": "right"}, "thickness": 14},
        xgap=2,
        ygap=2,
        **({"colorscale": SIGNED, "zmid": 0} if signed else {"colorscale": "Blues", "zmin": 0}),
    )
    made.update_layout(meta={"across": 1 + len(columns) // 3})
    return made.update_xaxes(type="category").update_yaxes(type="category", autorange="reversed")
