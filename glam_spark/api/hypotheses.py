"""Tests that compare two fitted logit, latent class or route choice models."""

from dataclasses import replace

import numpy as np

from glam_spark.api.choice import ChoiceResult
from glam_spark.api.routes import RouteChoiceResult
from glam_spark.errors import InputError
from glam_spark.jobs.choice.fitting import goodness_of
from glam_spark.jobs.choice.predictions import Model
from glam_spark.jobs.choice.samples import SampleDigest, paths_digest, sample_digest
from glam_spark.models.extended_logit.model import ExtendedModel
from glam_spark.models.likelihood import hypotheses
from glam_spark.models.likelihood.covariance import CLASSICAL
from glam_spark.models.likelihood.hypotheses import Goodness, HypothesisTest

Tested = ChoiceResult | RouteChoiceResult


def likelihood_ratio_test(restricted: Tested, general: Tested) -> HypothesisTest:
    """Test whether a model fits worse than a more general one that contains it.

    The statistic is `2 (LL_general - LL_restricted)`. If the restriction holds, it is chi-squared
    with a degree of freedom for each further free parameter. Both must have been fitted to the same
    choices, which are compared by id where the two studies have the same `data.id`.

    Args:
        restricted: The model with fewer free parameters: a `LogitResult`, a `LatentClassResult` or
            a `RouteChoiceResult`.
        general: The model that contains it.

    Returns:
        The test, whose small p-value rejects the restriction. Its `note` says when the p-value is
            only a guide, as when the models differ in classes, nests or random tastes.

    Raises:
        InputError: If the models were fitted to different choices, only one is of route choice, or
            `restricted` does not have fewer free parameters.
    """
    _require_same_sample(restricted, general)
    test = hypotheses.likelihood_ratio(_goodness(restricted), _goodness(general))
    mixture = general._summary[general._job].get("joint_log_likelihood")
    if (_forms(restricted) != _forms(general) or mixture) and not test.note:
        test = replace(test, note=hypotheses.NOT_REGULAR)
    return _qualified(test, restricted, general)


def horowitz_test(first: Tested, second: Tested) -> HypothesisTest:
    """Test which of two models of the same choices is better, where neither contains the other.

    The p-value is `Phi(-sqrt(2 (LL_a - LL_b) - (K_a - K_b)))`, where `a` is the model with the
    higher adjusted rho-squared and `K` counts free parameters. Both must have been fitted to the
    same choices, which are compared by id where the two studies have the same `data.id`.

    Args:
        first: One model: a `LogitResult`, a `LatentClassResult` or a `RouteChoiceResult`.
        second: The other model.

    Returns:
        The test. Its `note` says which model it favours, and its p-value is a bound on the chance
            that the other is the true one.

    Raises:
        InputError: If the models were fitted to different choices, or only one is of route choice.
    """
    _require_same_sample(first, second)
    test = hypotheses.horowitz(_goodness(first), _goodness(second), ("the first", "the second"))
    return _qualified(test, first, second)


def hausman_test(consistent: ChoiceResult, efficient: ChoiceResult) -> HypothesisTest:
    """Test whether two models' estimates of the same tastes differ by more than chance.

    The statistic is `d' inv(V_consistent - V_efficient) d`, where `d` is the difference of the
    estimates and each `V` is a classical covariance. Tastes of the same name are compared class by
    class, but never a taste with its logarithm or with a willingness to pay.

    Args:
        consistent: A logit or latent class result that is consistent whether or not the hypothesis
            holds, such as one fitted without some alternatives.
        efficient: A result that is efficient if the hypothesis holds.

    Returns:
        The test, whose small p-value rejects the hypothesis. Its `note` says if the difference of
            the covariances is not positive definite.

    Raises:
        InputError: If either is another kind of result or was fitted by segment, or if they have
            different numbers of classes or no estimated taste in common.
    """
    a, b = (_checked(result)._models.get(None) for result in (consistent, efficient))
    if a is None or b is None or len(a.tastes) != len(b.tastes):
        raise InputError("Hausman's test needs two models with as many classes, and without `by`")
    shared = [
        (s, name)
        for s in range(len(a.tastes))
        for name in a.parameters
        if name in b.parameters and _meaning(a, name) == _meaning(b, name)
    ]
    at = [[s * len(m.parameters) + m.parameters.index(name) for s, name in shared] for m in (a, b)]
    first, second = (
        m.covariances[CLASSICAL][np.ix_(i, i)] for m, i in zip((a, b), at, strict=True)
    )
    both = (np.diag(first) > 0) & (np.diag(second) > 0)
    if not both.any():
        raise InputError("the two models estimate no parameter of the same name")
    difference, among = a.tastes.ravel()[at[0]] - b.tastes.ravel()[at[1]], np.ix_(both, both)
    test = hypotheses.hausman(difference[both], first[among], second[among])
    return _qualified(test, consistent, efficient)


