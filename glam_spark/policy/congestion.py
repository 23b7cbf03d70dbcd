"""Attributes that respond to demand, and the equilibrium of shares and attributes.

Curves pivot on the base forecast: a pool whose trips do not change keeps its attributes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from glam_spark.data.levers import Effect, meeting
from glam_spark.engine.cases import Array, grouping
from glam_spark.engine.rounds import Steps, ask
from glam_spark.engine.tallies import Tally
from glam_spark.policy.question import Measured, Situation, Totals
from glam_spark.study.policy_sections import Curve, Scenario

_PASSES = 200
_SETTLED = 1e-9  # the largest gap between trips assumed and found, as a share of the pool's trips
_NUDGE = 1e-6


@dataclass(frozen=True)
class Load:
    """One curve's pools of markets, and the trips of its alternative in each."""

    curve: Curve
    pools: dict[str | None, int]
    base: Array  # [pool]
    trips: Array

    @property
    def _factors(self) -> tuple[Array, Array]:
        """The factor that multiplies the congested column, and the amount added to it: [pool]."""
        curve, same = self.curve, np.ones(len(self.base))
        if curve.slope is not None:
            return same, curve.slope * (self.trips - self.base)
        capacity = curve.capacity or np.where(self.base > 0, self.base, np.inf) / (
            curve.saturation or 1
        )
        before, after = (
            1 + curve.alpha * (trips / capacity) ** curve.beta for trips in (self.base, self.trips)
        )
        return after / before, 0 * same

    def effect(self, situation: Situation) -> Effect:
        names, cases, _ = situation.groups(_pooling(self.curve))
        pool = np.empty(len(situation.cases), int)
        pool[np.concatenate(cases)] = np.repeat(
            [self.pools[name] for name in names], list(map(len, cases))
        )
        within, (multiply, add) = meeting(self.curve.where, situation.cases), self._factors
        return self.curve, np.where(within, multiply[pool], 1), np.where(within, add[pool], 0)


@dataclass(frozen=True)
class Equilibrium:
    loads: Sequence[Load] = ()
    passes: int = 0
    gap: float = 0.0

    @property
    def converged(self) -> bool:
        return self.gap <= _SETTLED

    def effects(self, situation: Situation) -> list[Effect]:
        return [load.effect(situation) for load in self.loads]


def equilibrate(scenario: Scenario) -> Steps[Equilibrium]:
    """Find the trips at which a scenario's shares and congested attributes agree.

    It takes Newton's steps on each pool's own trips, shortened for a pool wherever it overshoots. A
    block is a `Situation`.
    """
    if not scenario.congestion:
        return Equilibrium()
    totals = yield from ask(partial(_base, scenario.congestion))
    loads, sizes = [], [np.maximum(totals[i].sums["all"], 1e-300) for i in range(len(totals))]
    for i, curve in enumerate(scenario.congestion):
        pools, base = {name: n for n, name in enumerate(totals[i].groups)}, totals[i].sums["trips"]
        loads.append(Load(curve, pools, base, base))
    reach, last = [np.ones(len(size)) for size in sizes], [0 * size for size in sizes]
    for passes in range(1, _PASSES + 1):
        totals = yield from ask(partial(_found, scenario, loads, [_NUDGE * size for size in sizes]))
        found = [_aligned(totals[i], load) for i, load in enumerate(loads)]
        misses = [sums["trips"] - load.trips for sums, load in zip(found, loads, strict=True)]
        gap = max(
            float(np.abs(miss / size).max()) for miss, size in zip(misses, sizes, strict=True)
        )
        if gap <= _SETTLED or passes == _PASSES:
            break
        for i, (load, miss, sums) in enumerate(zip(loads, misses, found, strict=True)):
            overshot = (miss * last[i] < 0) & (np.abs(miss) > np.abs(last[i]) / 2)
            reach[i], last[i] = (
                np.where(overshot, reach[i] / 2, np.minimum(1.25 * reach[i], 1)),
                miss,
            )
            slope = (sums["nudged"] - sums["trips"]) / (_NUDGE * sizes[i])
            trips = np.clip(load.trips + reach[i] * miss / np.maximum(1 - slope, 0.1), 0, sizes[i])
            loads = [*loads[:i], Load(load.curve, load.pools, load.base, trips), *loads[i + 1 :]]
    return Equilibrium(loads, passes, gap)


def _pooling(curve: Curve) -> tuple[str, ...]:
    return tuple(map(grouping, curve.by))


def _trips(curve: Curve, situation: Situation, shares: Array) -> Array:
    own = shares[situation.cases.design.alternatives.index(curve.of or curve.alternative)]
    return np.nan_to_num(own) * situation.trips * meeting(curve.where, situation.cases)


def _base(curves: Sequence[Curve], situation: Situation) -> Tally[int, Totals]:
    totals: Tally[int, Totals] = Tally()
    for i, curve in enumerate(curves):
        everyone = situation.trips * meeting(curve.where, situation.cases)
        sums = {"trips": _trips(curve, situation, situation.base.shares), "all": everyone}
        totals[i] = Totals.of(Measured(sums), situation, _pooling(curve))
    return totals


def _found(
    scenario: Scenario, loads: Sequence[Load], nudges: Sequence[Array], situation: Situation
) -> Tally[int, Totals]:
    """Sum each pool's forecast trips at these loads, and with its own curve's load nudged up."""
    effects, totals = [load.effect(situation) for load in loads], Tally[int, Totals]()
    shares = situation.under(scenario, effects)[1].shares
    for i, (load, nudge) in enumerate(zip(loads, nudges, strict=True)):
        higher = Load(load.curve, load.pools, load.base, load.trips + nudge).effect(situation)
        nudged = situation.under(scenario, [*effects[:i], higher, *effects[i + 1 :]])[1].shares
        sums = {
            "trips": _trips(load.curve, situation, shares),
            "nudged": _trips(load.curve, situation, nudged),
        }
        totals[i] = Totals.of(Measured(sums), situation, _pooling(load.curve))
    return totals


def _aligned(totals: Totals, load: Load) -> dict[str, Any]:
    order = np.argsort([load.pools[name] for name in totals.groups])
    return {name: values[order] for name, values in totals.sums.items()}
