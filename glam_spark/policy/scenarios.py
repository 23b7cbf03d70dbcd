"""Trips, revenue and consumer surplus, before and after a change."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from glam_spark.data.levers import Changed, meeting
from glam_spark.engine.cases import Array
from glam_spark.policy.congestion import Equilibrium
from glam_spark.policy.demand import Forecast
from glam_spark.policy.question import Measured, Question, Situation, over
from glam_spark.study.policy_sections import Scenario

_FELT = 1e-10  # in utility: a smaller change of surplus is neither a gain nor a loss
COUNTS = ("markets", "affected_markets", "stranded_markets", "unvalued_markets", "near_zero_cost")
AMOUNTS = ("stranded_trips", "gaining_trips", "losing_trips", "surplus_before", "surplus_after")
_VALUED = (*AMOUNTS[1:], "surplus_change", "valued_trips", "near_zero_cost", "approximate")


@dataclass(frozen=True)
class Outlook(Question):
    """The question of what a scenario, or one level of a sweep, does to trips and money."""

    key: str
    name: str
    scenario: Scenario
    level: float | None = None
    equilibrium: Equilibrium = field(default_factory=Equilibrium)

    def measure(self, situation: Situation) -> Measured:
        trips, before = situation.trips, situation.base
        changed, after = situation.under(self.scenario, self.equilibrium.effects(situation))
        undefined = np.isnan(after.shares).any(axis=0)
        stranded = ~changed.cases.available.any(axis=1)
        affected = meeting(self.scenario.where, situation.cases)
        sums: dict[str, Any] = {
            "undefined": undefined,
            "markets": np.ones(len(trips), bool),
            "affected_markets": affected,
            "stranded_markets": stranded,
            "stranded_trips": stranded * trips,
            "trips_before": before.shares * trips,
            "trips_after": np.where(undefined, 0, after.shares) * trips,
        }
        if situation.money:
            gain, more = _in_money(situation, changed, after, sums)
        else:
            gain, more = np.nan * trips, dict.fromkeys(_VALUED, 0 * trips)
        sums |= more | {"unvalued_markets": affected & np.isnan(gain)}
        return Measured(sums, gain if self.level is None else None)

    def answer(self, sums: dict[str, Any]) -> dict[str, Any]:
        """Return a scenario's counts, trips, shares, surplus and revenue from their sums.

        Amounts of money are NaN without a cost parameter, and so is the surplus if no trip is
        valued.
        """
        none, trips = np.full(len(sums["trips_before"]), np.nan), sums["trips_before"].sum()
        valued = 1 if sums["valued_trips"] else np.nan
        return {
            **{name: int(sums[name]) for name in COUNTS},
            **{name: sums[name] * (1 if name == "stranded_trips" else valued) for name in AMOUNTS},
            "surplus_change": sums["surplus_change"] * valued,
            "surplus_change_per_trip": over(sums["surplus_change"], sums["valued_trips"]),
            **{f"trips_{when}": sums[f"trips_{when}"] for when in ("before", "after")},
            **{f"shares_{w}": over(sums[f"trips_{w}"], trips) for w in ("before", "after")},
            **{
                name: sums.get(name, none)
                for name in ("revenue_before", "revenue_after", "charges")
            },
        }


def _in_money(
    situation: Situation, changed: Changed, after: Forecast, sums: dict[str, Array]
) -> tuple[Array, dict[str, Array]]:
    """Each market's change of surplus for a trip, and the sums that are in money."""
    welfare, trips = situation.welfare, situation.trips
    worth, (gain, rises, is_approximate) = welfare.worth, welfare.gain(changed, after)
    valued, felt = ~np.isnan(gain), gain * worth.overall(welfare.valuing[0])
    before, change = (np.where(valued, each, 0) * trips for each in (welfare.surplus, gain))
    return gain, {
        "near_zero_cost": sums["affected_markets"] & valued & situation.weak_cost,
        "approximate": is_approximate,
        "valued_trips": valued * trips,
        "gaining_trips": (felt > _FELT) * trips,
        "losing_trips": (felt < -_FELT) * trips,
        "surplus_before": before,
        "surplus_after": before + change,
        "surplus_change": change,
        "revenue_before": sums["trips_before"] * worth.money.paid(worth.base),
        "revenue_after": sums["trips_after"] * worth.money.paid(changed),
        "charges": sums["trips_after"] * rises,
    }
