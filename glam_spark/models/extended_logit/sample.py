"""The independent units of a likelihood: decision-makers, or single choices."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from glam_spark.engine.cases import Array, Cases
from glam_spark.models.extended_logit.structure import Structure
from glam_spark.models.logit.kernel import People
from glam_spark.models.logit.sample import Panels, Sampling


class Block(NamedTuple):
    """Informative cases in the kernel's form."""

    people: People
    groups: Array  # [case]: which scale it has, as `Structure.groups` numbers them


@dataclass(frozen=True)
class Units:
    """A block's cases, arranged so that each unit has a score of its own.

    With random tastes and a panel, a unit is a decision-maker. Otherwise it is a case's choices of
    one alternative, so that a count of twenty is twenty travellers with tastes of their own.
    """

    block: Block
    weight: Array  # [unit]: how many choices or people it stands for
    robust_weight: Array  # [unit]: what multiplies the outer product of its scores
    owners: Array  # [owner]: the first unit of each panel, or without one of each case
    ids: pa.ChunkedArray  # [owner]

    @classmethod
    def of(cls, structure: Structure, sampling: Sampling, cases: Cases) -> "Units":
        sampling, panels = replace(sampling, mixed=True), Panels.of(cases)
        if structure.random and "panel" in cases.labels.column_names:
            units, owners, given = panels, np.arange(len(panels.heads)), cases.weight[panels.heads]
        else:
            case, chosen = np.nonzero(cases.counts > 0)
            trips, given = cases.counts[case, chosen], cases.weight[case]
            if cases.squared_weights.size:  # a market's trips each had a weight of their own
                given = np.nan_to_num(cases.squared_weights[case, chosen] / trips, nan=1)
            singles = cases if len(case) == len(cases) else cases.take(case)
            counts = np.zeros_like(singles.counts)
            counts[np.arange(len(case)), chosen] = trips
            units = Panels(replace(singles, counts=counts, weight=trips), np.arange(len(case) + 1))
            owners = np.searchsorted(case, panels.heads)
        people = sampling.people(units)
        by_choice = people.weight / units.cases.weight[units.heads]
        robust_weight = people.weight * by_choice * sampling.inflation(given)
        block = Block(people, structure.groups(units.cases))
        return cls(block, people.weight, robust_weight, owners, panels.ids)

    def by_owner(self, values: Array) -> Array:
        """Sum `values[..., unit]`, weighted, over each owner's units."""
        return np.add.reduceat(values * self.weight, self.owners, axis=-1)


def pack(structure: Structure, sampling: Sampling, cases: Cases) -> Block:
    """Pack informative cases for the passes of a fit. Without random tastes, counts stay whole."""
    if structure.random:
        return Units.of(structure, sampling, cases).block
    return Block(sampling.pack(cases), structure.groups(cases))


def pieces(count: int, cases: Cases) -> Iterator[Cases]:
    """Cut a block into about `count` parts, keeping each decision-maker's cases together."""
    first = Panels.of(cases).first
    cuts = np.unique(first[np.searchsorted(first, np.linspace(0, len(cases), count + 1))])
    return (cases.take(np.arange(*ends)) for ends in pairwise(cuts))
