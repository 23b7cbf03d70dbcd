"""Starting points for EM. Their draws depend on the seed alone, never on the order of the rows."""

from functools import partial

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.rounds import Steps, ask
from glam_spark.models.latent_class.em import Likelihood
from glam_spark.models.likelihood.newton import Point
from glam_spark.models.logit.estimator import LogitFit
from glam_spark.models.logit.evaluation import Fold, by_person, one_class
from glam_spark.models.logit.kernel import People

_LLOYD_PASSES = 5


class Starts:
    """Starting points for one likelihood, spread about the pooled logit."""

    def __init__(self, likelihood: Likelihood, pooled: LogitFit) -> None:
        self._likelihood, self._pooled = likelihood, pooled.tastes
        self._membership, self._classes = likelihood.membership, likelihood.classes
        metric, free = pooled.optimiser.point.metric, pooled.box.free
        # [parameter, axis]: a unit step along any axis moves a choice's utilities by about one.
        # Unlike eigenvectors, a Cholesky factor does not jump when rounding changes the matrix.
        root = np.linalg.cholesky(metric[free][:, free] / pooled.baseline.choices)
        self._axes = np.zeros((len(free), free.sum()))
        self._axes[free] = np.linalg.inv(root).T
        self._repeats = pooled.baseline.choices / likelihood.weight

    def random(self, rng: np.random.Generator) -> Array:
        """Make a start with tastes scattered about the pooled ones, and random class centres."""
        centres = rng.uniform(0, 1) * rng.normal(size=(self._classes, self._variables))
        shares = np.full(self._classes, 1 / self._classes)
        return self._likelihood.vector(
            self._pooled + self._scatter(rng, self._classes),
            self._membership.around(shares, centres),
        )

    def kmeans(self, rng: np.random.Generator, by_choices: bool) -> Steps[Array]:
        """Make a start by k-means on the variables, and if `by_choices` on the pooled scores too.

        Each cluster's tastes are one Newton step from the pooled ones.
        """
        variables, axes = self._variables, self._axes.shape[1]
        used = np.r_[np.ones(variables), np.full(axes, by_choices or not variables)]
        centres = rng.normal(scale=0.3, size=(self._classes, variables + axes))
        cluster = partial(
            _cluster,
            self._pooled,
            self._axes / np.sqrt(self._repeats),
            self._membership.standard(),
            self._likelihood.fold,
            used,
        )
        for _ in range(_LLOYD_PASSES):
            sums = yield from ask(partial(cluster, centres))
            size = sums[:, :1]
            centres = np.divide(sums[:, 1:], size, out=centres / 2, where=size > 0)
        shares = (size[:, 0] / size.sum() + 0.01) / (1 + 0.01 * self._classes)
        steps = centres[:, variables:] / np.sqrt(self._repeats)
        steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True) / 3, 1)
        return self._likelihood.vector(
            self._pooled + steps @ self._axes.T + 0.2 * self._scatter(rng, self._classes),
            self._membership.around(shares, centres[:, :variables]),
        )

    def incremental(
        self, rng: np.random.Generator, fewer: Likelihood, best: Point, parent: int
    ) -> Array:
        """Make a start from the best fit with one class fewer, splitting class `parent` in two."""
        count, linear = fewer.parameters, slice(1, 1 + self._variables)
        entries = fewer.entries(best.x)[[*range(fewer.classes), parent]]
        tastes, coefficients = entries[:, :count], entries[:, count:]
        moments = best.sums.gradient[parent, count:]
        centre = moments[linear] / max(moments[0], 1e-300)
        tilt = 0.5 * rng.normal(size=self._variables) / self._membership.standard()[1]
        move = self._scatter(rng, 1)[0]
        for child, sign in ((parent, 1), (-1, -1)):
            tastes[child] += sign * move
            coefficients[child, linear] += sign * tilt
            coefficients[child, 0] -= np.log(2) + sign * tilt @ centre
        return self._likelihood.vector(tastes, coefficients)

    @property
    def _variables(self) -> int:
        return len(self._membership.variables)

    def _scatter(self, rng: np.random.Generator, count: int) -> Array:
        """Random changes of tastes [count, parameter], from slight to large."""
        axes = self._axes.shape[1]
        size = np.exp(rng.uniform(np.log(0.3), np.log(3))) / np.sqrt(max(axes, 1))
        return size * rng.normal(size=(count, axes)) @ self._axes.T


def _cluster(
    tastes: Array,
    axes: Array,
    standard: tuple[Array, Array],
    fold: Fold | None,
    used: Array,
    centres: Array,
    people: People,
) -> Array:
    """Take a pass of Lloyd's algorithm; return each cluster's weight and sums of coordinates."""
    middle, spread = standard
    scores = by_person(one_class(tastes, len(people.features)), people).scores[0]
    variables = (people.features[1 : 1 + len(middle)] - middle[:, None]) / spread[:, None]
    points = np.concatenate([people.features[:1], variables, axes.T @ scores])
    centres = centres * used
    nearest = (centres @ points[1:] - (centres**2).sum(axis=1)[:, None] / 2).argmax(axis=0)
    weight = (fold.of(people) if fold else people).weight
    return ((nearest == np.arange(len(centres))[:, None]) * weight) @ points.T
