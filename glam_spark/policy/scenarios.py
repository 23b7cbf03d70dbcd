"""Trips, revenue and consumer surplus, before and after a change."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from glam_spark.data.levers import meeting
from glam_spark.engine.cases import Array, Cases
from glam_spark.policy.congestion import Equilibrium
from glam_spark.policy.question import Measured, Question, Situation, over
from glam_spark.study.policy_sections import Scenario

_FELT = 1e-9  # a smaller change of surplus is neither a gain nor a loss
COUNTS = ("markets", "affected_markets", "stranded_markets", "unvalued_markets", "near_zero_cost")
AMOUNTS = ("stranded_trips", "gaining_trips", "losing_trips", "surplus_before", "surplus_after")


@dataclass(frozen=True)
class Outlook(Question):
    """A scenario, or one level of a sweep."""

    key: str
    name: str
    scenario: Scenario
    level: float | None = None
    equilibrium: Equilibrium = field(default_factory=Equilibrium)

    def measure(self, situation: Situation) -> Measured:
        trips, before = situation.trips, situation.base
        cases, after = situation.under(self.scenario, self.equilibrium.effects(situation))
        undefined, stranded = np.isnan(after.shares).any(axis=0), ~cases.available.any(axis=1)
        old, new = before.shares * trips, np.where(undefined, 0, after.shares) * trips
        gain, affected = after.surplus - before.surplus, meeting(self.scenario.where, cases)
        valued = ~np.isnan(gain)
        sums = {
            "undefined": undefined,
            "markets": np.ones(len(cases), bool),
            "affected_markets": affected,
            "stranded_markets": stranded,
            "stranded_trips": stranded * trips,
            "unvalued_markets": affected & ~valued,
            "near_zero_cost": affected & valued & situation.weak_cost,
            "valued_trips": valued * trips,
            "gaining_trips": (gain > _FELT) * trips,
            "losing_trips": (gain < -_FELT) * trips,
            "surplus_before": np.where(valued, before.surplus, 0) * trips,
            "surplus_after": np.where(valued, after.surplus, 0) * trips,
            "surplus_change": np.where(valued, gain, 0) * trips,
            "trips_before": old,
            "trips_after": new,
        }
        if situation.cost is not None:
            paid, asked = (_prices(c, situation.cost) for c in (situation.cases, cases))
            asked = np.where(undefined, 0, asked)
            sums |= {"revenue_before": old * paid, "revenue_after": new * asked}
            sums["charges"] = new * (asked - paid)
        return Measured(sums, gain if self.level is None else None)

    def answer(self, sums: dict[str, Any]) -> dict[str, Any]:
        """Without a cost parameter, nothing is in money; nor is there a surplus of no trips."""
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


def _prices(cases: Cases, cost: int) -> Array:
    """The cost parameter's terms: [alternative, case]."""
    design, prices = cases.design, np.zeros(cases.available.shape[::-1])
    prices[design.alternative[design.parameter == cost]] = cases.values.T[design.parameter == cost]
    return prices
