"""What alternatives cost, and what a unit of money or of time is worth in utility."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glam_spark.data.levers import Changed, Levers
from glam_spark.engine.cases import Array, Design
from glam_spark.study.algebra import derivative, substituted
from glam_spark.study.expression import Expression
from glam_spark.study.quantities import Quantity

_ROUNDING = 1e-9  # of the typical cost taste: a marginal utility of money under this is none
Slopes = list[tuple[int, int, Array | float]]  # alternative, parameter, and its term's slope


@dataclass(frozen=True)
class Amount:
    """A price or a time of one alternative, with the derivative of each utility term by it."""

    alternative: str
    j: int
    quantity: Quantity
    term: int | None  # the term that holds the quantity; None if a column does
    slopes: dict[int, Expression | None]  # by parameter, in attributes; None is a slope of one

    @classmethod
    def of(
        cls, alternative: str, quantity: Quantity, design: Design, levers: Levers, without: str = ""
    ) -> "Amount":
        """Find a quantity's slopes in an alternative's utility.

        `without` names a parameter whose term is to be left out of the slopes.
        """
        j, column = design.alternatives.index(alternative), quantity.column
        if column is None:
            term = design.terms.index((alternative, quantity.parameter))
            return cls(alternative, j, quantity, term, {int(design.parameter[term]): None})
        formulas = {n: e for n, e in levers.recipes[alternative].formulas.items() if n != column}
        slopes: dict[int, Expression | None] = {}
        for parameter, given in levers.terms[alternative].items():
            whole = Expression(given.text, substituted(given.tree, formulas))
            if column in whole.columns and parameter != without:
                slope = Expression(f"the slope of {given.text}", derivative(whole.tree, column))
                slopes[design.parameters.index(parameter)] = slope
        return cls(alternative, j, quantity, None, slopes)

    @property
    def is_curved(self) -> bool:
        """Whether utility is nonlinear in the quantity."""
        return any(e and self.quantity.column in e.columns for e in self.slopes.values())

    def value(self, state: Changed) -> Array:
        """Return the quantity [case]; zero where it is blank or the alternative is unavailable."""
        if self.quantity.column is None:
            found = state.cases.values[:, self.term]
        else:
            found = self.quantity.scale * state.column(self.alternative, self.quantity.column)
        return np.where(state.cases.available[:, self.j] & np.isfinite(found), found, 0)

    def evaluated(self, state: Changed) -> Slopes:
        return [
            (self.j, k, state.evaluate(self.alternative, e) / self.quantity.scale if e else 1.0)
            for k, e in self.slopes.items()
        ]


def marginal_utilities(slopes: Slopes, tastes: Array, shape: tuple[int, ...]) -> Array:
    """Return each utility's derivative by a quantity: [alternative, case].

    `tastes` is [parameter, case or 1]. The result is NaN where no term has a slope.
    """
    total, is_sloped = np.zeros(shape), np.zeros(shape, bool)
    for j, k, slope in slopes:
        total[j] += tastes[k] * slope
        is_sloped[j] |= np.not_equal(slope, 0)
    return np.where(is_sloped & np.isfinite(total), total, np.nan)


def weighted_mean(values: Array, weights: Array) -> Array:
    """Average `values[alternative, case]` over the alternatives that have one; NaN if none has."""
    weights = np.where(np.isnan(values), 0, weights)
    with np.errstate(invalid="ignore"):
        return (np.nan_to_num(values) * weights).sum(axis=0) / weights.sum(axis=0)


@dataclass(frozen=True)
class Money:
    """The prices of the alternatives, and the parameter that turns money into utility."""

    cost: int  # the parameter
    prices: list[Amount]  # an alternative's first price sets its marginal utility of money
    typical: Array | None  # the model's mean tastes, if the markets' own differ
    bound: float | None  # the cost taste's upper bound, unless the bounds fix that taste

    @cached_property
    def is_plain(self) -> bool:
        """Whether the cost parameter's terms are the only prices, so its taste values money."""
        return all(price.slopes == {self.cost: None} for price in self.prices)

    @property
    def parameters(self) -> list[int]:
        """The parameters whose tastes make up the marginal utility of money."""
        return sorted({self.cost, *(k for price in self.prices for k in price.slopes)})

    @property
    def is_curved(self) -> bool:
        return any(price.is_curved for price in self.prices)

    def paid(self, state: Changed) -> Array:
        """What a trip costs: [alternative, case]."""
        total = np.zeros(state.cases.available.shape[::-1])
        for price in self.prices:
            total[price.j] += price.value(state)
        return total


@dataclass(frozen=True)
class Worth:
    """The marginal utility of money in a block of markets as they are."""

    money: Money
    base: Changed
    shares: Array  # [alternative, case]

    @cached_property
    def weights(self) -> Array:
        """The weights [alternative, case] for means over alternatives, which are their shares.

        Tiny amounts are added, so that a mean exists even if only unused alternatives have a value,
        or failing those only unavailable ones.
        """
        return self.shares + np.where(self.base.cases.available.T, 1e-30, 1e-60)

    @cached_property
    def _slopes(self) -> Slopes:
        first = {price.j: price for price in reversed(self.money.prices)}
        return [slope for price in first.values() for slope in price.evaluated(self.base)]

    def by_alternative(self, tastes: Array) -> Array:
        """Return the marginal utility of money at these tastes: [alternative or 1, case or 1].

        An alternative that costs nothing has the mean of the others'.
        """
        if self.money.is_plain:
            return -tastes[self.money.cost][None]
        own = -marginal_utilities(self._slopes, tastes, self.shares.shape)
        return np.where(np.isnan(own), weighted_mean(own, self.weights), own)

    def overall(self, by_alternative: Array) -> Array:
        """Average a marginal utility of money over the alternatives, by share: [case or 1]."""
        if len(by_alternative) == 1:
            return by_alternative[0]
        return weighted_mean(by_alternative, self.weights)

    @cached_property
    def _usual(self) -> Array | float:
        """The size of the marginal utility of money at the mean tastes; zero without them."""
        if self.money.typical is None:
            return 0.0
        return np.abs(self.overall(self.by_alternative(self.money.typical[:, None])))

    def positive(self, by_alternative: Array) -> Array:
        """Return a marginal utility of money with NaN where it is not clearly positive."""
        return np.where(by_alternative > _ROUNDING * self._usual, by_alternative, np.nan)

    def is_weak(self, tastes: Array) -> Array:
        """Whether each case's marginal utility of money is too near zero to rely on.

        It is if it is under a twentieth of that at the mean tastes, or the cost taste is on its
        bound.
        """
        bound = self.money.bound
        on_bound = bound is not None and tastes[self.money.cost] >= bound - _ROUNDING * abs(bound)
        return on_bound | (self.overall(self.by_alternative(tastes)) <= 0.05 * self._usual)
