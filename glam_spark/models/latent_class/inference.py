"""From the best start to a model with its classes in order, and its standard errors."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.rounds import Steps, ask
from glam_spark.models.latent_class.em import Likelihood
from glam_spark.models.likelihood.covariance import Estimates, estimates
from glam_spark.models.likelihood.newton import Optimiser, maximise, settle
from glam_spark.models.logit.evaluation import by_person, evaluate
from glam_spark.models.logit.kernel import COMPLETE
from glam_spark.models.logit.sample import Panels, Sampling
from glam_spark.models.shares import softmax

_SINGULAR = 1e-6  # curvature under this share of that with known classes counts as none
_NUDGE = 1e-6  # for central differences of the reported parameters


@dataclass(frozen=True)
class Solution:
    likelihood: Likelihood
    optimiser: Optimiser
    # The maximum, which shows what is identified. After EM alone it lies beyond `optimiser`.
    summit: Optimiser

    @property
    def entries(self) -> Array:
        return self.likelihood.entries(self.optimiser.point.x)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the choices alone, even if a joint one was maximised."""
        return self.optimiser.point.sums.log_likelihood

    @property
    def free_parameters(self) -> int:
        return int(self.likelihood.box.free.sum())

    def outer_product(self, sampling: Sampling, cases: Cases) -> Array:
        """Sum the outer products of a block's scores of the full likelihood, by decision-maker."""
        likelihood, point, panels = self.likelihood, self.optimiser.point, Panels.of(cases)
        people, coefficients = sampling.people(panels), likelihood.coefficients(point.x)
        posterior, tastes = by_person(self.entries, people)
        if likelihood.membership.conditional:
            expected = softmax(coefficients @ people.features)[:, None] * people.features
        else:
            normaliser = likelihood.membership.normaliser(coefficients, point.sums)
            expected = normaliser.gradient[:, :, None] / point.sums.weight
        by_entry = [posterior[:, None] * tastes, posterior[:, None] * people.features - expected]
        scores = likelihood.basis.T @ np.concatenate(by_entry, axis=1).reshape(-1, len(people.draw))
        given = panels.cases.weight[panels.heads]
        return scores * (people.weight**2 / given * sampling.inflation(given)) @ scores.T

    def estimates(self, outer: Array) -> tuple[list[tuple[str, str]], Estimates]:
        """Return the membership parameters' kinds and names, and the estimates with their errors.

        The estimates are every class's tastes, followed by every class's membership parameters.
        """
        likelihood, point = self.likelihood, self.optimiser.point
        describe = likelihood.membership.describe
        tastes = likelihood.index[:, : likelihood.parameters].ravel()

        def membership(x: Array) -> Array:
            return np.column_stack(list(describe(likelihood.coefficients(x)).values())).ravel()

        unit = np.eye(len(point.x))
        slopes = [membership(point.x + h) - membership(point.x - h) for h in _NUDGE * unit]
        values = np.r_[point.x[tastes], membership(point.x)]
        jacobian = np.concatenate([unit[tastes], np.transpose(slopes) / (2 * _NUDGE)])
        top, runaway = self.summit.point, self.summit.runaway
        interior, meat = (
            likelihood.box.inside(point.x) & likelihood.box.inside(top.x),
            {"robust": outer},
        )
        found, at_top = (
            estimates(values, jacobian, p.information, p.metric, interior, meat, runaway, _SINGULAR)
            for p in (point, top)
        )
        found = replace(found, unidentified=found.unidentified | at_top.unidentified)
        return list(describe(likelihood.coefficients(point.x))), found


def solve(likelihood: Likelihood, best: Optimiser, polish: bool) -> Steps[Solution]:
    """Order the best fit's classes from the largest, and find its maximum to full precision.

    With `polish` the solution moves to that maximum. Without, it stays where EM stopped, and the
    maximum only shows which parameters are identified.
    """
    entries, count = likelihood.entries(best.point.x), likelihood.parameters
    sums = yield from ask(partial(evaluate, entries, COMPLETE, True, None))
    sizes = np.round(sums.expected[:, 0] / sums.weight, 5)
    entries = entries[np.lexsort((*entries[:, :count].T[::-1], -sizes))]
    point = yield from likelihood.observed(likelihood.vector(*np.split(entries, [count], axis=1)))
    assert point
    optimiser = Optimiser(point, best.limit, converged=best.converged)
    summit = optimiser
    if not polish:
        summit = replace(optimiser, trace=[])
        yield from maximise(likelihood.observed, summit, likelihood.box, 1.0)
    yield from settle(likelihood.observed, summit, likelihood.box)
    return Solution(likelihood, optimiser, summit)
