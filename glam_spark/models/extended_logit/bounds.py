"""Converting a study's bounds and fixed values to bounds on the parameters as estimated."""

from collections.abc import Mapping

import numpy as np

from glam_spark.errors import InputError
from glam_spark.models.extended_logit.structure import Structure
from glam_spark.models.likelihood.newton import Box

LEAST_SCALE = 1e-3


def plain_box(structure: Structure, bounds: Box, fixed: Mapping[str, float]) -> Box:
    """Return the bounds of the plain logit that a fit starts from, given those of the tastes."""
    values = np.array([fixed.get(name, np.nan) for name in structure.parameters])
    values[structure.is_valued & ((values != 0) | (structure.sign != 0))] = np.nan
    is_lognormal = structure.sign != 0
    values[is_lognormal] = structure.sign[is_lognormal] * np.exp(values[is_lognormal])
    return bounds.fixing(~np.isnan(values), values)


def whole_box(
    structure: Structure,
    tastes: Box,
    named: Mapping[str, tuple[float, float]],
    fixed: Mapping[str, float],
) -> Box:
    """Return the bounds of all the parameters.

    The bounds of the `tastes` apply to their medians, and `named` has the bounds of the other
    parameters. A spread's sign means nothing, so it is left free to cross zero, where a bound could
    trap it.
    """
    layout = structure.layout
    lower, upper = np.full(len(structure), -np.inf), np.full(len(structure), np.inf)
    lower[layout.nests], upper[layout.nests] = structure.nests.box
    lower[layout.scales] = LEAST_SCALE
    for name, place in structure.positions.items():
        if name in fixed:
            continue
        if place < layout.locations.stop:
            ends = tastes.lower[place], tastes.upper[place]
            lower[place], upper[place] = _of_location(structure, place, *ends)
        elif name in named:
            least, most = named[name]
            if place >= layout.loadings.start and least <= 0:
                least = -most
            upper[place] = min(upper[place], most)
            lower[place] = min(max(lower[place], least), upper[place])
    return fixing(structure, Box(lower, upper), fixed)


def fixing(structure: Structure, box: Box, fixed: Mapping[str, float]) -> Box:
    values = np.full(len(structure), np.nan)
    values[[structure.positions[name] for name in fixed]] = list(fixed.values())
    return box.fixing(~np.isnan(values), values)


def _of_location(structure: Structure, k: int, least: float, most: float) -> tuple[float, float]:
    """Turn the bounds of a taste into those of its location."""
    name, sign = structure.parameters[k], structure.sign[k]
    if structure.is_valued[k]:
        if {least, most} - {0, -np.inf, np.inf}:
            raise InputError(
                f"bounds.{name}: as a willingness to pay it can be bounded only at zero, since "
                "its taste depends on the cost taste too; remove the bound, or use logit.fixed"
            )
        least, most = -most, -least  # the cost taste is negative
    if not sign:
        return least, most
    least, most = sorted((sign * least, sign * most))
    if most <= 0:
        raise InputError(
            f"bounds.{name}: they leave a {structure.random[name]} taste no value; remove them, "
            "or choose the distribution with the other sign"
        )
    return np.log(least) if least > 0 else -np.inf, np.log(most)
