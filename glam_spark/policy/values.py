"""Values in money for each market: of time, and of having an alternative (GLAM's Eq. 47)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.policy.money import Amount, marginal_utilities, weighted_mean
from glam_spark.policy.question import Measured, Question, Situation, over
from glam_spark.study.policy_sections import QUANTILES, Scenario

LEVELS = np.array(QUANTILES)
COUNTS = ("markets", "near_zero_cost", "no_cost_taste", "not_offered", "only_alternative")


@dataclass(frozen=True)
class ValueOfTime(Question):
    """The question of what time is worth in each market.

    That is minus the slope of utility in time, over the marginal utility of money, averaged over
    the alternatives.
    """

    name: str  # of the parameter
    scale: float
    times: list[Amount]  # one for each alternative that has the parameter
    key = "value_of_time"

    def measure(self, situation: Situation) -> Measured:
        cases, demand, worth = situation.cases, situation.demand, situation.welfare.worth
        slopes = [slope for time in self.times for slope in time.evaluated(worth.base)]
        counts, own = np.zeros(worth.shares.shape, bool), cases.design.parameters.index(self.name)
        for j, k, slope in slopes:
            counts[j] |= (k == own) & cases.available[:, j] & np.not_equal(slope, 0)
        mixture = zip(situation.base.weights, demand.tastes, strict=True)
        value, tastes = np.zeros(len(cases)), np.zeros((2, len(cases)))
        for weight, each in mixture if demand.valuing is None else [(np.ones(1), demand.valuing)]:
            time = np.where(counts, marginal_utilities(slopes, each, counts.shape), np.nan)
            money = worth.by_alternative(each) + 0 * time
            value += weight * weighted_mean(-time / worth.positive(money), worth.weights)
            tastes += weight * [weighted_mean(slope, worth.weights) for slope in (time, -money)]
        tastes, offered = np.nan_to_num(tastes), counts.sum(axis=0) > 0
        sums = {"tastes": tastes, "trip_tastes": tastes * situation.trips}
        return _measured(situation, self.scale * value, offered, np.zeros_like(offered), sums)

    def answer(self, sums: dict[str, Any]) -> dict[str, Any]:
        def ratio(time: float, cost: float) -> float:
            return self.scale * time / cost if cost < 0 else np.nan

        return _answer(sums) | {
            "ratio_of_means": ratio(*sums["tastes"]),
            "weighted_ratio_of_means": ratio(*sums["trip_tastes"]),
        }


@dataclass(frozen=True)
class CompensatingVariation(Question):
    name: str  # of the alternative that is lost
    tolls: list[float]
    key = "compensating_variation"

    def measure(self, situation: Situation) -> Measured:
        available = situation.cases.available
        offered = available[:, situation.cases.design.alternatives.index(self.name)]
        changed, after = situation.under(Scenario(remove=[self.name]))
        gain = situation.welfare.gain(changed, after)
        value = np.where(offered, 0 - gain.value, np.nan)
        sums: dict[str, Any] = {
            "undefined": np.isnan(after.shares).any(axis=0),
            "approximate": gain.is_approximate,
            "below": (value < np.reshape(self.tolls, (-1, 1))) * situation.trips,
        }
        return _measured(situation, value, offered, offered & (available.sum(axis=1) == 1), sums)

    def answer(self, sums: dict[str, Any]) -> dict[str, Any]:
        return _answer(sums) | {"below_toll": over(sums["below"], sums["trips"])}


def _measured(
    situation: Situation, value: Array, offered: Array, only: Array, sums: dict[str, Array]
) -> Measured:
    known = ~np.isnan(value)
    counts = known, known & situation.weak_cost, offered & ~known & ~only, ~offered, only
    sums |= dict(zip(COUNTS, counts, strict=True)) | {"trips": known * situation.trips}
    return Measured(sums, value, distributed=True)


def _answer(sums: dict[str, Any]) -> dict[str, Any]:
    plain, weighted = (
        sums["distribution"].quantiles(LEVELS),
        sums["distribution"].trip_quantiles(LEVELS),
    )
    return {
        **{name: int(sums[name]) for name in COUNTS},
        "trips": sums["trips"],
        "median": plain[len(LEVELS) // 2],
        "weighted_median": weighted[len(LEVELS) // 2],
        "quantiles": plain,
        "weighted_quantiles": weighted,
    }
