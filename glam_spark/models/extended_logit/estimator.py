"""Full-information maximum likelihood, by Newton's method from several starts.

With random tastes the starts are compared cheaply, on few draws and at most a sample of the
decision-makers. Only the best goes on to the whole likelihood. Unless the study says how many draws
to take, they are then increased for as long as the simulation is noisy and a pass is quick.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.rounds import Steps, ask, together
from glam_spark.errors import InputError
from glam_spark.models.extended_logit.evaluation import Likelihood
from glam_spark.models.extended_logit.structure import Structure
from glam_spark.models.likelihood.covariance import Estimates, estimates
from glam_spark.models.likelihood.hypotheses import Goodness
from glam_spark.models.likelihood.newton import GAIN, Box, Optimiser, Point, maximise, settle
from glam_spark.models.logit.estimator import LogitFit

_ROUGH_DRAWS = 64  # for each random taste up to the fourth
_ROUGH_PEOPLE, _ROUGH_GAIN, _ROUGH_PASSES = 20_000, 1e-5, 40
DRAWS, _MOST_DRAWS, _MOST_WORK = 1024, 16_384, 2**27  # work is cases times draws
_NOISY = 0.5  # a larger error of the log-likelihood, at weights of mean one, needs more draws
_SINGULAR = 1e-8  # curvature under this share of what the plain logit suggests counts as none
# What the first starts try: how far the random tastes move utilities, and the nests' coefficients.
_LADDER = ((1.0, 0.7), (0.3, 0.4), (3.0, 0.9))


@dataclass(frozen=True)
class ExtendedFit:
    """A maximisation of the whole likelihood, and the plain logit that it started from."""

    likelihood: Likelihood
    box: Box
    plain: LogitFit
    optimiser: Optimiser

    @property
    def goodness(self) -> Goodness:
        return self.plain.baseline.goodness(self.optimiser.point.value, int(self.box.free.sum()))

    def estimates(self, outer: Mapping[str, Array]) -> Estimates:
        """Give the parameters classical errors, and a sandwich for each outer product of scores."""
        point, same = self.optimiser.point, np.eye(len(self.box.lower))
        interior, runaway = self.box.inside(point.x), self.optimiser.runaway
        return estimates(
            point.x, same, point.information, point.metric, interior, outer, runaway, _SINGULAR
        )

    def within(self, box: Box) -> Steps["ExtendedFit"]:
        """Fit again within some bounds, from the nearest point that they allow."""
        point, limit = self.optimiser.point, self.optimiser.limit
        objective = partial(_point, self.likelihood, point.metric)
        optimiser = yield from _maximise_from(objective, box, box.clip(point.x), limit)
        if optimiser is None:
            raise InputError("the likelihood is not finite at those values")
        return replace(self, box=box, optimiser=optimiser)


def fit_extended(
    structure: Structure,
    box: Box,
    plain: LogitFit,
    draws: int | None,
    starts: int,
    seed: int,
    limit: int,
) -> Steps[ExtendedFit]:
    """Fit on blocks of the kind that `sample.pack` makes, taking at most `limit` passes a start."""
    likelihood, (centre, metric) = (
        Likelihood.of(structure, draws or DRAWS),
        _centre(structure, box, plain),
    )
    objective = partial(_point, likelihood, metric)
    per_choice = metric / plain.baseline.choices
    points = [box.clip(_start(structure, centre, per_choice, n, seed)) for n in range(starts)]
    if structure.random:
        fraction = min(_ROUGH_PEOPLE / plain.baseline.people, 1.0)
        few = min(likelihood.draws, _ROUGH_DRAWS * min(len(structure.random), 4))
        rough = Likelihood.of(structure, few, fraction)
        climb = partial(_maximise_from, partial(_point, rough, metric), box)
        ends = yield from together(climb(x, _ROUGH_PASSES, _ROUGH_GAIN) for x in points)
        points = [_positive_spreads(structure, box, end.point.x) for end in ends if end] or points
        values = yield from together(ask(partial(likelihood.value, x)) for x in points)
        points = [points[np.argmax(np.nan_to_num(values, nan=-np.inf))]]
    found = [
        o
        for o in (yield from together(_maximise_from(objective, box, x, limit) for x in points))
        if o
    ]
    if not found:
        raise InputError("logit: the likelihood is not finite at any start; check logit.fixed")
    top = max(optimiser.point.value for optimiser in found)
    # Among starts that tie the first is taken, so that rounding does not choose.
    best = next(o for o in found if o.point.value >= top - 100 * o.tolerance)
    fit = ExtendedFit(likelihood, box, plain, best)
    while structure.random and not draws and (yield from _needs_draws(fit)):
        finer = Likelihood.of(structure, 4 * fit.likelihood.draws)
        fit = yield from replace(fit, likelihood=finer).within(box)
    yield from settle(partial(_point, fit.likelihood, metric), fit.optimiser, box)
    return fit


def _needs_draws(fit: ExtendedFit) -> Steps[bool]:
    more = 4 * fit.likelihood.draws
    if more > _MOST_DRAWS or more * fit.plain.baseline.cases > _MOST_WORK:
        return False
    variance, weight, units = yield from ask(partial(fit.likelihood.noise, fit.optimiser.point.x))
    return bool(np.sqrt(variance) * units / weight > _NOISY)


def jacobian_of(function: Callable[[Array], Array], x: Array) -> Array:
    """Differentiate an analytic function by complex steps, which lose nothing to rounding."""
    return np.transpose([function(x + 1e-30j * step).imag * 1e30 for step in np.eye(len(x))])


def _point(likelihood: Likelihood, metric: Array, x: Array) -> Steps[Point | None]:
    sums = yield from ask(partial(likelihood.derivatives, x))
    return Point(x, sums.value, sums.gradient, -sums.hessian, metric)


def _maximise_from(
    objective: Callable[[Array], Steps[Point | None]],
    box: Box,
    x: Array,
    limit: int,
    gain: float = GAIN,
) -> Steps[Optimiser | None]:
    first = yield from objective(x)
    if not first or not np.isfinite(first.value + first.information.sum()):
        return None
    optimiser = Optimiser(first, limit, gain=gain)
    yield from maximise(objective, optimiser, box, np.sqrt(1 + abs(first.value)) / 2)
    return optimiser


def _centre(structure: Structure, box: Box, plain: LogitFit) -> tuple[Array, Array]:
    """Return the parameters nearest to the plain logit, and a metric that its information gives."""
    layout, information = structure.layout, plain.optimiser.point.metric
    slight = 0.1 * np.sqrt(plain.baseline.choices / np.maximum(np.diag(information), 1e-300))
    x, given = np.zeros(len(structure)), plain.tastes.copy()
    if structure.cost:
        k = structure.parameters.index(structure.cost)
        sign = structure.sign[k] or np.sign(given[k]) or -1
        given[k] = sign * max(sign * given[k], slight[k] / 10)
        given[structure.is_valued] /= given[k]
        slight[structure.is_valued] /= abs(given[k])
    logarithms = np.log(np.maximum(structure.sign * given, slight / 10))
    x[layout.locations] = np.where(structure.sign != 0, logarithms, given)
    x[layout.nests] = np.r_[
        np.ones(len(structure.nests.coefficients)), structure.nests.even_fractions
    ]
    x[layout.scales] = 1
    x = box.clip(x)
    slopes = jacobian_of(lambda x: structure.tastes(x)[:, 0], x)
    metric = slopes.T @ information @ slopes
    diagonal = np.einsum("pp->p", metric)
    diagonal[layout.nests.start : layout.scales.stop] = plain.baseline.choices / 2
    diagonal[layout.loadings] = diagonal[structure.loadings[0]]
    diagonal += 1e-9 * diagonal + 1e-300
    return x, metric


def _start(structure: Structure, centre: Array, metric: Array, number: int, seed: int) -> Array:
    """Make the starting point with this number.

    By the `metric`, a step of length one moves a choice's utilities by about two.
    """
    x, layout, nests = centre.copy(), structure.layout, structure.nests
    rng = np.random.default_rng([seed, number])
    size: Array | float
    coefficient: Array | float
    if number < len(_LADDER):
        size, coefficient = _LADDER[number]
    else:
        size = np.exp(rng.uniform(np.log(0.2), np.log(4), len(structure.random)))
        coefficient = rng.uniform(0.2, 1, len(nests.coefficients))
    if structure.random:
        x[layout.loadings] = _first_loadings(structure, metric, size)
    coefficients, fractions = np.split(x[layout.nests], [len(nests.coefficients)])
    coefficients[:] = coefficient
    if number:
        fractions[:] = rng.uniform(0.1, 0.9, len(fractions))
    return x


def _first_loadings(structure: Structure, metric: Array, size: Array | float) -> Array:
    """Spread the random tastes so that every direction they can take moves utilities equally.

    Tastes whose terms stand in for one another then start out correlated, as they often are. From
    independence, a fit can stop at a much lower maximum.
    """
    drawn = np.flatnonzero(structure.is_random)
    is_correlated = np.isin(list(structure.random), structure.correlated)
    is_linked = np.outer(is_correlated, is_correlated) | np.eye(len(drawn), dtype=bool)
    own = metric[np.ix_(drawn, drawn)] * is_linked
    factor = np.linalg.cholesky(np.linalg.inv(own + 1e-4 * np.diag(np.diag(own))))
    spreads = np.linalg.norm(factor, axis=1)
    wanted = np.where(
        structure.sign[drawn], 0.8 * np.sqrt(size), size * spreads / np.sqrt(len(drawn))
    )
    tastes, dimensions = structure.loadings
    return (factor * (wanted / spreads)[:, None])[np.searchsorted(drawn, tastes), dimensions]


def _positive_spreads(structure: Structure, box: Box, x: Array) -> Array:
    """Flip the sign of each dimension of draws whose spread is negative. The model is the same."""
    own = structure.factor(x)[structure.is_random].diagonal()
    upright = x.copy()
    upright[structure.layout.loadings] *= np.where(own < 0, -1, 1)[structure.loadings[1]]
    return box.clip(upright)
