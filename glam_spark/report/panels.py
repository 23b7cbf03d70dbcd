"""What a report is made from, what it is made of, and how its figures look."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle, islice
from typing import Any

from plotly.graph_objects import Figure
from plotly.subplots import make_subplots

from glam_spark.engine.table import Table
from glam_spark.study.schema import Study

Summary = Mapping[str, Any]
# Okabe and Ito's colours, less the yellow; and scales that colour-blind readers can also order.
BLUE, RED, *_OTHERS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
GREY, RISING, SIGNED = "#777777", "Viridis", "RdBu"
MOST = 12  # facets of a figure, or figures of a kind


@dataclass(frozen=True)
class Findings:
    summaries: Mapping[str, Summary]  # by job
    studies: Mapping[str, Study]  # by job
    tables: Mapping[str, Table]
    runs: Mapping[str, str] = field(default_factory=dict)  # by job
    nights: Sequence[Summary] = ()  # the `nightly` summaries, oldest first
    notes: Sequence[str] = ()

    def of(self, job: str) -> Summary:
        return self.summaries.get(job, {})


@dataclass(frozen=True)
class Panel:
    """A figure or a table. Its own texts are plain; those in a figure have been through `label`."""

    name: str
    title: str
    caption: str
    figure: Figure | None = None
    rows: Sequence[Mapping[str, Any]] = ()


def label(text: Any) -> str:
    """Plotly reads tags and entities in its texts."""
    return html.escape(str(text), quote=False)


def colours(count: int) -> list[str]:
    return list(islice(cycle([BLUE, RED, *_OTHERS]), count))


def figure(x: str = "", y: str = "", height: int = 380) -> Figure:
    return _styled(Figure(), height).update_layout(xaxis_title=label(x), yaxis_title=label(y))


def facets(
    titles: Sequence[str], across: int = 3, height: int = 250
) -> tuple[Figure, list[dict[str, int]]]:
    """A figure of small plots, and where each one is."""
    across = min(across, len(titles))
    down = -(-len(titles) // across)
    height = down * height + 90
    made = make_subplots(
        down,
        across,
        subplot_titles=list(map(label, titles)),
        vertical_spacing=105 / height,
        horizontal_spacing=0.09,
    )
    cells = [{"row": 1 + i // across, "col": 1 + i % across} for i in range(len(titles))]
    made = _styled(made.update_annotations(font_size=14), height)
    return made.update_layout(margin_t=70, legend_y=1 + 35 / (height - 120)), cells


def first(shown: int, count: int, what: str) -> str:
    """A caption's admission."""
    return f" Only the first {shown} of {count:,} {what} are shown." * (count > shown)


def _styled(made: Figure, height: int) -> Figure:
    made.update_xaxes(title_font_size=12, title_standoff=8).update_yaxes(
        title_font_size=12, title_standoff=6
    )
    return made.update_layout(
        template="simple_white",
        height=height,
        font={"family": "system-ui, sans-serif", "size": 13},
        margin={"l": 60, "r": 20, "t": 40, "b": 50},
        legend={
            "orientation": "h",
            "x": 0,
            "y": 1.02,
            "yanchor": "bottom",
            "itemsizing": "constant",
        },
    )
