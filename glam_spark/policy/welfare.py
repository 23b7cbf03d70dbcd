"""Consumer surplus in money.

A scenario is taken in two steps. All but its prices change first, which is worth the change of the
log-sum over the marginal utility of money. Then its prices change, which is worth the area under
the demand curves. With one marginal utility of money the two add up to the usual formula.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glam_spark.data.levers import Changed, Levers
from glam_spark.engine.cases import Array
from glam_spark.models.shares import utilities
from glam_spark.policy.demand import Demand, Forecast
from glam_spark.policy.money import Worth, weighted_mean

_GUARD = 0.25  # a draw's marginal utility of money is raised to this share of its market's mean
_SAME = 1e-9
# The tanh-sinh rule on [0, 1], whose nodes crowd at both ends, where a large toll does its work.
_GRID = np.linspace(-2.5, 2.5, 41)
_NODES = (1 + np.tanh(np.pi / 2 * np.sinh(_GRID))) / 2
_WEIGHTS = np.cosh(_GRID) / np.cosh(np.pi / 2 * np.sinh(_GRID)) ** 2


class Gain(NamedTuple):
    value: Array  # [case], in money for each trip; NaN where that is undefined
    rises: Array  # [alternative, case]: of the prices, where the alternative is available
    is_approximate: Array  # [case]: whether it has no single marginal utility of money


@dataclass(frozen=True)
class Welfare:
    """Consumer surplus and its changes in one block of markets, from their base forecast."""

    demand: Demand
    levers: Levers
    worth: Worth
    before: Forecast

    @cached_property
    def valuing(self) -> list[Array]:
        """Each component's marginal utility of money, by alternative; NaN unless it is positive."""
        demand, worth = self.demand, self.worth
        if demand.guard is not None:
            least = _GUARD * worth.positive(worth.by_alternative(demand.guard))
            return [np.maximum(worth.by_alternative(tastes), least) for tastes in demand.tastes]
        if demand.valuing is not None:
            return [worth.positive(worth.by_alternative(demand.valuing))] * len(demand.tastes)
        return [worth.positive(worth.by_alternative(tastes)) for tastes in demand.tastes]

    @cached_property
    def surplus(self) -> Array:
        """The surplus of a trip in each case, before any change. Its level is arbitrary."""
        parts = zip(self.before.weights, self.before.log_sums, self.valuing, strict=True)
        total = np.sum([w * log_sum / self.worth.overall(v) for w, log_sum, v in parts], axis=0)
        return np.where(np.isfinite(total), total, np.nan)

    def gain(self, changed: Changed, after: Forecast) -> Gain:
        """Value a change in money, for each trip. Moves between latent classes are not valued."""
        money, demand = self.worth.money, self.demand
        start = self._unchanged(changed)
        rises = money.paid(changed) - money.paid(start)
        weights = (self.before.weights + after.weights) / 2
        middle, halfway = changed, after
        is_simple = money.is_plain and demand.valuing is None and demand.guard is None
        if rises.any() and not is_simple:
            middle = self._between(start, changed, 0.0)
            is_same = all(
                np.array_equal(getattr(middle.cases, name), getattr(self.worth.base.cases, name))
                for name in ("values", "available", "traits")
            )
            halfway = self.before if is_same else demand.forecast(middle.cases)
        value, is_approximate = self._of_attributes(middle, halfway, weights)
        if middle is not changed:
            paid, is_exact = self._of_prices(middle, changed, halfway, after, rises)
            if not is_exact.all():
                path = (self._between(start, changed, node).cases for node in _NODES)
                mean = np.average([demand.forecast(c).shares for c in path], 0, _WEIGHTS)
                paid = np.where(is_exact, paid, -(mean * rises).sum(axis=0))
            value, is_approximate = value + paid, is_approximate | ~is_exact
        is_valued = np.isfinite(value) & ~np.isnan(self.surplus)
        return Gain(np.where(is_valued, value, np.nan), rises, is_approximate & is_valued)

    def _unchanged(self, changed: Changed) -> Changed:
        """The markets as they were, but with the alternatives that they have after a change."""
        return self.levers.evaluated(self.worth.base.cases, changed.cases.available, ())

    def _between(self, start: Changed, end: Changed, fraction: float) -> Changed:
        """The changed markets, with their prices only a fraction of the way there."""

        def blend(old: Array, new: Array) -> Array:
            return np.where(np.isfinite(old), old + fraction * (new - old), new)

        prices, state = self.worth.money.prices, end
        held: dict[str, dict[str, Array]] = {}
        for price in prices:
            name, column = price.alternative, price.quantity.column
            if column and column in end.columns[name]:
                ends = start.column(name, column), end.column(name, column)
                held.setdefault(name, {})[column] = blend(*ends)
        if held:
            base = self.worth.base.cases
            state = self.levers.evaluated(base, end.cases.available, end.effects, held)
        values, terms = state.cases.values.copy(), [p.term for p in prices if p.term is not None]
        values[:, terms] = blend(start.cases.values[:, terms], end.cases.values[:, terms])
        return replace(state, cases=replace(state.cases, values=values))

    def _of_attributes(
        self, changed: Changed, after: Forecast, weights: Array
    ) -> tuple[Array, Array]:
        """The change of the log-sum in money, and whether that is approximate.

        Where alternatives' marginal utilities differ, each counts as far as the change falls on it.
        """
        base, money = self.worth.base.cases, self.worth.money
        total, is_approximate = np.zeros(len(base)), np.zeros(len(base), bool)
        if after is self.before:
            return total, is_approximate
        for n, marginal in enumerate(self.valuing):
            change, rate = after.log_sums[n] - self.before.log_sums[n], 1 / marginal[0]
            if not money.is_plain:
                moved = np.abs(self._moves(self.worth.base, changed, n))
                moved = np.where((base.available != changed.cases.available).T, 2, moved)
                falling = (self.before.shares + after.shares) * moved + 1e-12 * self.worth.weights
                rate = weighted_mean(1 / marginal, falling)
                spread = np.fmax.reduce(marginal) / np.fmin.reduce(marginal) - 1
                is_approximate |= (change != 0) & ((spread > _SAME) | money.is_curved)
            total += weights[n] * change * rate
        return total, is_approximate

    def _of_prices(
        self, middle: Changed, end: Changed, before: Forecast, after: Forecast, rises: Array
    ) -> tuple[Array, Array]:
        """Value a change of prices from the log-sums; return that and where it is exact, by case.

        The value is the area under the demand curves.
        """
        total, is_exact = np.zeros(rises.shape[1]), np.ones(rises.shape[1], bool)
        size, small = np.abs(rises).max(axis=0), -(before.shares * rises).sum(axis=0)
        for n, tastes in enumerate(self.demand.tastes):
            marginal = self.worth.overall(self.worth.by_alternative(tastes))
            if not self.worth.money.is_plain:
                miss = (self._moves(middle, end, n) + marginal * rises) * end.cases.available.T
                is_exact &= np.abs(miss).max(axis=0) <= _SAME * np.abs(marginal) * size + 1e-13
            with np.errstate(divide="ignore", invalid="ignore"):
                area = (after.log_sums[n] - before.log_sums[n]) / marginal
            total += after.weights[n] * np.where(np.abs(marginal) * size > _SAME, area, small)
        return total, is_exact

    def _moves(self, start: Changed, end: Changed, component: int) -> Array:
        """The change of a component's utilities: [alternative, case]."""
        change = replace(end.cases, values=end.cases.values - start.cases.values)
        return utilities(change, self.demand.tastes[component].T)
