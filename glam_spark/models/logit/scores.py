"""The outer products of a plain logit's scores, for sandwich errors."""

import numpy as np

from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.tallies import Tally
from glam_spark.models.logit.sample import Panels, Sampling
from glam_spark.models.shares import logit_shares


def outer_products(
    sampling: Sampling, tastes: Array, clustered: bool, cases: Cases
) -> Tally[str, Array]:
    """Sum the outer products of a block's scores, by kind of standard error.

    `robust` takes every choice as independent, and `clustered` every panel or market.
    """
    design, values, counts = cases.design, cases.values.T, cases.counts.T
    shares = np.fmax(logit_shares(cases, tastes[None]).T, 0)
    terms = list(enumerate(zip(design.alternative, design.parameter, strict=True)))
    mean = np.zeros((len(tastes), len(cases)))
    for term, (j, k) in terms:
        mean[k] += shares[j] * values[term]
    robust, by_case = np.zeros((len(tastes),) * 2), np.zeros_like(mean)
    for j, by_choice in enumerate(sampling.by_choice):
        rows = np.flatnonzero(counts[j] > 0)
        own, score = slice(design.start[j], design.start[j + 1]), -mean.take(rows, axis=1)
        score[design.parameter[own]] += values[own].take(rows, axis=1)
        weighted = score * (by_choice * counts[j, rows])
        weight = cases.weight[rows]
        if cases.squared_weights.size:  # a market's trips each had a weight of their own
            weight = np.nan_to_num(cases.squared_weights[rows, j] / counts[j, rows], nan=1)
        robust += by_choice * weighted * sampling.inflation(weight) @ score.T
        if clustered:
            by_case[:, rows] += weighted
    if not clustered:
        return Tally(robust=robust)
    by_person = Panels.of(cases).total(by_case.T)
    return Tally(robust=robust, clustered=by_person.T @ by_person)
