"""What a model has beyond the plain logit, and where each of its parameters lies in one vector."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from glam_spark.engine.arrow_expr import floats
from glam_spark.engine.cases import Array, Cases, Design, condition_label
from glam_spark.errors import InputError
from glam_spark.models.extended_logit.draws import NORMAL, TRIANGULAR, UNIFORM
from glam_spark.models.extended_logit.kernel import LARGEST_LOGARITHM, Form
from glam_spark.models.extended_logit.nest_kernel import NONE
from glam_spark.models.extended_logit.nests import Nests
from glam_spark.study.choice_sections import Logit
from glam_spark.study.logit_extensions import spread_name

_SIGNS = {"lognormal": 1.0, "negative_lognormal": -1.0}
_SHAPES = {"uniform": UNIFORM, "triangular": TRIANGULAR}


class Layout(NamedTuple):
    """The parts of a vector of parameters."""

    locations: slice  # each taste; or its mean, the mean of its logarithm, or a willingness to pay
    nests: slice
    scales: slice
    loadings: slice  # what multiplies the draws: the spreads, or the entries of a Cholesky factor


@dataclass(frozen=True)
class Structure:
    """The options of a `logit` section as plain data, which is stored with the model."""

    alternatives: tuple[str, ...]
    parameters: tuple[str, ...]  # the tastes
    nest_members: Mapping[str, Mapping[str, Any]]
    scales: Mapping[str, str]  # name: the text of its condition
    random: Mapping[str, str]  # taste: its distribution, in the order of the dimensions of draws
    correlated: tuple[str, ...]
    cost: str | None  # the taste that turns willingness to pay into utility
    valued: tuple[str, ...]

    @classmethod
    def of(cls, section: Logit, design: Design) -> "Structure":
        names, paying = design.parameters, section.willingness_to_pay
        return cls(
            design.alternatives,
            names,
            {name: nest.model_dump() for name, nest in section.nests.items()},
            {name: condition.text for name, condition in section.scales.items()},
            {name: section.random[name] for name in names if name in section.random},
            tuple(name for name in names if name in section.correlated_tastes),
            paying.cost if paying else None,
            tuple(name for name in names if paying and paying.values(name)),
        )

    @cached_property
    def nests(self) -> Nests:
        return Nests.of(self.nest_members, self.alternatives)

    @cached_property
    def loadings(self) -> Array:
        """The taste that each loading adds to, and the dimension of its draw: [2, loading]."""
        drawn = list(self.random)
        pairs = [
            (self.parameters.index(name), d)
            for own, name in enumerate(drawn)
            for d in range(own + 1)
            if d == own or {name, drawn[d]} <= set(self.correlated)
        ]
        return np.array(pairs, np.int64).reshape(-1, 2).T

    @cached_property
    def layout(self) -> Layout:
        sizes = len(self.parameters), len(self.nests), len(self.scales), self.loadings.shape[1]
        return Layout(*(slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))))

    def __len__(self) -> int:
        """Count the parameters."""
        return self.layout.loadings.stop

    @cached_property
    def positions(self) -> dict[str, int]:
        """The place in the vector of each parameter that a study can fix or bound by name."""
        layout, drawn = self.layout, list(self.random)
        found = {name: k for k, name in enumerate([*self.parameters, *self.nests.coefficients])}
        found |= {name: layout.scales.start + g for g, name in enumerate(self.scales)}
        for p, d in enumerate(self.loadings[1]):
            if drawn[d] not in self.correlated:
                found[spread_name(drawn[d])] = layout.loadings.start + p
        return found

    @cached_property
    def sign(self) -> Array:
        """The sign of each taste that is lognormal, and zero for the others."""
        return np.array([_SIGNS.get(self.random.get(name, ""), 0.0) for name in self.parameters])

    @cached_property
    def is_valued(self) -> Array:
        return np.array([name in self.valued for name in self.parameters])

    @cached_property
    def is_random(self) -> Array:
        return np.array([name in self.random for name in self.parameters])

    @cached_property
    def shapes(self) -> Array:
        """The shape of the draws in each dimension."""
        return np.array([_SHAPES.get(kind, NORMAL) for kind in self.random.values()], np.int64)

    def factor(self, x: Array) -> Array:
        """Return the loadings as a matrix [taste, dimension]."""
        matrix = np.zeros((len(self.parameters), len(self.random)), x.dtype)
        matrix[tuple(self.loadings)] = x[self.layout.loadings]
        return matrix

    def given(self, x: Array, draws: Array | None = None) -> Array:
        """Return the tastes, or willingness to pay, [taste, draw]; without draws, the medians."""
        found = x[self.layout.locations, None] + (0 if draws is None else self.factor(x) @ draws)
        is_lognormal = self.sign != 0
        logarithms = np.minimum(found[is_lognormal], LARGEST_LOGARITHM)
        found[is_lognormal] = self.sign[is_lognormal, None] * np.exp(logarithms)
        return found

    def tastes(self, x: Array, draws: Array | None = None) -> Array:
        """Return what multiplies each term, [taste, draw], under `draws[dimension, draw]`."""
        found = self.given(x, draws)
        if self.cost:
            found[self.is_valued] *= found[self.parameters.index(self.cost)]
        return found

    def scale_values(self, x: Array) -> Array:
        """Return each group's scale, after a one for the cases that are in none."""
        return np.append(1.0, x[self.layout.scales])

    def groups(self, cases: Cases) -> Array:
        """Number each case by the scale that it has, from one; or zero if it has none."""
        groups, names = np.zeros(len(cases), np.int64), list(self.scales)
        for g, condition in enumerate(self.scales.values()):
            is_in = floats(cases.labels[condition_label(condition)]) > 0.5
            if (both := np.flatnonzero(is_in & (groups > 0))).size:
                raise InputError(
                    f"logit.scales: some cases, such as {cases.labels['market'][both[0]]}, meet "
                    f"the conditions of both '{names[groups[both[0]] - 1]}' and '{names[g]}'; "
                    "write them so that a case meets at most one"
                )
            groups[is_in] = g + 1
        return groups

    def form(self, x: Array) -> Form:
        """Lay the parameters out for the kernel."""
        quantities, values = self.layout.loadings.start, x.copy()
        values[self.layout.nests] = 0  # the network has them
        cost = self.parameters.index(self.cost) if self.cost else NONE
        return Form(
            values,
            np.append(np.arange(quantities), self.loadings[0]),
            np.append(np.full(quantities, len(self.random)), self.loadings[1]),
            self.sign,
            self.is_random | (self.is_valued & self.is_random[cost]),
            np.ones(len(self.parameters), bool),
            self.is_valued,
            cost,
            self.scale_values(x),
        )
