"""What a job is given besides its own section: data, packed markets and earlier results."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import cached_property
from tempfile import TemporaryDirectory
from typing import Any

from glam_spark.data.attributes import Attributes
from glam_spark.data.dataset import Dataset, prepare
from glam_spark.data.levels import Levels, levels_in
from glam_spark.data.matrices import Matrices
from glam_spark.data.offers import Offers, stored_offers
from glam_spark.data.rows import Rows
from glam_spark.engine.base import Engine
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.jobs.aggregate import averages_codes
from glam_spark.jobs.markets import Markets, from_new, from_offers, from_source
from glam_spark.jobs.outcome import Earlier, Outcome
from glam_spark.study.loading import check_study
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning


class Inputs(ExitStack, ABC):
    """The inputs of one run's jobs, each prepared once. Leaving the `with` frees them."""

    engine: Engine
    # DuckDB where Spark and its warehouse are both on this machine, and otherwise `engine`.
    nearby: Engine
    whole_study: Study
    study: Study  # without the sections that ask the data for columns this run does not need
    previous: dict[str, Any]  # by job: the summary of an earlier fit to start from
    # The alternatives of a fitted model, some of which the data may lack.
    alternatives: list[str] | None = None

    def __init__(self) -> None:
        super().__init__()
        self.levels: Levels = {}  # the values, when fitted, of the text columns that terms test
        self.new: dict[str, Markets] = {}  # the new markets that have been read, by study key
        self.warnings: list[JobWarning] = []  # about the data; the running job reports them

    @abstractmethod
    def has(self, key: str) -> bool:
        """Whether there is an input for a study key, such as `assign.path`."""

    @abstractmethod
    def open(self, key: str) -> Table:
        """The input for a study key."""

    @abstractmethod
    def joined(self, key: str) -> tuple[str, Table | Matrices]:
        """Open one of the data's joins; return its name for messages, and its table or matrices."""

    @abstractmethod
    def name_of(self, key: str) -> str:
        """The name that messages use for the input under a study key."""

    @abstractmethod
    def earlier(self, job: str, same_settings: bool = True) -> Outcome[Any] | None:
        """Find a job's result: this run's, or else its newest stored one, or else None.

        A stored result that is outdated is refused. With `same_settings`, so is one made with other
        settings than the job has now.
        """

    @abstractmethod
    def required(self, job: str, same_settings: bool = True) -> Outcome[Any]:
        """Find a job's result as `earlier` does, but raise an error if there is none."""

    @abstractmethod
    def preloading(self, job: str) -> AbstractContextManager[None]:
        """Get ready to read a job's stored result while the body of the `with` runs."""

    def dataset(self, source: Table | None = None) -> Dataset:
        """Prepare the study's data with its joins, or only the rows of it in `source`."""
        source = source or self.open("data.path")
        data = prepare(source, self.name_of("data.path"), self.study, self.joined)
        return replace(data, levels=self.levels)

    def moved(self, table: Table, to: Engine) -> Table:
        """Hand a table between two engines on this machine, by files that last until the exit."""
        if table.engine.name == to.name:
            return table
        path = f"file:{self.enter_context(TemporaryDirectory())}/rows"
        table.engine.delta.append(path, table, {})
        return to.delta.read(path)

    def note_levels(self, rows: Rows) -> None:
        """Record the values of the text columns that terms test, before a model is fitted."""
        if not self.levels:
            self.levels, warnings = levels_in(rows.kept, rows.holdout, rows.scope, self.study)
            self.warnings += warnings

    @cached_property
    def markets(self) -> Markets:
        """The study's cases, checked and packed: aggregated markets, or the data's own rows."""
        if self.study.aggregate:
            markets = from_offers(self._offers(), self.study)
        else:
            markets = from_source(self.dataset(), self.study, self.alternatives)
        self.callback(markets.packed.release)
        self.warnings += markets.warnings()
        if markets.rows:
            self.note_levels(markets.rows)
        return markets

    def new_markets(self, job: str, alternatives: list[str], reader: str = "") -> Markets | None:
        """Read and pack the new markets at a job's `path`; return None if it has no path.

        They have the columns that the job needs, or those that the job `reader` needs if one is
        named. Read for the job itself, they may have further alternatives if its terms are generic.
        Spatial transfer allows none, since it learns about each alternative by name.
        """
        key = f"{job}.path"
        if not self.has(key):
            return None
        source, study = self.engine.adopt(self.open(key)), self.whole_study.for_jobs(reader or job)
        if study.logit and study.logit.externality:  # predictions do not read its slopes
            logit = study.logit.model_copy(update={"externality": None})
            study = study.model_copy(update={"logit": logit})
        data = prepare(source, self.name_of(key), study, self.joined, is_new=True)
        is_spatial = job == "assign" and study.assign and study.assign.method == "spatial"
        may_grow = not reader and not is_spatial
        markets = self.new[key] = from_new(
            replace(data, levels=self.levels), study, alternatives, may_grow
        )
        self.callback(markets.packed.release)
        self.warnings += [warning.about(key) for warning in markets.warnings()]
        return markets

    def count_new_markets(self, job: str) -> int:
        """Check the markets at a job's `path`, if it has one, and count them."""
        new = self.new_markets(job, self.markets.alternatives)
        return new.packed.census.markets if new else 0

    def _offers(self) -> Offers:
        """Fetch the aggregated markets, refusing stored ones that lack what the terms need."""
        done = self.required("aggregate", same_settings=False)
        if not isinstance(done, Earlier):
            assert done.offers
            return replace(done.offers, table=self.moved(done.offers.table, self.engine))
        stored, named = done.summary["alternatives"], self.study.alternatives
        then = Attributes.of(check_study(done.study), stored, averages_codes(done.summary))
        now = Attributes.of(self.study, stored)
        if set(named or stored) != set(stored) or not then.covers(now):
            raise InputError(
                f"the terms need more than `aggregate` stored ({done.run_id}); run that job again"
            )
        return stored_offers(done.tables["markets"], self.study, named or stored)
