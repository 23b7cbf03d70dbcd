"""The one prediction interface: any model is a mixture of tastes, and a rule of choice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from glam_spark.engine.cases import Array, Cases
from glam_spark.models.extended_logit.model import ExtendedModel
from glam_spark.models.inversion.nests import NestedModel, within
from glam_spark.models.inversion.random_coefficients import RandomModel
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.logit.model import ChoiceModel
from glam_spark.models.posterior.beliefs import Beliefs
from glam_spark.models.posterior.counts import counts_of
from glam_spark.models.shares import softmax, utilities
from glam_spark.policy.inversion import solve_shifts

Model = ChoiceModel | ExtendedModel | NestedModel | RandomModel


class Forecast(NamedTuple):
    shares: Array  # [alternative, case]; zero where unavailable, NaN where there is no answer
    log_sums: Array  # [component, case]: the expected maximum utility, before any scale
    weights: Array  # [component, case or 1]


@dataclass(frozen=True)
class Demand:
    """A model's demand in one block of cases, as a weighted mixture of components.

    A component is a latent class or a node of an integral. A plain model has just one.
    """

    tastes: Array  # [component, parameter, case or 1]
    weights: Array  # [component, case or 1]
    model: Model | None = None  # for its classes' membership, or its nests
    # A normal cost taste comes arbitrarily near zero, so ratios to it have no mean. These tastes,
    # [parameter, case or 1], then stand in for the components' own, or guard them.
    valuing: Array | None = None
    guard: Array | None = None
    scale: Array | float = 1.0  # [case]: multiplies the utilities, with any shift
    # The rest are set only in a demand that is pivoted or calibrated.
    shift: Array | None = None  # [alternative, case]: added to the utilities
    unused: Array | None = None  # [case, alternative]: nobody was seen to take it
    reweighting: Array | None = None  # [component, case]: logarithms of factors on the weights

    @classmethod
    def of_markets(cls, tastes: Array, guard: Array | None = None) -> "Demand":
        """Make the demand of cases that each have their own `tastes[case, parameter]`.

        Missing tastes count as zero, so that a case with a single alternative still has shares.
        """
        return cls(np.nan_to_num(tastes).T.copy()[None], np.ones((1, 1)), guard=guard)

    @classmethod
    def of_beliefs(cls, beliefs: Beliefs, cases: Cases, box: Box) -> "Demand":
        """Make the demand whose components are the points of the markets' posteriors.

        All the markets must have the same number of clusters in their posteriors.
        """
        nodes = list(beliefs.nodes(counts_of(cases), box))
        tastes = np.concatenate([np.ascontiguousarray(drawn.T) for _, _, drawn in nodes])
        weights = np.array([weight for _, weight, _ in nodes]).repeat(nodes[0][2].shape[2], axis=0)
        mean = np.einsum("nt,nkt->kt", weights, tastes)
        return cls(tastes, weights, valuing=mean, guard=mean)

    @classmethod
    def of(cls, model: Model, cases: Cases) -> "Demand":
        if isinstance(model, ChoiceModel):
            return cls(model.tastes[:, :, None], model.prior(cases.traits), model)
        if isinstance(model, ExtendedModel):
            tastes = model.nodes.T[:, :, None]
            weights = np.full((len(tastes), 1), 1 / len(tastes))
            return cls(
                tastes, weights, model.among(cases.design.alternatives), scale=model.scales(cases)
            )
        if isinstance(model, NestedModel):
            return cls(model.tastes[None, :, None], np.ones((1, 1)), model)
        mean = (model.weights @ model.tastes)[:, None]
        return cls(model.tastes[:, :, None], model.weights[:, None], valuing=mean)

    def valued_by(self, parameters: Sequence[int]) -> "Demand":
        """Value money at the mean tastes if any of these parameters' tastes can be near zero."""
        if isinstance(self.model, ExtendedModel) and self.model.may_vanish[parameters].any():
            return replace(self, valuing=self.tastes.mean(axis=0))
        return self

    def forecast(self, cases: Cases) -> Forecast:
        weights, shares = self._weights(cases), np.zeros(cases.available.shape[::-1])
        log_sums, offered = np.empty((len(self.tastes), len(cases))), self._offered(cases)
        for n, tastes in enumerate(self.tastes):
            odds = self._odds(cases, offered, tastes)
            top = np.where(offered.any(axis=0), odds.max(axis=0), 0)
            with np.errstate(invalid="ignore", divide="ignore"):
                odds = np.exp(odds - top)
                total = odds.sum(axis=0)
                shares += odds * (weights[n] / np.where(total == 0, 1, total))
                log_sums[n] = (top + np.log(total)) / self.scale
        return Forecast(shares, log_sums, weights)

    def shifted(self, moves: Array) -> "Demand":
        """Return the demand with `moves[alternative, case]` added to its utilities."""
        return replace(self, shift=moves if self.shift is None else self.shift + moves)

    def pivoted(self, cases: Cases, observed: Array) -> "Demand":
        """The demand that gives the shares `observed[alternative, case]`, where they are not NaN.

        Each component's odds are multiplied by the observed over the predicted share, and its
        weight by what that does to their sum. For a logit this is the incremental logit.
        """
        offered, seen = cases.available.T.copy(), observed > 0
        base, has_trips = self.forecast(cases), seen.any(axis=0)
        unused = (offered & ~seen & has_trips).T
        if isinstance(self.model, ExtendedModel) and self.model.structure.nest_members:
            return replace(self, unused=unused)._solved_for(cases, observed, base)
        with np.errstate(divide="ignore", invalid="ignore"):
            odds = np.array([self._odds(cases, offered, tastes) for tastes in self.tastes])
            own, target = (
                odds - (base.log_sums * self.scale)[:, None],
                np.log(np.where(seen, observed, 0)),
            )
            shift = np.where(
                seen, target - logsumexp(own + np.log(base.weights)[:, None], axis=0), 0
            )
            total = logsumexp(np.where(seen, own + shift, -np.inf), axis=1)
            if isinstance(self.model, NestedModel):  # its inverse, Eq. 11, has a closed form
                inside = np.einsum(
                    "d,dcj->jc", self.model.nesting, within(target.T, self.model.nests)
                )
                wanted = target - inside + base.log_sums[0]
                shift = np.where(seen, wanted - utilities(cases, self.tastes[0].T), 0)
        reweighting = np.where(has_trips, total, 0)
        return replace(self, shift=shift / self.scale, unused=unused, reweighting=reweighting)

    def _solved_for(self, cases: Cases, observed: Array, base: Forecast) -> "Demand":
        """Shift the utilities until they give the observed shares, and the base's log-sum."""

        def odds(shares: Array, forecast: Forecast) -> Array:
            log_sum = (forecast.weights * forecast.log_sums).sum(axis=0) * self.scale
            return np.log(np.fmax(shares, 1e-300)) + log_sum

        def miss(shift: Array) -> Array:
            found = self.shifted(shift / self.scale).forecast(cases)
            with np.errstate(invalid="ignore"):
                return np.where(observed > 0, odds(observed, base) - odds(found.shares, found), 0)

        return self.shifted(solve_shifts(miss, observed.shape) / self.scale)

    def _offered(self, cases: Cases) -> Array:
        """Return which alternatives can be chosen: [alternative, case].

        In a pivot, one that nobody took stays unused for as long as any other is available.
        """
        if self.unused is None:
            return cases.available.T.copy()
        used = cases.available & ~self.unused
        return np.where(used.any(axis=1), used.T, cases.available.T)

    def _weights(self, cases: Cases) -> Array:
        weights = self.weights
        if isinstance(self.model, ChoiceModel) and len(weights) > 1:
            weights = self.model.prior(cases.traits)
        if self.reweighting is None:
            return weights
        with np.errstate(divide="ignore"):
            return softmax(np.log(weights) + self.reweighting)

    def _odds(self, cases: Cases, offered: Array, tastes: Array) -> Array:
        """Return one component's log odds [alternative, case]: log shares plus the log-sum."""
        utility = utilities(cases, tastes.T)
        if self.shift is not None:
            utility += self.shift
        if isinstance(self.model, ExtendedModel):
            return self.model.odds(np.where(offered, utility * self.scale, -np.inf))
        if isinstance(self.model, NestedModel):
            utility = self.model.solve(offered.T, utility.T)
        return np.where(offered, utility, -np.inf)
