"""What a report is made from, and what it is made of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from plotly.graph_objects import Figure

from glam_spark.engine.table import Table
from glam_spark.study.schema import Study

Summary = Mapping[str, Any]
MOST = 12  # facets of a figure, or figures of a kind
MOST_NAMES = 24  # parameters or alternatives in one figure


@dataclass(frozen=True)
class Findings:
    summaries: Mapping[str, Summary]  # by job: those to show
    studies: Mapping[str, Study]  # by job
    tables: Mapping[str, Table]
    runs: Mapping[str, str] = field(default_factory=dict)  # by job
    nights: Sequence[Summary] = ()  # the `nightly` summaries, oldest first
    notes: Sequence[str] = ()

    def of(self, job: str) -> Summary:
        return self.summaries.get(job, {})

    def unit(self, job: str, parameter: str) -> str:
        """Of a taste."""
        study = self.studies[job]
        utilities = list(study.utilities.values())
        if job == "route_choice" and study.route_choice:
            utilities = [study.route_choice.utility]
        terms = list(dict.fromkeys(own[parameter].text for own in utilities if parameter in own))
        if terms == ["1"]:
            return "utility"
        term = terms[0] + ", …" * (len(terms) > 1) if terms and len(terms[0]) < 18 else None
        return f"utility per unit of [{term}]" if term else "utility per unit of its term"


@dataclass(frozen=True)
class Panel:
    """A figure, a table or both. Its texts are plain; those in a figure have been through `label`.

    A cell is text, a number, an estimate and its error, or an estimate and its interval's ends.
    """

    name: str
    title: str
    caption: str
    figure: Figure | None = None
    rows: Sequence[Mapping[str, Any]] = ()


def first(shown: int, count: int, what: str) -> str:
    """A caption's admission."""
    return f" Only the first {shown} of {count:,} {what} are shown." * (count > shown)
