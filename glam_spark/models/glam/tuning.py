"""Scores for a grid of settings, on validation markets drawn from the training ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.hashing import panel_draw, redraw
from glam_spark.errors import InputError
from glam_spark.models.control_function import FirstStage
from glam_spark.models.glam.msa import Labelled
from glam_spark.models.glam.passes import Variant
from glam_spark.models.glam.priors import fitted_priors
from glam_spark.models.glam.projection import Constraints, Observed, solve_block
from glam_spark.models.neighbours import Donors
from glam_spark.models.shares import Scores
from glam_spark.models.transfer import by_tastes, donors_of, score_neighbours
from glam_spark.study.glam_sections import Estimate

_STREAM = 3
_GAP = 1e-4  # predictions have settled long before the priors


@dataclass(frozen=True)
class Trial:
    clusters: int
    tolerance: float | None
    neighbours: int | None
    converged: bool
    scores: Scores


def tune(
    split: Blocks[Cases],
    count: int,
    first_stage: FirstStage,
    constraints: Constraints,
    settings: Estimate,
    neighbours: int,
    seed: int,
) -> list[Trial]:
    """Score each setting in the grid on the validation markets, fitting both stages without them.

    All the fits advance in the same rounds. `split` has the validation markets as its holdout, and
    `count` others. Its controls still hold the attributes.
    """
    grid = settings.tune
    assert grid
    clusters, sizes = grid.clusters or [settings.clusters], grid.neighbours or [neighbours]
    try:
        split = first_stage.apply(first_stage.fit(split.flat_map(partial(_side, False))), split)
    except InputError as error:
        raise InputError(f"estimate.tune: without the validation markets, {error}") from None
    variants = [
        Variant(replace(constraints, tolerance=tolerance), m)
        for m, tolerance in product(clusters, grid.tolerance or [settings.tolerance])
    ]
    inner = split.flat_map(partial(_side, False))
    with fitted_priors(inner, count, variants, settings, seed, gap=_GAP) as (fits, labelled):
        priors = [fit.last.priors for fit in fits]
        with labelled.map(partial(_donors, variants, priors, seed)).cached() as donors:
            queries = split.flat_map(partial(_side, True))
            scores = score_neighbours(donors, count, queries, sizes, partial(by_tastes, 0))
    return [
        Trial(variant.clusters, variant.constraints.tolerance, k, fits[n].converged, scores[n, k])
        for n, variant in enumerate(variants)
        for k in sizes
    ]


def with_validation(fraction: float, seed: int, cases: Cases) -> Cases:
    """Mark a random `fraction` of the markets as the holdout, keeping each panel together."""
    return replace(cases, holdout=redraw(panel_draw(cases, seed), seed, _STREAM) < fraction)


def _side(validating: bool, cases: Cases) -> list[Cases]:
    return cases.part(cases.holdout == validating)


def _donors(variants: Sequence[Variant], priors: list[Array], seed: int, block: Labelled) -> Donors:
    """Make donors of a block's markets, each passing on its tastes under every variant."""
    cases, labels = block
    observed, tastes = Observed.of(variants[0].constraints.share_floor, cases), []
    for variant, prior, cluster in zip(variants, priors, labels, strict=True):
        solution, _ = solve_block(observed, variant.constraints, prior, cluster, curvature=False)
        tastes.append(np.where(np.isnan(solution.distance)[:, None], np.nan, solution.tastes))
    return donors_of(cases.labels, cases.place, np.hstack(tastes), seed)
