"""Calling the kernel on a block, and the sums that the driver needs of it."""

from dataclasses import dataclass

import numpy as np

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.tallies import Tally
from glam_spark.models.extended_logit.draws import scrambling_keys, sobol_points
from glam_spark.models.extended_logit.kernel import (
    Results,
    Scratch,
    Simulation,
    sweep_cases,
    sweep_draws,
)
from glam_spark.models.extended_logit.lanes import GRADIENT, HESSIAN, VALUE, Lanes
from glam_spark.models.extended_logit.nest_kernel import NestScratch
from glam_spark.models.extended_logit.sample import Block, Units
from glam_spark.models.extended_logit.structure import Structure
from glam_spark.models.logit.evaluation import symmetric
from glam_spark.models.logit.sample import Sampling


@dataclass(frozen=True)
class Derivatives(Sums):
    """A log-likelihood, with its gradient and Hessian by the parameters."""

    value: float
    gradient: Array
    hessian: Array


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of a structure, simulated if it has random tastes."""

    structure: Structure
    points: Array  # [dimension, draw]: the Sobol sequence
    fraction: float = 1.0  # the share of decision-makers used, who are weighted to stand for all

    @classmethod
    def of(cls, structure: Structure, draws: int, fraction: float = 1.0) -> "Likelihood":
        if not structure.random:
            return cls(structure, np.empty((0, 0), np.uint32))
        return cls(structure, sobol_points(len(structure.random), draws), fraction)

    @property
    def draws(self) -> int:
        return self.points.shape[1]

    def noise(self, x: Array, block: Block) -> Array:
        """Return a block's sums [simulation variance, weight, number of units].

        The variance is that of the log-likelihood, and is estimated as in `outer_products`.
        """
        first, second = (self._results(x, VALUE, block, replicate).value for replicate in (0, 1))
        weight = block.people.weight
        return np.array([((weight * (first - second)) ** 2).sum() / 2, weight.sum(), len(weight)])

    def value(self, x: Array, block: Block) -> float:
        return self.derivatives(x, block, VALUE).value

    def derivatives(self, x: Array, block: Block, level: int = HESSIAN) -> Derivatives:
        if self.fraction < 1:
            people = block.people
            weight = people.weight * (people.draw < self.fraction) / self.fraction
            block = block._replace(people=people._replace(weight=weight))
        found = self._results(x, level, block)
        weight = block.people.weight if self.structure.random else np.ones(len(found.value))
        gradient, own = np.einsum("pu,u->p", found.scores, weight), self.structure.layout.nests
        jacobian, curvature = self._chain_rule(x, gradient)
        hessian = jacobian.T @ symmetric(found.hessian) @ jacobian
        hessian[own, own] += curvature
        return Derivatives(float((found.value * weight).sum()), gradient @ jacobian, hessian)

    def outer_products(self, sampling: Sampling, x: Array, cases: Cases) -> Tally[str, Array]:
        """Sum the outer products of scores that each kind of error needs.

        The noise of a simulation is found by repeating it with other draws: half the square of the
        difference estimates its variance, for each owner independently. `noise` is that of the
        log-likelihood.
        """
        units, jacobian = Units.of(self.structure, sampling, cases), self._chain_rule(x, 0 * x)[0]
        found = self._results(x, GRADIENT, units.block)
        scores = jacobian.T @ found.scores
        by_owner = units.by_owner(scores)
        sums = Tally(
            robust=scores * units.robust_weight @ scores.T, clustered=by_owner @ by_owner.T
        )
        if self.structure.random:
            again = self._results(x, GRADIENT, units.block, replicate=1)
            change = units.by_owner(jacobian.T @ again.scores) - by_owner
            sums["simulation"] = change @ change.T / 2
            sums["noise"] = (units.by_owner(again.value - found.value) ** 2).sum() / 2
        return sums

    def conditional_tastes(self, x: Array, units: Units) -> Array:
        """Return the tastes' mean and standard deviation given the choices: [2, taste, owner]."""
        moments = self._results(x, VALUE, units.block, with_moments=True).moments
        mean, square = units.by_owner(moments) / units.by_owner(np.ones(1))
        return np.array([mean, np.sqrt(np.maximum(square - mean**2, 0))])

    def _chain_rule(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """Return the Jacobian of the kernel's quantities, and the nests' part of the Hessian.

        This is `Nests.chain_rule`, with the Jacobian extended to all the parameters.
        """
        jacobian, own = np.eye(len(x)), self.structure.layout.nests
        jacobian[own, own], curvature = self.structure.nests.chain_rule(x[own], gradient[own])
        return jacobian, curvature

    def _results(
        self, x: Array, level: int, block: Block, replicate: int = 0, with_moments: bool = False
    ) -> Results:
        structure, people = self.structure, block.people
        form, layout = structure.form(x), structure.layout
        tastes, quantities, alternatives = len(form.sign), layout.loadings.start, len(people.counts)
        terms = np.zeros((alternatives, quantities), bool)
        terms[np.repeat(np.arange(alternatives), np.diff(people.start)), people.parameter] = True
        network = structure.nests.network(x[layout.nests], terms, tastes)
        units = len(people.weight if structure.random else people.size)
        out = Results(
            np.zeros(units),
            np.zeros((len(x), units)),
            np.zeros((len(x), len(x))),
            np.zeros((2, tastes if with_moments else 0, units)),
        )
        work = Scratch.empty(form, alternatives, quantities, len(self.points))
        nest_work, lanes = NestScratch.empty(network), Lanes.empty(quantities)
        if not structure.random:
            sweep_cases(people, block.groups, form, network, level, out, work, nest_work, lanes)
            return out
        keys = scrambling_keys(people.draw, len(self.points), replicate)
        simulation = Simulation(self.points, structure.shapes, keys)
        sweep_draws(
            people,
            block.groups,
            form,
            network,
            simulation,
            level,
            out,
            work,
            nest_work,
            lanes,
            Lanes.empty(quantities),
        )
        return out
