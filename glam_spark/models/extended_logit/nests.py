"""Converting the nests that a study names to the kernel's network, and to its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.errors import InputError
from glam_spark.models.extended_logit.nest_kernel import NONE, NestScratch, Network, nest_odds
from glam_spark.models.likelihood.newton import Box

LEAST_COEFFICIENT, LEAST_ALLOCATION = 0.01, 1e-6


@dataclass(frozen=True)
class Nests:
    """The structure of the nests, whose parameters are the coefficients and then the fractions.

    A member of several nests has a fraction for each. A fixed one is its allocation. A free one is
    the part that it takes of what the fixed ones and the earlier free ones leave, so that plain
    bounds keep the allocations positive and their sum at one.
    """

    nodes: tuple[str, ...]  # the alternatives, and then the nests; the root has no name
    first: Array  # these four are as in Network, but number the nests' own parameters
    member: Array
    coefficient: Array
    allocation: Array
    coefficients: tuple[str, ...]  # their names
    crossings: tuple[tuple[str, str], ...]  # the member and the nest of each fraction
    left: Array  # [fraction]: what its member's fixed allocations leave; one if it is fixed itself
    earlier: Array  # [fraction, fraction]: one where the second takes its part before the first
    held: Array  # [fraction]: its value if it is not estimated, and else NaN

    @classmethod
    def of(cls, given: Mapping[str, Mapping[str, Any]], alternatives: Sequence[str]) -> "Nests":
        """Read `logit.nests`. A member's name is an alternative's, or else another nest's."""
        inner = {n: [m for m in given[n]["alternatives"] if m not in alternatives] for n in given}
        try:
            order = list(TopologicalSorter(inner).static_order())
        except CycleError as cycle:
            raise InputError(
                f"logit.nests: '{cycle.args[1][0]}' lies within itself; list only alternatives, "
                "and nests that do not contain it"
            ) from None
        nodes = (*alternatives, *order)
        edges = [(m, nest) for nest in order for m in given[nest]["alternatives"]]
        members = [nodes.index(m) for m, _ in edges]
        loose = [node for node in range(len(nodes)) if node not in members]
        sizes = [*(len(given[nest]["alternatives"]) for nest in order), len(loose)]
        named = {nest: given[nest].get("coefficient") or nest for nest in given}
        coefficients = tuple(dict.fromkeys(named.values()))
        listed = [(m, nest) for nest in given for m in given[nest]["alternatives"]]
        crossings = tuple(edge for edge in listed if members.count(nodes.index(edge[0])) > 1)
        allocation = [
            len(coefficients) + crossings.index(e) if e in crossings else NONE for e in edges
        ]
        fixed = [given[nest].get("allocations", {}).get(m, np.nan) for m, nest in crossings]
        return cls(
            nodes,
            np.cumsum([0, *sizes]),
            np.array([*members, *loose]),
            np.array([*(coefficients.index(named[nest]) for nest in order), NONE]),
            np.array([*allocation, *(NONE for _ in loose)]),
            coefficients,
            crossings,
            *_fractions(np.array([m for m, _ in crossings], str), np.array(fixed, float)),
        )

    def __len__(self) -> int:
        """Count the nests' parameters."""
        return len(self.coefficients) + len(self.crossings)

    @property
    def names(self) -> tuple[str, ...]:
        """The nests' names, each after those of the nests within it."""
        return self.nodes[len(self.nodes) + 1 - len(self.coefficient) :]

    @property
    def box(self) -> Box:
        ones, is_free = np.ones(len(self.coefficients)), np.isnan(self.held)
        return Box(
            np.r_[LEAST_COEFFICIENT * ones, np.where(is_free, LEAST_ALLOCATION, self.held)],
            np.r_[ones, np.where(is_free, 1 - LEAST_ALLOCATION, self.held)],
        )

    @property
    def even_fractions(self) -> Array:
        """The fractions that give a member's free allocations equal parts."""
        return np.where(np.isnan(self.held), 1 / (1 + self.earlier.sum(axis=0)), self.held)

    def quantities(self, x: Array) -> Array:
        """Turn the nests' parameters into coefficients and logarithms of allocations."""
        coefficients, fractions = np.split(x, [len(self.coefficients)])
        taken = self.earlier @ np.log(self._rest(fractions))
        return np.concatenate([coefficients, np.log(self.left * fractions) + taken])

    def chain_rule(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """Return the Jacobian of `quantities`, and what their curvature adds to a Hessian."""
        own = slice(len(self.coefficients), None)
        fractions, rest = x[own], self._rest(x[own])
        jacobian, curvature = np.eye(len(x)), np.zeros(len(x))
        jacobian[own, own] = np.diag(1 / fractions) - self.earlier / rest
        curvature[own] = -gradient[own] / fractions**2 - gradient[own] @ self.earlier / rest**2
        return jacobian, np.diag(curvature)

    def network(self, x: Array, terms: Array, tastes: int = 0) -> Network:
        """Make the kernel's network, numbering its quantities after the first `tastes`.

        `terms[alternative, quantity]` says which tastes each alternative's utility has.
        """
        values, reach = self.quantities(x), np.zeros((len(self.nodes) + 1, terms.shape[1]), bool)
        coefficient, allocation = (
            np.where(own == NONE, NONE, own + tastes) for own in (self.coefficient, self.allocation)
        )
        reach[: len(terms)] = terms
        for m, node in enumerate(range(len(terms), len(reach)) if terms.size else ()):
            edges = slice(self.first[m], self.first[m + 1])
            own = np.append(allocation[edges], coefficient[m])
            reach[node] = reach[self.member[edges]].any(axis=0)
            reach[node, own[own != NONE]] = True
        return Network(
            self.first,
            self.member,
            coefficient,
            allocation,
            np.append(values, 1.0)[self.coefficient],
            np.append(values, 0.0)[self.allocation],
            np.bincount(self.member, minlength=len(reach)) > 1,
            reach,
        )

    def odds(self, x: Array, utility: Array) -> Array:
        """Return the logarithms of the shares plus the log-sum, from `utility[alternative, ...]`.

        What is unavailable has minus infinity in both.
        """
        if not self.names:
            return utility
        network = self.network(x, np.empty((len(utility), 0), bool))
        odds = np.array(utility, order="C").reshape(len(utility), -1)
        nest_odds(network, NestScratch.empty(network), odds)
        return odds.reshape(utility.shape)

    def _rest(self, fractions: Array) -> Array:
        return np.where(self.earlier.any(axis=0), 1 - fractions, 1)


def _fractions(members: Array, fixed: Array) -> tuple[Array, Array, Array]:
    """Work out `left`, `earlier` and `held` from each fraction's member and any fixed value."""
    same, is_free = members[:, None] == members, np.isnan(fixed)
    earlier = np.tril(same & is_free & is_free[:, None], -1)
    left = np.where(is_free, 1 - same @ np.nan_to_num(fixed), 1)
    is_last = is_free & ~earlier.any(axis=0)
    return left, earlier.astype(float), np.where(is_last, 1, fixed)
