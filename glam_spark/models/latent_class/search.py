"""The best fit for each number of classes, from many starts, and its cross-validation."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.rounds import Steps, ask, together
from glam_spark.errors import InputError
from glam_spark.models.latent_class.em import Attempt, Likelihood, attempt
from glam_spark.models.latent_class.membership import Membership
from glam_spark.models.latent_class.starts import Starts
from glam_spark.models.logit.estimator import LogitFit, maximise_logit
from glam_spark.models.logit.evaluation import Fold, evaluate
from glam_spark.models.logit.kernel import VALUE, People
from glam_spark.study.choice_sections import LatentClass

_SAME = 1e-6  # starts this near the best likelihood, relatively, have reached it


@dataclass(frozen=True)
class Search:
    """All the starts for one number of classes."""

    likelihood: Likelihood
    attempts: list[Attempt]
    validation: float | None = None  # the log-likelihood of each fold, fitted on the others

    @cached_property
    def finished(self) -> list[Attempt]:
        return [found for found in self.attempts if not found.failure]

    @cached_property
    def at_best(self) -> list[Attempt]:
        top = max((found.optimiser.point.value for found in self.finished), default=0.0)
        return [
            found
            for found in self.finished
            if found.optimiser.point.value >= top - _SAME * abs(top)
        ]

    @cached_property
    def best(self) -> Attempt | None:
        """The start with the highest likelihood, or None if all failed.

        Among ties the first that converged is taken, so that rounding does not choose.
        """
        top = max((found.optimiser.point.value for found in self.at_best), default=0.0)
        equal = [
            a for a in self.at_best if a.optimiser.point.value >= top - 100 * a.optimiser.tolerance
        ]
        return next((a for a in equal if a.optimiser.converged), equal[0] if equal else None)


def search_classes(
    membership: Membership,
    pooled: LogitFit,
    is_shared: Array,
    weight: float,
    settings: LatentClass,
    seed: int,
) -> Steps[list[Search]]:
    """Search for the best fit with each number of classes. All folds and starts share rounds."""
    count = settings.folds if settings.select == "cross_validation" else 0
    folds = [None, *(Fold(number, count) for number in range(count))]
    if count and not (yield from ask(partial(_fold_sizes, count))).all():
        raise InputError(
            f"latent_class.folds: one of the {count} folds has no decision-maker; ask for fewer"
        )
    whole, *parts = yield from together(
        _search_fold(membership, pooled, is_shared, weight, settings, seed, fold) for fold in folds
    )
    if not parts:
        return whole
    scores = yield from together(_validate(list(searches)) for searches in zip(*parts, strict=True))
    return [replace(found, validation=score) for found, score in zip(whole, scores, strict=True)]


def _fold_sizes(count: int, people: People) -> Array:
    return np.array([Fold(i, count, inside=True).of(people).weight.sum() for i in range(count)])


def _search_fold(
    membership: Membership,
    pooled: LogitFit,
    is_shared: Array,
    weight: float,
    settings: LatentClass,
    seed: int,
    fold: Fold | None,
) -> Steps[list[Search]]:
    """Search each number of classes on one fold, or on all the data if `fold` is None.

    Incremental starts build on the best fit with one class fewer, so with them the numbers go in
    turn.
    """
    if fold:
        pooled = yield from maximise_logit(pooled.baseline, pooled.box, settings.max_passes, fold)

    def search(classes: int, fewer: Search | None) -> Steps[Search]:
        likelihood = Likelihood(membership, classes, pooled, weight, fold, is_shared)
        return _search(likelihood, pooled, fewer, settings, seed)

    if not settings.starts.incremental:
        return (yield from together(search(classes, None) for classes in settings.classes))
    found: list[Search] = []
    for classes in range(1, max(settings.classes) + 1):
        found.append((yield from search(classes, found[-1] if found else None)))
    return [found[classes - 1] for classes in settings.classes]


def _search(
    likelihood: Likelihood, pooled: LogitFit, fewer: Search | None, settings: LatentClass, seed: int
) -> Steps[Search]:
    membership, classes, starts = (
        likelihood.membership,
        likelihood.classes,
        Starts(likelihood, pooled),
    )

    def run(kind: str, number: int) -> Steps[Attempt]:
        rng = np.random.default_rng([seed, classes, ord(kind[0]), number])
        x: Array
        if kind == "pooled":
            centre = np.zeros((1, len(membership.variables)))
            x = likelihood.vector(pooled.tastes[None], membership.around(np.ones(1), centre))
        elif kind == "kmeans":
            x = yield from starts.kmeans(rng, by_choices=bool(number % 2))
        elif kind == "incremental" and fewer and fewer.best:
            parent = number % (classes - 1)
            x = starts.incremental(rng, fewer.likelihood, fewer.best.optimiser.point, parent)
        else:
            kind, x = "random", starts.random(rng)
        hybrid = settings.algorithm == "hybrid"
        return (yield from attempt(likelihood, kind, x, hybrid, settings.max_passes))

    kinds = dict(settings.starts) if classes > 1 else {"pooled": 1}
    attempts = yield from together(run(kind, i) for kind, n in kinds.items() for i in range(n))
    return Search(likelihood, attempts)


def _validate(searches: list[Search]) -> Steps[float | None]:
    """The predictive log-likelihood over all folds (Sfeir's Eq. 28); None if a fold has no fit."""
    questions = []
    for found in searches:
        if not found.best or not found.likelihood.fold:
            return None
        entries = found.likelihood.entries(found.best.optimiser.point.x)
        inside = replace(found.likelihood.fold, inside=True)
        questions.append(ask(partial(evaluate, entries, VALUE, False, inside)))
    return sum(sums.log_likelihood for sums in (yield from together(questions)))
