"""A question measures each market; its measures are summed for the region and for each group."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from glam_spark.data.levers import Changed, Effect, Levers
from glam_spark.engine import expr as x
from glam_spark.engine.arrow_expr import evaluator
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.tallies import Tally
from glam_spark.policy.demand import Demand, Forecast
from glam_spark.policy.distribution import Distribution
from glam_spark.policy.money import Money, Worth
from glam_spark.policy.welfare import Welfare
from glam_spark.study.policy_sections import Scenario

Grouping = tuple[str, ...]  # labels of the cases; none for the whole region
Row = dict[str, Any]


@dataclass(frozen=True)
class Situation:
    """A block of markets as they are, with their model."""

    cases: Cases
    demand: Demand
    trips: Array  # [case]
    levers: Levers
    money: Money | None  # None without a cost parameter
    _groups: dict[Grouping, Any] = field(default_factory=dict)

    @cached_property
    def base(self) -> Forecast:
        return self.demand.forecast(self.cases)

    @cached_property
    def welfare(self) -> Welfare:
        assert self.money
        worth = Worth(self.money, Changed(self.cases), self.base.shares)
        return Welfare(self.demand, self.levers, worth, self.base)

    def with_demand(self, demand: Demand) -> "Situation":
        return replace(self, demand=demand)

    def under(
        self, scenario: Scenario, effects: Sequence[Effect] = (), holding_availability: bool = False
    ) -> tuple[Changed, Forecast]:
        changed = self.levers.apply(scenario, self.cases, effects, holding_availability)
        return changed, self.demand.forecast(changed.cases)

    @cached_property
    def weak_cost(self) -> Array:
        """Whether each case's values in money are defined but rest on a cost taste near zero."""
        demand, welfare = self.demand, self.welfare
        each = demand.tastes if demand.valuing is None else [demand.valuing]
        return np.any([welfare.worth.is_weak(t) for t in each], axis=0) & ~np.isnan(welfare.surplus)

    def groups(self, grouping: Grouping) -> tuple[list[str | None], list[Array], Any]:
        """Return the groups' names, each group's rows, and a membership matrix [group, case]."""
        if grouping not in self._groups:
            names, group = [None], np.zeros(len(self.cases), int)
            if grouping:
                name = x.identifier([x.column(label, "text") for label in grouping])
                coded = evaluator(self.cases.labels)(name).dictionary_encode()
                names, group = coded.dictionary.to_pylist(), coded.indices.to_numpy()
            members = csc_array((np.ones(len(group)), (np.arange(len(group)), group)))
            self._groups[grouping] = (
                names,
                np.split(members.indices, members.indptr[1:-1]),
                members.T,
            )
        return self._groups[grouping]


@dataclass(frozen=True)
class Measured:
    """What a question measures in each market of a block.

    Among the sums, `undefined` counts the markets for which a change leaves the model without an
    answer.
    """

    sums: dict[str, Array]  # each [case] or [row, case], without NaN
    by_market: Array | None = None  # [case], NaN where there is none
    distributed: bool = False  # whether quantiles of `by_market` are wanted


@dataclass(frozen=True)
class Totals:
    """One question's sums, by the groups of one grouping."""

    groups: list[str | None]
    sums: dict[str, Array]  # each [group] or [group, row]
    distributions: Tally[str | None, Distribution]

    @classmethod
    def of(cls, measured: Measured, situation: Situation, grouping: Grouping) -> "Totals":
        names, cases, members = situation.groups(grouping)

        def total(values: Array) -> Array:
            if len(names) == 1:
                return values.sum(axis=-1, dtype=float)[None]
            by_row = [members @ row for row in values.reshape(-1, values.shape[-1])]
            return np.moveaxis(np.reshape(by_row, (*values.shape[:-1], len(names))), -1, 0)

        sums = {name: total(values) for name, values in measured.sums.items()}
        distributions: Tally[str | None, Distribution] = Tally()
        if measured.distributed and measured.by_market is not None:
            for name, rows in zip(names, cases, strict=True):
                distributions[name] = Distribution.of(
                    measured.by_market[rows], situation.trips[rows]
                )
        return cls(names, sums, distributions)

    def __add__(self, other: "Totals") -> "Totals":
        place = {name: i for i, name in enumerate(dict.fromkeys(self.groups + other.groups))}
        theirs, sums = [place[name] for name in other.groups], {}
        for name, values in self.sums.items():
            sums[name] = np.zeros((len(place), *values.shape[1:]))
            sums[name][: len(values)] = values
            sums[name][theirs] += other.sums[name]
        return Totals(list(place), sums, self.distributions + other.distributions)

    def each(self) -> Iterator[tuple[str | None, dict[str, Any]]]:
        """Yield each group's name, in order, with its sums and any `distribution`."""
        for i in sorted(range(len(self.groups)), key=lambda i: self.groups[i] or ""):
            sums = {name: values[i] for name, values in self.sums.items()}
            yield self.groups[i], sums | {"distribution": self.distributions.get(self.groups[i])}


class Question(ABC):
    """A policy question, which is answered from sums of what it measures in each market."""

    key: str  # the study key, under `policy`, that asks the question
    name: str

    @abstractmethod
    def measure(self, situation: Situation) -> Measured: ...

    def groupings(self, asked: Sequence[Grouping]) -> Sequence[Grouping]:
        return [(), *asked]


def over(top: Any, bottom: Any) -> Any:
    """Divide `top` by `bottom`, giving NaN where `bottom` is zero."""
    top, bottom = np.broadcast_arrays(np.asarray(top, float), bottom)
    return np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom != 0)
