"""The decision-makers' variables: their checks, and the membership model built on them."""

from functools import partial

import numpy as np

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.tallies import Examples, Tally
from glam_spark.errors import InputError, counted, listed
from glam_spark.models.latent_class.membership import LogitMembership, Membership, Shares
from glam_spark.models.latent_class.mixture import Mixture, product_pairs
from glam_spark.models.likelihood.covariance import collinear
from glam_spark.models.logit.sample import Features, Panels, Sampling
from glam_spark.models.regression import Spread
from glam_spark.study import choice_sections as sections


def require_personal(cases: Blocks[Cases], settings: sections.LatentClass) -> None:
    """That what belongs to a decision-maker is the same in all of their cases."""
    if faults := cases.sum(partial(_faults, settings)):
        lines = [
            f"{counted(found.count, 'decision-maker')} with {problem}, such as {found}; {mend}"
            for (problem, mend), found in faults.items()
        ]
        raise InputError("\n  ".join(["latent_class cannot use the data:", *lines]))


def _faults(settings: sections.LatentClass, cases: Cases) -> Tally[tuple[str, str], Examples]:
    panels, membership = Panels.of(cases), settings.membership
    cases, faults = panels.cases, Tally[tuple[str, str], Examples]()

    def check(problem: str, mend: str, by_case: Array) -> None:
        if by_case.any():
            faults[problem, mend] = Examples.of(panels.ids, panels.total(by_case.astype(int)) > 0)

    def varies(values: Array) -> Array:
        return values != panels.repeat(values[panels.heads])

    for variable, values in zip(membership.all_variables, cases.traits.T, strict=False):
        check(
            f"a membership variable, '{variable.text}', that varies between their cases",
            "give each one value, or move it to the utilities",
            varies(values),
        )
        if variable in membership.binary:
            problem = f"a value other than 0 or 1 of the binary variable '{variable.text}'"
            check(
                problem,
                "compare it with a value, or list it as continuous",
                ~np.isin(values, (0, 1)),
            )
    check("a data.weight that varies between their cases", "give each one", varies(cases.weight))
    if settings.population_shares:
        several = ((cases.counts > 0).sum(axis=1) > 1) | varies(cases.counts.argmax(axis=1))
        mend = "population_shares weighs people by their choice, so use data.weight instead"
        check("choices of several alternatives", mend, several)
    return faults


def measure(sampling: Sampling, variables: int, cases: Cases) -> Spread:
    panels = Panels.of(cases)
    return Spread.of(panels.cases.traits[panels.heads, :variables], sampling.weights(panels))


def build_membership(section: sections.Membership, spread: Spread) -> Membership:
    """The model, its variables standardised over the decision-makers estimated on."""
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
