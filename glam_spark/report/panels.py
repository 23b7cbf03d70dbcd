"""What a report is made from, and what it is made of."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from plotly.graph_objects import Figure

from glam_spark.data.zones import Zone
from glam_spark.engine.table import Table
from glam_spark.report.brief import Brief
from glam_spark.study.expression import Expression
from glam_spark.study.schema import Study

Summary = Mapping[str, Any]
ANSWER = "The answer"  # the heading of the panels that go on the first screen
MOST = 12  # facets of a figure, or figures of a kind
MOST_NAMES = 24  # parameters or alternatives in one figure


@dataclass(frozen=True)
class Findings:
    """The results that a report shows."""

    summaries: Mapping[str, Summary]  # by job: those to show
    studies: Mapping[str, Study]  # by job
    tables: Mapping[str, Table]
    runs: Mapping[str, str] = field(default_factory=dict)  # by job
    nights: Sequence[Summary] = ()  # the `nightly` summaries, oldest first
    notes: Sequence[str] = ()  # on the jobs that are left out
    briefs: Mapping[str, Brief] = field(default_factory=dict)  # by job
    zones: Sequence[Zone] = ()

    def of(self, job: str) -> Summary:
        return self.summaries.get(job, {})

    def is_only_answer(self, job: str) -> bool:
        """Tell whether the first screen has room for a job's estimates, as no other has answers."""
        others = [name for name, brief in self.briefs.items() if brief.is_model and name != job]
        return not others and not self.of("policy").get("scenarios")

    def unit(self, job: str, parameter: str) -> str:
        """The unit in which a parameter's taste is measured."""
        return unit_of(list(self.studies[job].utilities.values()), parameter)


def unit_of(utilities: Sequence[Mapping[str, Expression]], parameter: str) -> str:
    """The unit of a parameter's taste, from its terms in some utilities."""
    terms = list(dict.fromkeys(own[parameter].text for own in utilities if parameter in own))
    if terms == ["1"]:
        return "utility"
    if not terms or len(terms[0]) >= 18:
        return "utility per unit of its term"
    return f"utility per unit of [{terms[0]}{', …' if len(terms) > 1 else ''}]"


class Numeral(str):
    """A number already written out, such as a percentage, which a table aligns as a number."""


class Signed(float):
    """A change, which a table writes with its sign."""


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
    more_rows: Sequence[Mapping[str, Any]] = ()  # a second table
    is_folded: bool = False  # whether its tables show only after a click


@dataclass(frozen=True)
class Section:
    """Some panels under a heading. Sections come in order of `place`, and may share a heading."""

    heading: str
    place: int
    makers: Sequence[Callable[[Findings], Iterable[Panel]]]  # each yields none if it has no result
    reads: Sequence[str] = ()  # the stored tables that they draw from


def first(shown: int, count: int, what: str) -> str:
    """The sentence by which a caption admits to leaving some things out, if it does."""
    return f" Only the first {shown} of {count:,} {what} are shown." if count > shown else ""
