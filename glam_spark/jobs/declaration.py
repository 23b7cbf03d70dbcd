"""What a family declares of its job. The runner, the commands and the report know nothing more.

A declaration is imported by every command, so its methods import what they need when called.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from glam_spark.study.schema import Study
from glam_spark.summaries import Summaries

if TYPE_CHECKING:
    from glam_spark.jobs.inputs import Inputs
    from glam_spark.jobs.outcome import Outcome
    from glam_spark.report.brief import Brief
    from glam_spark.report.panels import Section
    from glam_spark.report.text import TextTable

# For each map in a table: the prefix of the columns that it is spread over, and its keys.
Spreads = dict[str, tuple[str, Sequence[str]]]
RequiredFile = tuple[str, str | None]  # the study key to name in an error, and its path

DATA_KEYS = ("data", "aggregate", "files")
MODEL_KEYS = ("utilities", "bounds", "seed", "instruments")
PLACE_KEYS = ("assign.locations", "assign.features", "assign.units")


@dataclass(frozen=True)
class StoredTable:
    """How `export` and the Python API show a stored table."""

    order: tuple[str, ...] = ()  # the columns that sort it, unless it is written in order
    hidden: tuple[str, ...] = ()  # columns that are only for later jobs


class Job(ABC):
    """A step of a run. Its name is that of its section in the study, and of its command."""

    name: ClassVar[str]
    purpose: ClassVar[str]  # the command's help
    tables: ClassVar[Mapping[str, StoredTable]]
    main_table: ClassVar[str | None] = None  # the one that later jobs read, if any do
    table_to_see: ClassVar[str]  # the one that a user is most likely to export
    has_defaults: ClassVar[bool] = False  # whether it can run without a section in the study
    uses_markets: ClassVar[bool] = True  # whether it works on the study's `data`
    makes_markets: ClassVar[bool] = False
    slow_imports: ClassVar[tuple[str, ...]] = ()  # modules to load while the trips are being read

    # What outdates a stored result, besides `outdated_by`.
    settings: ClassVar[tuple[str, ...]] = ()  # the keys of its own section that shape its model
    fingerprinted: ClassVar[tuple[str, ...]] = ("data.path",)  # the inputs that must not change
    derived_from: ClassVar[tuple[str, ...]] = ()  # the jobs that must not have run since

    @abstractmethod
    def run(self, section: Any, inputs: "Inputs") -> "Outcome[Any]":
        """Do the job, given its own section of the study."""

    @abstractmethod
    def brief(self, summaries: Summaries, study: Study) -> "Brief":
        """Describe the job's result in a few lines, given the summaries of all that ran with it."""

    def validate(self, section: Any, inputs: "Inputs") -> Mapping[str, Any]:
        """Check all that can be checked without fitting. Returns keys for `validate` to show."""
        return {}

    def needs(self, study: Study) -> Sequence[str]:
        """Name the jobs whose results this one reads, apart from the markets."""
        return self.derived_from

    def required_files(self, study: Study) -> Iterable[RequiredFile]:
        """List the files that the job will read, or refuse the study before any engine starts."""
        if study.aggregate is None:
            yield "data.path", study.data.path

    def outdated_by(self, study: Study) -> Sequence[str]:
        """Name the study keys after whose change the job's stored tables no longer serve."""
        groups = ["groups"] if study.instruments.from_groups else []
        return [*DATA_KEYS, *MODEL_KEYS, *groups]

    def spreads(self, study: Study, summary: Mapping[str, Any]) -> Spreads:
        """Say how the maps in the job's tables become columns, given a run's study and summary."""
        return {}

    def shows_segment(self, study: Study, summary: Mapping[str, Any]) -> bool:
        """Tell whether the `segment` of the job's tables says anything that their keys do not."""
        return study.segment_key not in (None, *study.keys)

    def terminal_tables(self, summary: dict[str, Any]) -> Iterator["TextTable"]:
        """Make the tables for `--verbose`, and take the keys that they show out of the summary."""
        yield from ()

    def report_sections(self) -> Sequence["Section"]:
        """List the job's figures and tables in the report."""
        return ()
