"""The outer products of a plain logit's scores, for sandwich errors."""

import numpy as np

from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.tallies import Tally
from glam_spark.models.logit.sample import Panels, Sampling
from glam_spark.models.shares import logit_shares


def outer_products(sampling: Sampling, tastes: Array, cases: Cases) -> Tally[str, Array]:
    """`robust` takes every choice as independent, and `clustered` every panel or market."""
    panels = Panels.of(cases)
    cases, design = panels.cases, cases.design
    placing = np.eye(len(tastes))[design.parameter]  # [term, parameter]
    shares = np.nan_to_num(logit_shares(cases, tastes[None]))
    mean = (shares[:, design.alternative] * cases.values) @ placing
    robust, by_case = np.zeros((len(tastes),) * 2), np.zeros_like(mean)
    for j, by_choice in enumerate(sampling.by_choice):
        rows, terms = np.flatnonzero(cases.counts[:, j]), design.alternative == j
        score = cases.values[rows][:, terms] @ placing[terms] - mean[rows]
        weighted = score * (by_choice * cases.counts[rows, j, None])
        by_case[rows] += weighted
        robust += by_choice * (weighted.T * sampling.inflation(cases.weight[rows])) @ score
    by_person = panels.total(by_case)
    return Tally(robust=robust, clustered=by_person.T @ by_person)
