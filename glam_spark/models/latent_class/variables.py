"""The membership model, built on the decision-makers' variables."""

import numpy as np

from glam_spark.engine.cases import Cases
from glam_spark.errors import InputError, listed
from glam_spark.models.latent_class.membership import LogitMembership, Membership, Shares
from glam_spark.models.latent_class.mixture import Mixture, product_pairs
from glam_spark.models.likelihood.covariance import collinear
from glam_spark.models.logit.sample import Features, Panels, Sampling
from glam_spark.models.regression import Spread
from glam_spark.study import choice_sections as sections


def measure(sampling: Sampling, variables: int, cases: Cases) -> Spread:
    panels = Panels.of(cases)
    return Spread.of(panels.cases.traits[panels.heads, :variables], sampling.weights(panels))


def build_membership(section: sections.Membership, spread: Spread) -> Membership:
    """Build the membership model, standardising its variables over the decision-makers fitted."""
    names = tuple(variable.text for variable in section.all_variables)
    covariance, scaled = spread.squares / spread.weight, len(names) - len(section.binary)
    constant, _ = collinear(covariance)
    if constant.any():
        raise InputError(
            f"latent_class.membership: every decision-maker has the same value of "
            f"{listed(names, constant)}; drop it (a constant is always included)"
        )
    _, tied = collinear(covariance[:scaled, :scaled])
    if tied.any() and section.covariance in ("full", "tied"):
        effect = ", so their covariance is singular" if section.model == "mixture" else ""
        raise InputError(
            f"latent_class.membership: {listed(names[:scaled], tied)} are collinear{effect}; "
            "drop one of them"
        )
    continuous = np.arange(len(names)) < scaled
    centre, scale = spread.mean * continuous, np.where(continuous, np.sqrt(np.diag(covariance)), 1)
    if section.model != "mixture":
        return (LogitMembership if names else Shares)(names, Features(centre, scale))
    features = Features(centre, scale, product_pairs(scaled, section.covariance))
    return Mixture(names, features, section.covariance, spread.mean[scaled:])
