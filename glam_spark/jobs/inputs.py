"""What a job is given besides its own section: data, packed markets and earlier results."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, ExitStack
from functools import cached_property
from typing import Any

from glam_spark.data.attributes import Attributes
from glam_spark.data.offers import Offers, stored_offers
from glam_spark.engine.base import Engine
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.jobs.markets import Markets, from_new, from_offers, from_source
from glam_spark.jobs.outcome import Earlier, Outcome
from glam_spark.study.loading import check_study
from glam_spark.study.schema import Study


class Inputs(ExitStack, ABC):
    """The inputs of one run's jobs, each prepared once. Leaving the `with` frees them."""

    engine: Engine
    whole_study: Study
    study: Study  # without the sections that would ask the data for columns that this run needs not
    previous: dict[str, Any]  # by job: the summary of an earlier fit to start from
    alternatives: list[str] | None = (
        None  # those of a fitted model, which the data may not all have
    )

    @abstractmethod
    def has(self, key: str) -> bool:
        """Whether there is an input for a study key, such as `assign.path`."""

    @abstractmethod
    def open(self, key: str) -> Table:
        """The input for a study key."""

    @abstractmethod
    def name_of(self, key: str) -> str:
        """What messages call the input for a study key."""

    @abstractmethod
    def earlier(self, job: str, same_settings: bool = True) -> Outcome[Any] | None:
        """A job's result from this run, or else its newest stored one, unless that is outdated.

        With `same_settings`, it must also be what that job would make now.
        """

    @abstractmethod
    def required(self, job: str, same_settings: bool = True) -> Outcome[Any]:
        """The same as `earlier`, for a result that the job cannot do without."""

    @abstractmethod
    def preloading(self, job: str) -> AbstractContextManager[None]:
        """Meanwhile get ready to read a job's stored result."""

    @cached_property
    def markets(self) -> Markets:
        """The study's cases, checked and packed: aggregated markets, or the data's own rows."""
        if self.study.aggregate:
            markets = from_offers(self._offers(), self.study)
        else:
            source, name = self.open("data.path"), self.name_of("data.path")
            markets = from_source(source, self.study, name, self.alternatives)
        self.callback(markets.packed.release)
        return markets

    def new_markets(self, job: str, alternatives: list[str], reader: str = "") -> Markets | None:
        """The markets at a job's `path`, if it has one, with what it or another `reader` needs."""
        key = f"{job}.path"
        if not self.has(key):
            return None
        source, study = self.engine.adopt(self.open(key)), self.whole_study.for_jobs(reader or job)
        markets = from_new(source, study, self.name_of(key), alternatives)
        self.callback(markets.packed.release)
        return markets

    def count_new_markets(self, job: str) -> int:
        """Check the markets at a job's `path`, if it has one, and count them."""
        new = self.new_markets(job, self.markets.alternatives)
        return new.packed.census.markets if new else 0

    def _offers(self) -> Offers:
        done = self.required("aggregate", same_settings=False)
        if not isinstance(done, Earlier):
            assert done.offers
            return done.offers
        stored, named = done.summary["alternatives"], self.study.alternatives
        then, now = (
            Attributes.of(study, stored) for study in (check_study(done.study), self.study)
        )
        if set(named or stored) != set(stored) or not then.covers(now):
            raise InputError(
                f"the terms need more than `aggregate` stored ({done.run_id}); run that job again"
            )
        return stored_offers(done.tables["markets"], self.study, named or stored)
