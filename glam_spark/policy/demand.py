"""The one prediction interface: any model is a mixture of tastes, and a rule of choice."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glam_spark.engine.cases import Array, Cases
from glam_spark.models.inversion.nests import NestedModel
from glam_spark.models.inversion.random_coefficients import RandomModel
from glam_spark.models.logit.model import ChoiceModel
from glam_spark.models.shares import utilities

Model = ChoiceModel | NestedModel | RandomModel
_LEAST_COST = 1e-9  # a cost taste must be below minus this to put utility in money


class Component(NamedTuple):
    weight: Array  # [case or 1]
    tastes: Array  # [case or 1, parameter]
    valuing: Array  # the same: those that put time and utility in money


class Forecast(NamedTuple):
    shares: Array  # [alternative, case]; zero where unavailable, NaN where there is no answer
    surplus: Array  # [case], in money for each trip; NaN where that is undefined


@dataclass(frozen=True)
class Demand:
    """For one block."""

    components: Sequence[Component]
    # From tastes to the logarithms of unnormalised shares [alternative, case], whose sum is the
    # exponential of the expected maximum utility.
    choose: Callable[[Cases, Array], Array] = utilities

    @classmethod
    def of_markets(cls, tastes: Array) -> "Demand":
        """Each case has its own. Without any, one with a single alternative still has shares."""
        return cls([Component(np.ones(1), np.asfortranarray(np.nan_to_num(tastes)), tastes)])

    @classmethod
    def of(cls, model: Model, cases: Cases) -> "Demand":
        if isinstance(model, ChoiceModel):
            classes = zip(model.prior(cases.traits), model.tastes[:, None], strict=True)
            return cls([Component(prior, tastes, tastes) for prior, tastes in classes])
        if isinstance(model, NestedModel):
            tastes = model.tastes[None]
            return cls([Component(np.ones(1), tastes, tastes)], model.solve)
        # A normal cost taste comes arbitrarily near zero, so ratios to it have no mean.
        mean = (model.weights @ model.tastes)[None]
        nodes = zip(model.weights[:, None], model.tastes[:, None], strict=True)
        return cls([Component(weight, tastes, mean) for weight, tastes in nodes])

    def forecast(self, cases: Cases, cost: int | None) -> Forecast:
        offered, shares, surplus = cases.available.T, 0.0, np.zeros(len(cases))
        for weight, tastes, valuing in self.components:
            odds = np.where(offered, self.choose(cases, tastes), -np.inf)
            top = np.where(offered.any(axis=0), odds.max(axis=0), 0)
            with np.errstate(invalid="ignore", divide="ignore"):
                odds = np.exp(odds - top)
                total = odds.sum(axis=0)
                shares = shares + odds * (weight / np.where(total == 0, 1, total))
                surplus += weight * (top + np.log(total)) / _money(valuing, cost)
        return Forecast(np.asarray(shares), np.where(np.isfinite(surplus), surplus, np.nan))

    def mean(self, parameter: int) -> Array:
        """Of a taste over the components: [case or 1]."""
        return np.sum([c.weight * c.valuing[:, parameter] for c in self.components], axis=0)

    def value(self, parameter: int, cost: int) -> Array:
        """What a unit less of a term is worth in money: [case or 1], NaN where undefined."""
        ratios = [
            c.weight * -c.valuing[:, parameter] / _money(c.valuing, cost) for c in self.components
        ]
        return np.sum(ratios, axis=0)

    def weakest(self, cost: int) -> Array:
        """The highest cost taste of any component: [case or 1]."""
        return np.max([c.valuing[:, cost] for c in self.components], axis=0)


def _money(tastes: Array, cost: int | None) -> Array:
    """The marginal utility of money; NaN unless it is positive."""
    if cost is None:
        return np.full(1, np.nan)
    return np.where(tastes[:, cost] < -_LEAST_COST, -tastes[:, cost], np.nan)
