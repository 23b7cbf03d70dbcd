"""Elasticities and diversion ratios (GLAM's Eqs. 45 and 46)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.policy.question import Measured, Question, Situation, over
from glam_spark.study.policy_sections import Change, Lever, Scenario

_MOVED = 1e-13  # a smaller change of a share is rounding


@dataclass(frozen=True)
class Response(Question):
    """The question of how shares respond when a column rises by the fraction `step`."""

    name: str
    lever: Lever
    moved: list[int]  # the alternatives whose utilities the column moves
    step: float
    key = "responses"

    def measure(self, situation: Situation) -> Measured:
        rise = Change(**dict(self.lever), multiply=1 + self.step)
        # A few markets that cross a limit of availability would swamp so small a rise.
        after = situation.under(Scenario(changes=[rise]), holding_availability=True)[1].shares
        before = situation.base.shares
        available, undefined = situation.cases.available.T, np.isnan(after).any(axis=0)
        change = np.where(undefined, 0, after - before)
        exposed = available[self.moved].any(axis=0) & (available.sum(axis=0) > 1)
        counted = exposed & (before > 0)
        elasticity = np.divide(change, before * self.step, out=np.zeros_like(change), where=counted)
        # The others gain what the moved alternatives lose. Dividing by the gains makes the
        # diversion ratios sum to exactly one.
        others = change * ~np.isin(np.arange(len(change)), self.moved)[:, None]
        lost = others.sum(axis=0)
        diverting = np.abs(lost) > _MOVED
        sums = {
            "undefined": undefined,
            "markets": counted,
            "elasticity": elasticity,
            "trips": before * situation.trips,
            "change": change * situation.trips,
            "unmoved": exposed & ~diverting,
            "diverting": diverting,
            "diversion": np.divide(others, lost, out=np.zeros_like(others), where=diverting),
        }
        own = self.moved[0]
        alone = np.where(counted[own], elasticity[own], np.nan)
        return Measured(sums, alone if len(self.moved) == 1 else None)

    def answer(self, sums: dict[str, Any]) -> dict[str, Array]:
        """Return the elasticities and diversion ratios, each [alternative], from their sums.

        Diversion is from the alternatives that moved, so theirs is NaN.
        """
        others = np.where(np.isin(np.arange(len(sums["change"])), self.moved), np.nan, 1)
        return {
            "elasticity": over(sums["elasticity"], sums["markets"]),
            "weighted_elasticity": over(sums["change"], sums["trips"] * self.step),
            "diversion": over(sums["diversion"] * others, sums["diverting"]),
            "weighted_diversion": over(sums["change"] * others, np.nansum(sums["change"] * others)),
        }
