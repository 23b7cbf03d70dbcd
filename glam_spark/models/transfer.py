"""Predicting markets from their neighbours, for many numbers of neighbours from one search."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.engine.arrow_expr import floats, from_lists, from_map, whole
from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.hashing import hash_text, uniform
from glam_spark.engine.tallies import Tally
from glam_spark.models.neighbours import Donors, Neighbours, find_neighbours, segments_of
from glam_spark.models.shares import Scores, logit_shares

# A predictor takes markets without their outcomes, and their neighbours' gifts
# [case, neighbour, value]. It returns each model's shares.
Predictor = Callable[[Cases, Array], list[Array]]


def donors_of(labels: pa.Table, place: Array, gift: Array, seed: int) -> Donors:
    draw = uniform(hash_text(labels["market"]), seed, 0)
    return Donors(segments_of(labels), place, draw, labels["market"].to_numpy(), gift)


def stored_donors(parameters: Sequence[str], seed: int, rows: pa.Table, width: int = 0) -> Donors:
    """Make donors from rows of the table of tastes. Each gives its cluster and its tastes.

    If `width` is not zero, each also gives its packed posterior, which has that many numbers.
    """
    parts = [floats(rows["cluster"]), from_map(parameters, whole(rows["tastes"]))]
    gift = np.column_stack([*parts, from_lists(rows["posterior"], width)] if width else parts)
    return donors_of(
        rows, floats(pc.list_flatten(rows["place"])).reshape(len(rows), -1), gift, seed
    )


def score_neighbours(
    donors: Blocks[Donors],
    count: int,
    queries: Blocks[Cases],
    sizes: Sequence[int],
    predictor: Predictor,
    among_donors: bool = False,
) -> Tally[tuple[int, int], Scores]:
    """Score predictions from neighbours, by model and by number of neighbours.

    If the queries are `among_donors`, none counts as its own neighbour.
    """
    k = max(sizes) + 1 if among_donors else max(sizes)  # a donor also finds itself
    found = find_neighbours(donors, count, queries, k)
    return found.total(partial(_scores, sizes, predictor, among_donors))


def by_tastes(skip: int, cases: Cases, gifts: Array) -> list[Array]:
    """Predict each model's shares at the mean of the neighbours' tastes.

    After `skip` values, a gift holds one or more models' tastes, with NaN where a model has none.
    """
    tastes = gifts[:, :, skip:]
    with np.errstate(invalid="ignore"):
        mean = np.nansum(tastes, axis=1) / (~np.isnan(tastes)).sum(axis=1)
    models = mean.reshape(len(cases), -1, len(cases.design.parameters))
    return [logit_shares(cases, models[:, m]) for m in range(models.shape[1])]


def by_shares(cases: Cases, gifts: Array) -> list[Array]:
    """Predict shares as the neighbours' mean, rescaled over the available alternatives.

    If the neighbours used none of those, the shares are equal.
    """
    total = np.nansum(gifts, axis=1) * cases.available
    total = np.where(total.any(axis=1, keepdims=True), total, cases.available)
    return [np.where(cases.available, total / total.sum(axis=1, keepdims=True), np.nan)]


def blinded(cases: Cases) -> Cases:
    """Return the cases without their outcomes, so that no prediction can use them."""
    return replace(
        cases, counts=np.zeros_like(cases.counts), labels=cases.labels.drop_columns("trips")
    )


def _scores(
    sizes: Sequence[int], predictor: Predictor, among_donors: bool, found: Neighbours
) -> Tally[tuple[int, int], Scores]:
    cases, gifts = found.cases, found.gift
    if among_donors:
        itself = found.market == cases.labels["market"].to_numpy()[:, None]
        gifts = np.take_along_axis(gifts, itself.argsort(axis=1, kind="stable")[:, :, None], axis=1)
    return Tally(
        {
            (model, k): Scores.of(cases, shares)
            for k in sizes
            for model, shares in enumerate(predictor(blinded(cases), gifts[:, :k]))
        }
    )