def _meaning(model: Model, taste: str) -> tuple[float, str | None]:
    """Say what a taste's estimate measures, so that only like is compared with like.

    Returns the taste's sign if the estimate is a logarithm, or else zero; and the name of the cost
    if the estimate is a willingness to pay.
    """
    if not isinstance(model, ExtendedModel):
        return 0.0, None
    structure = model.structure
    cost = structure.cost if taste in structure.valued else None
    return structure.sign[structure.parameters.index(taste)], cost


def _forms(result: Tested) -> set[tuple[int, int, int]]:
    """Count the classes, nests and random tastes of each of a result's models.

    A model with fewer of these lies on the boundary of one with more, where the likelihood ratio is
    not chi-squared.
    """
    models = result._models.values() if isinstance(result, ChoiceResult) else ()
    return {
        (1, len(m.structure.nest_members), len(m.structure.random))
        if isinstance(m, ExtendedModel)
        else (len(m.tastes), 0, 0)
        for m in models
    }


def _require_same_sample(*results: Tested) -> None:
    """Refuse fits to different choices. Ids are compared too if both studies have the same."""
    if len({isinstance(result, RouteChoiceResult) for result in results}) > 1:
        raise InputError("a route choice model can be tested only against another")
    hypotheses.require_same_choices(*map(_goodness, results))
    first, second = map(_digest, results)
    studies = [result._study for result in results]
    same_keys = studies[0].keys == studies[1].keys and not any(s.numbers_rows for s in studies)
    if not first.matches(second, by_id=same_keys or isinstance(results[0], RouteChoiceResult)):
        raise InputError(
            "the models were fitted on different choices, though on as many; fit both on the same "
            "rows, with the same ids, holdout and weights"
        )


def _digest(result: Tested) -> SampleDigest:
    if isinstance(result, RouteChoiceResult):
        return paths_digest(result._tables["route_paths"])
    predictions = result._tables[f"{result._prefix}_predictions"]
    return sample_digest(predictions, result._summary[result._job]["alternatives"])


def _qualified(test: HypothesisTest, *results: Tested) -> HypothesisTest:
    """Add to a test's note any reason in the fits why the test does not hold."""
    notes = [test.note] if test.note else []
    if not all(result._summary[result._job]["converged"] for result in results):
        notes.append("a model did not converge, so the test does not hold")
    if any(result._study.has_sampling_weights(result._job) for result in results):
        notes.append("sampling weights are taken as counts, so the test does not hold")
    return replace(test, note="; ".join(notes) or None)


def _checked(result: ChoiceResult) -> ChoiceResult:
    if not isinstance(result, ChoiceResult):
        raise InputError(
            f"expected a LogitResult or a LatentClassResult, not {type(result).__name__}"
        )
    return result


def _goodness(result: Tested) -> Goodness:
    if not isinstance(result, RouteChoiceResult):
        return goodness_of(_checked(result)._summary[result._job])
    fit = result._summary[result._job]
    if "log_likelihood" not in fit:
        raise InputError("a route choice model has no likelihood to test without `paths`")
    trips = fit.get("weighted_trips", fit["trips"])
    return Goodness(fit["log_likelihood"], 0.0, fit["free_parameters"], trips)
