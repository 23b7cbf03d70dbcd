"""Damped Newton steps on the priors, to the fixed point of Eq. 28.

The objective is the mean squared distance from each market's feasible tastes to the nearest prior.
A market's taste is then also nearer to its own prior than to any other, so the result is a fixed
point of k-means as well. With labels held, half the gradient is Σ(prior − taste), and half the
Hessian is the sum of the projectors onto the markets' active normals.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array
from glam_spark.engine.rounds import Steps, ask
from glam_spark.models.glam.passes import Moments, Observer, Pass, Variant
from glam_spark.models.glam.projection import NEAREST, solve_block

GAP = 1e-7  # the largest |cluster mean − prior| that counts as converged
FLAT = 1e-10  # curvature, on a scale of 0 to 1, below which a direction is unidentified
_ROUNDING = 1e-13  # relative error of the objective
# The borders between clusters are measured on the markets whose distances to their two nearest
# priors differ by less than this share of the objective.
_BAND = 0.05
_FEW = 20  # with no more markets than this changing cluster, that measure is mostly noise


@dataclass(frozen=True)
class _Report(Sums):
    moments: Moments
    border: Array  # [cluster × parameter]²: the curvature lost as markets change cluster
    farthest: list[tuple[float, tuple[float, ...]]]  # each block's worst fit: distance and taste


def converge(
    variant: Variant,
    priors: Array,
    passes: int,
    observe: Observer,
    band: float = 0.0,
    gap: float = GAP,
) -> Steps[Pass]:
    """Improve the priors for at most `passes`, keeping only steps that lower the objective.

    `band` is the objective that is expected, if known.
    """

    def evaluate(at: Array) -> Steps[_Report]:
        return ask(partial(_report, variant, at, _BAND * band))

    report = yield from evaluate(priors)
    best = Pass("start", priors, report.moments)
    observe(best)
    damping, borders = 1e-3, True
    for _ in range(passes - 1):
        band, (distance, taste) = best.moments.objective, max(report.farthest)
        empty = np.flatnonzero(best.moments.size == 0)
        if len(empty) and distance > 0:
            step, priors = "reseed", best.priors.copy()
            priors[empty[0]] = taste
        elif best.gap > gap:
            border = report.border if borders else np.zeros_like(report.border)
            step, priors = "newton", best.priors + _step(best, border, damping)
        else:
            break
        trial = yield from evaluate(priors)
        if trial.moments.objective <= best.moments.objective * (1 + _ROUNDING):
            switched = np.abs(trial.moments.size - best.moments.size).sum()
            best, report, damping = Pass(step, priors, trial.moments), trial, damping / 10
            borders = bool(switched > _FEW)
            observe(best)
        else:
            damping, borders = min(max(damping * 30, 1e-6), 1.0), False
            observe(Pass("rejected", best.priors, best.moments))
    return best


def _report(variant: Variant, priors: Array, band: float, block: Any) -> _Report:
    solution, _ = solve_block(variant.view(block), variant.constraints, priors, NEAREST)
    near = np.flatnonzero(solution.rival_distance - solution.distance < band)
    normal, each = np.zeros((len(near), *priors.shape)), np.arange(len(near))
    own, rival = solution.cluster[near], solution.rival[near]
    normal[each, own] = priors[own] - solution.tastes[near]
    normal[each, rival] = solution.rival_tastes[near] - priors[rival]
    normal = normal.reshape(len(near), priors.size)
    border = np.einsum("ta,tb->ab", normal * solution.weight[near, None], normal) / (band or 1.0)
    worst = np.nan_to_num(solution.distance).argmax()
    farthest = float(np.nan_to_num(solution.distance[worst])), tuple(solution.tastes[worst])
    return _Report(Moments.of(solution, len(priors)), border, [farthest])


def _step(at: Pass, border: Array, damping: float) -> Array:
    """Return the step of the priors [cluster, parameter] at a damping between 0 and 1.

    At 0 it is Newton's step. At 1 it goes to the cluster means, which never fails.
    """
    root = np.repeat(np.sqrt(np.maximum(at.moments.size, 1)), at.priors.shape[1])
    scale = np.outer(root, root)
    curvature, directions = np.linalg.eigh(block_diag(*at.moments.curvature) / scale)
    curved = curvature > FLAT
    damped = curvature[curved] + damping * (1 - curvature[curved])
    whiten = directions[:, curved] / np.sqrt(damped)
    # Markets that change cluster flatten the objective, so the step lengthens, within reason.
    lost, turn = np.linalg.eigh(whiten.T @ (border / scale) @ whiten)
    basis = whiten @ turn / np.sqrt(np.maximum(1 - lost, 0.1))
    pull = root * at.moments.gaps(at.priors).ravel()
    rest = directions[:, ~curved]
    return ((basis @ (basis.T @ pull) + rest @ (rest.T @ pull)) / root).reshape(at.priors.shape)
