"""Moving the alternatives' constants until the base shares meet targets, overall or by group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from glam_spark.engine.cases import Array, grouping
from glam_spark.engine.rounds import Steps, ask
from glam_spark.errors import InputError, suggest
from glam_spark.policy.question import Grouping, Measured, Situation, Totals
from glam_spark.study.policy_sections import Calibrate

_PASSES = 60
_MET = 1e-9  # a target is met when the share misses it by no more than this, relatively
_NUDGE, _LONGEST = 1e-6, 3.0  # in utility: the step for finite differences, and the longest move


@dataclass(frozen=True)
class Calibration:
    """The moves of the constants that meet the targets, with the shares before and after.

    Each mapping takes a group's name, or None for the whole region, to an array [alternative].
    """

    by: Grouping
    moves: Mapping[str | None, Array]
    before: Mapping[str | None, Array]  # the shares of all the groups, with targets or without
    after: Mapping[str | None, Array]

    def applied(self, situation: Situation) -> Situation:
        return situation.with_demand(
            situation.demand.shifted(_shifts(self.by, self.moves, situation))
        )


def calibrate(
    settings: Calibrate, alternatives: Sequence[str], reference: str
) -> Steps[Calibration]:
    """Find the moves of the constants that give each group its target shares.

    It takes Newton's steps on the logarithms of the shares. A block is a `Situation`. Where every
    alternative has a target, the `reference` keeps its constant.
    """
    by = tuple(map(grouping, settings.by))
    targets = {
        group: np.array([given.get(name, np.nan) for name in alternatives])
        for group, given in settings.by_group.items()
    }
    moves = {group: np.zeros(len(alternatives)) for group in targets}
    steps, misses = dict(moves), dict.fromkeys(targets, np.inf)
    before: dict[str | None, Array] = {}
    for _ in range(_PASSES):
        tried = {group: moves[group] + steps[group] for group in targets}
        found = dict((yield from ask(partial(_trips, by, tried))).each())
        shares = {g: sums["trips"][0] / max(sums["all"], 1e-300) for g, sums in found.items()}
        if not before:
            before = shares
            targets = {g: _reachable(g, t, found, alternatives) for g, t in targets.items()}
        for group, target in targets.items():
            trips, named = np.maximum(found[group]["trips"], 1e-300), ~np.isnan(target)
            gaps = np.log(target * found[group]["all"] / trips[0])[named]
            if (miss := np.abs(gaps).max()) > max(misses[group], _MET):
                steps[group] = steps[group] / 2
                continue
            moves[group], misses[group] = tried[group], miss
            slopes = np.log(trips[1:] / trips[0])[named][:, named].T / _NUDGE
            step = np.zeros(len(target))
            step[named] = np.linalg.lstsq(slopes, gaps, rcond=1e-5)[0]
            if named[trips[0] > 1e-300].all():
                step[named] -= np.where(named, step, 0)[alternatives.index(reference)]
            steps[group] = step * min(_LONGEST / max(np.abs(step).max(), 1e-300), 1)
        if max(misses.values()) <= _MET and all(moves[g] is tried[g] for g in targets):
            return Calibration(by, moves, before, shares)
    worst = max(misses, key=lambda group: misses[group])
    raise InputError(
        f"policy.calibrate: no constants give the targets{_of(worst)}; alternatives that are "
        "unavailable, or unused in a pivot, leave too few trips to move, so change the targets"
    )


def _shifts(by: Grouping, moves: Mapping[str | None, Array], situation: Situation) -> Array:
    """Return each case's shift of utility, which is its group's move: [alternative, case]."""
    shifts = np.zeros(situation.cases.available.shape[::-1])
    names, cases, _ = situation.groups(by)
    for name, rows in zip(names, cases, strict=True):
        if name in moves:
            shifts[:, rows] = moves[name][:, None]
    return shifts


def _trips(by: Grouping, moves: Mapping[str | None, Array], situation: Situation) -> Totals:
    """Sum each group's trips at these moves, and with each alternative's move nudged up in turn."""
    cases, shifts = situation.cases, _shifts(by, moves, situation)
    nudges = np.eye(len(shifts) + 1, len(shifts), -1)[:, :, None] * _NUDGE
    trips = [situation.demand.shifted(shifts + nudge).forecast(cases).shares for nudge in nudges]
    sums = {"trips": np.nan_to_num(trips) * situation.trips, "all": situation.trips}
    return Totals.of(Measured(sums), situation, by)


def _reachable(
    group: str | None, target: Array, found: Mapping[str | None, Mapping], names: Sequence[str]
) -> Array:
    """Check that a group's targets can be met, and return them.

    Targets that cover every alternative in use are rescaled to sum to one, as they may be rounded.
    """
    if group not in found or not found[group]["all"]:
        known = [str(name) for name in found]
        raise InputError(
            f"policy.calibrate: no trips are in '{group}': {suggest(str(group), known)}"
        )
    named, is_taken = ~np.isnan(target), found[group]["trips"][0] > 0
    if (absent := np.flatnonzero(named & ~is_taken)).size:
        raise InputError(
            f"policy.calibrate: '{names[absent[0]]}' has a target{_of(group)}, but is available "
            "or used in no market there"
        )
    total = target[named].sum()
    if not named[is_taken].all():
        if total < 1:
            return target
        left = names[np.flatnonzero(is_taken & ~named)[0]]
        raise InputError(f"policy.calibrate: the targets{_of(group)} leave no trips for '{left}'")
    if abs(total - 1) > 0.005:
        raise InputError(
            f"policy.calibrate: the targets{_of(group)} sum to {total:g}, and not to one"
        )
    return target / total


def _of(group: str | None) -> str:
    return f" in '{group}'" if group else ""
