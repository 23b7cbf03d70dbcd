"""Finding the shifts of utility that give observed shares, where there is no closed form."""

from collections.abc import Callable

import numpy as np

from glam_spark.engine.cases import Array

_STEPS, _HALVINGS, _SOLVED = 200, 12, 1e-11
_NUDGE, _LONGEST = 1e-7, 3.0  # in utility: the step for finite differences, and the longest move


def solve_shifts(miss: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """Find the shifts at which `miss` is zero, by Newton's method for each case; NaN on failure.

    `miss` maps shifts to the wanted log odds less those found. Both are [alternative, case].
    """
    shift, same = np.zeros(shape), np.eye(shape[0])
    left = miss(shift)
    for _ in range(_STEPS):
        if not (is_open := np.abs(left).max(axis=0) > _SOLVED).any():
            return shift
        slopes = np.array([left - miss(shift + _NUDGE * unit[:, None]) for unit in same]) / _NUDGE
        step = np.linalg.solve(slopes.T + 1e-6 * same, left.T[:, :, None])[:, :, 0].T
        step *= _LONGEST / np.maximum(np.abs(step).max(axis=0), _LONGEST)
        for _ in range(_HALVINGS):
            tried = miss(shift + step)
            is_better = is_open & ((tried**2).sum(axis=0) <= (left**2).sum(axis=0))
            shift, left = shift + step * is_better, np.where(is_better, tried, left)
            is_open, step = is_open & ~is_better, step / 2
            if not is_open.any():
                break
    return np.where(np.abs(left).max(axis=0) > _SOLVED, np.nan, shift)
