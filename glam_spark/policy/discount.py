"""Where to discount a fare, to add the most trips within a budget (GLAM's Eqs. 48-54).

The markets of a zone go together, so their sums leave one variable for each zone.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glam_spark.data.levers import column_of, meeting
from glam_spark.engine.cases import Array, grouping
from glam_spark.errors import InputError
from glam_spark.policy.question import Grouping, Measured, Question, Situation
from glam_spark.progress import diverted_output
from glam_spark.study.policy_sections import Change, Discount, Scenario


@dataclass(frozen=True)
class Discounting(Question):
    settings: Discount
    key = name = "discount"

    def groupings(self, asked: Sequence[Grouping]) -> Sequence[Grouping]:
        return [(), (grouping(self.settings.zones),)]

    def measure(self, situation: Situation) -> Measured:
        given, cases = self.settings, situation.cases
        cut = Change(alternative=given.alternative, column=given.column, multiply=1 - given.rate)
        j = cases.design.alternatives.index(given.alternative)
        shares = situation.under(Scenario(changes=[cut], where=given.where))[1].shares[j]
        before, after = (
            situation.base.shares[j] * situation.trips,
            np.nan_to_num(shares) * situation.trips,
        )
        fare = column_of(cases, given.alternative, given.column)
        fare = np.where(np.isfinite(fare), fare, 0)
        return Measured(
            {
                "undefined": np.isnan(shares),
                "affected_markets": meeting(given.where, cases),
                "trips": before,
                "revenue": before * fare,
                "added_trips": after - before,
                "revenue_loss": fare
                * (before - after * (1 - given.rate * meeting(given.where, cases))),
            }
        )


def choose_zones(gain: Array, loss: Array, budget: float, most: int | None) -> Array:
    """Choose the zones that add the most trips within the budget, exactly: a mask [zone].

    At most `most` are chosen, and none that neither adds trips nor frees budget.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import on executors

    useful = (gain > 1e-12 * np.abs(gain).max()) | (loss < -1e-12 * np.abs(loss).max())
    if not (gain[useful] > 0).any():
        return np.zeros(len(gain), bool)
    # The solver's tolerances are absolute, so it is given large numbers whatever the units.
    trips, money = 1e6 / gain.max(), 1e6 / max(np.abs(loss).max(), 1e-300)
    limits = [
        LinearConstraint(loss * money, ub=budget * money),
        LinearConstraint(useful, ub=most or np.inf),
    ]
    while True:
        # HiGHS prints lines for its own developers, whatever its options say.
        with open(os.devnull, "w") as nowhere, diverted_output(to=nowhere.fileno()):
            found = milp(
                -gain * trips,
                integrality=np.ones(len(gain)),
                bounds=Bounds(0, useful.astype(float)),
                constraints=limits,
                options={"mip_rel_gap": 0},
            )
        if not found.success:
            raise InputError(f"policy.discount: the solver found no optimum: {found.message}")
        chosen = found.x > 0.5
        if loss[chosen].sum() <= budget * (1 + 1e-12):
            return chosen
        # Within those tolerances, but over the budget: rule out just this choice.
        limits.append(LinearConstraint(np.where(chosen, 1, -1), ub=chosen.sum() - 1))
