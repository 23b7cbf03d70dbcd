"""What the classes are like: Bhat's Eqs. 4-7, and the elasticities of his Table 7."""

from dataclasses import dataclass

import numpy as np

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array, Cases
from glam_spark.models.logit.evaluation import by_person
from glam_spark.models.logit.model import ChoiceModel
from glam_spark.models.logit.sample import Panels, Sampling
from glam_spark.models.shares import logit_shares


@dataclass(frozen=True)
class Profiles(Sums):
    """The weighted sums, by prior membership, from which the classes' profiles follow.

    Each property has a row for each class, and then one for the whole market.
    """

    prior: Array  # [class]: the expected number of decision-makers
    posterior: Array
    members: Array  # [class]: the posterior, unweighted
    traits: Array  # [class, trait]
    demand: Array  # [class, alternative]: expected choices
    response: Array  # [class, term, alternative]: d demand / d ln term

    @classmethod
    def of(cls, model: ChoiceModel, sampling: Sampling, cases: Cases) -> "Profiles":
        panels = Panels.of(cases)
        cases, design, people = panels.cases, cases.design, sampling.people(panels)
        prior = model.prior(cases.traits[panels.heads]) * people.weight
        posterior = by_person(model.entries, people).posterior
        owner, terms = design.alternative, np.arange(len(design.parameter))
        values, demand, response = cases.values.T.copy(), [], []
        for tastes, members in zip(model.tastes, prior, strict=True):
            shares = np.where(cases.available, logit_shares(cases, tastes[None]), 0)
            chosen = shares.T * (panels.repeat(members) * people.size)
            # A term that adds v to its own utility moves share i by v · P_i · (δ − P_own).
            pull = chosen[owner] * values
            moved = -(pull @ shares)
            moved[terms, owner] += pull.sum(axis=1)
            demand.append(chosen.sum(axis=1))
            response.append(moved * tastes[design.parameter, None])
        return cls(
            prior.sum(axis=1),
            posterior @ people.weight,
            posterior.sum(axis=1),
            prior @ (panels.total(cases.traits) / np.diff(panels.first)[:, None]),
            np.array(demand),
            np.array(response),
        )

    @property
    def sizes(self) -> Array:
        """Each class's share of the decision-makers (Eq. 4): [class]."""
        return _with_total(self.prior) / self.prior.sum()

    @property
    def posterior_sizes(self) -> Array:
        return _with_total(self.posterior) / self.posterior.sum()

    @property
    def means(self) -> Array:
        """The mean of each trait among a class's members (Eq. 5): [class, trait]."""
        return _over(_with_total(self.traits), _with_total(self.prior)[:, None])

    @property
    def shares(self) -> Array:
        """The alternatives' shares in each class and overall (Eqs. 6, 7): [class, alternative]."""
        return _over(_with_total(self.demand), _with_total(self.demand).sum(axis=1, keepdims=True))

    @property
    def elasticities(self) -> Array:
        """The elasticities of each class's own demand by each term: [class, term, alternative]."""
        return _over(_with_total(self.response), _with_total(self.demand)[:, None])

    @property
    def contributions(self) -> Array:
        """Each class's part of the market's elasticities."""
        return _over(_with_total(self.response), self.demand.sum(axis=0))


def _with_total(by_class: Array) -> Array:
    return np.concatenate([by_class, by_class.sum(axis=0, keepdims=True)])


def _over(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom > 0)
