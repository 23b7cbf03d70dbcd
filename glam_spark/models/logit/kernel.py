"""The likelihood of a mixture of logits, with its gradient and Hessian, in one sweep.

Class s gives a decision-maker's choices the log-likelihood `choices_s`, and has the log weight
`odds_s = coefficients_s · features`. The kernel sums

    joint = ln Σ_s exp(odds_s + choices_s)    and    normaliser = ln Σ_s exp(odds_s),

whose difference is Bhat's Eq. 8 and Sfeir's Eq. 28. With one class that is the plain logit.

Cases lie along the last axis, and are taken a tile of whole decision-makers at a time, so that
the inner loops use vector instructions on data that stays in the cache.
"""

from typing import NamedTuple

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.jit import inline, kernel
from glam_spark.models.vectorised import add_scaled, dot, fill, multiply, softmax_columns

TILE = 256  # cases
# How much to compute; each level includes those before it.
VALUE, COMPLETE, OBSERVED = 0, 1, 2


class People(NamedTuple):
    """A block of decision-makers. Each of their cases has trips and two alternatives or more."""

    start: Array  # [alternative + 1], as in Design
    parameter: Array  # [term]
    values: Array  # [term, case]
    available: Array  # [alternative, case]
    counts: Array  # [alternative, case]
    size: Array  # [case]: the sum of its counts
    first: Array  # [person + 1]: a person's cases are first[n]:first[n + 1]
    chosen: Array  # [parameter, person]: Σ count · x
    features: Array  # [feature, person]
    weight: Array  # [person]
    draw: Array  # [person], uniform on [0, 1)


class Totals(NamedTuple):
    """Weighted sums over people. A class's entries are its tastes and then its coefficients.

    Of each symmetric matrix only the upper triangle is filled.
    """

    value: Array  # joint, normaliser
    gradient: Array  # [class, entry], of joint
    curvature: Array  # [class, parameter, parameter]: information were the classes known
    missing: Array  # [class × entry]²: the information lost by not knowing them
    expected: Array  # [class, feature]: the gradient of normaliser
    spread: Array  # [class × feature]²: its Hessian


class Detail(NamedTuple):
    """Each person's posterior and scores, which the kernel fills unless the arrays are empty."""

    posterior: Array  # [class, person]
    scores: Array  # [class, parameter, person]: the gradient of choices_s


class Scratch(NamedTuple):
    """The kernel's working arrays, whose last axis runs over a tile's cases or people."""

    probability: Array  # [class, alternative, :]
    mean: Array  # [class, parameter, :]: Σ probability · x
    scores: Array  # [class, entry, :]
    prior: Array  # [class, :]
    posterior: Array  # [class, :]
    lines: Array  # [3, :]


@inline
def _by_person(line: Array, first: Array, people: int, cases: int) -> None:
    """Replace the values of a tile's cases by each person's sum."""
    if people < cases:
        for n in range(people):
            total = 0.0
            for c in range(np.uint64(first[n] - first[0]), np.uint64(first[n + 1] - first[0])):
                total += line[c]
            line[n] = total


@inline
def _choices(data: People, tastes: Array, low: int, cases: int, p: Array, lines: Array) -> None:
    """Put one class's probabilities in `p`, and each case's log-likelihood in `lines[0]`."""
    likelihood, size = lines[0], data.size[low:]
    fill(likelihood, 0.0, cases)
    for j in range(len(p)):
        utility, counts, available = p[j], data.counts[j, low:], data.available[j, low:]
        fill(utility, 0.0, cases)
        for t in range(data.start[j], data.start[j + 1]):
            add_scaled(tastes[data.parameter[t]], data.values[t, low:], utility, cases)
        for c in range(cases):
            likelihood[c] += counts[c] * utility[c]
            utility[c] = utility[c] if available[c] else -np.inf
    log_sum = lines[1]
    softmax_columns(p, log_sum, lines[2], cases)
    for c in range(cases):
        likelihood[c] -= size[c] * log_sum[c]


@inline
def _means(data: People, low: int, cases: int, p: Array, mean: Array) -> None:
    for k in range(len(mean)):
        fill(mean[k], 0.0, cases)
    for j in range(len(p)):
        for t in range(data.start[j], data.start[j + 1]):
            x, share, total = data.values[t, low:], p[j], mean[data.parameter[t]]
            for c in range(cases):
                total[c] += share[c] * x[c]


@inline
def _curvature(
    data: People, low: int, cases: int, p: Array, mean: Array, lines: Array, out: Array
) -> None:
    """Add the covariance of x under `p`, each case weighing `lines[0]`."""
    for j in range(len(p)):
        multiply(lines[0], p[j], lines[1], cases)
        for t in range(data.start[j], data.start[j + 1]):
            multiply(lines[1], data.values[t, low:], lines[2], cases)
            for u in range(t, data.start[j + 1]):
                a, b = data.parameter[t], data.parameter[u]
                out[min(a, b), max(a, b)] += dot(lines[2], data.values[u, low:], cases)
    for a in range(len(mean)):
        multiply(lines[0], mean[a], lines[2], cases)
        for b in range(a, len(mean)):
            out[a, b] -= dot(lines[2], mean[b], cases)


@inline
def _between(
    share: Array, weight: Array, scores: Array, skip: int, people: int, lines: Array, out: Array
) -> None:
    """Add the covariance, over a class drawn by `share`, of its scores from entry `skip` on."""
    classes, width = len(share), scores.shape[1] - skip
    pair, weighted = lines[0], lines[1]
    for s in range(classes):
        for r in range(s, classes):
            one, other, same = share[s], share[r], 1.0 if r == s else 0.0
            for n in range(people):
                pair[n] = weight[n] * one[n] * (same - other[n])
            for a in range(width):
                multiply(pair, scores[s, skip + a], weighted, people)
                for b in range(a if r == s else 0, width):
                    out[s * width + a, r * width + b] += dot(weighted, scores[r, skip + b], people)


@inline
def _scores(data: People, person: int, people: int, work: Scratch) -> None:
    """Put each class's gradient of `odds + choices`, for a tile's people, in `work.scores`."""
    first, parameters = data.first[person:], len(data.chosen)
    cases, size = first[people] - first[0], data.size[first[0] :]
    for s in range(len(work.scores)):
        _means(data, first[0], cases, work.probability[s], work.mean[s])
        for k in range(parameters):
            score, chosen = work.scores[s, k], data.chosen[k, person:]
            multiply(size, work.mean[s, k], score, cases)
            _by_person(score, first, people, cases)
            for n in range(people):
                score[n] = chosen[n] - score[n]
        for f in range(len(data.features)):
            score, feature = work.scores[s, parameters + f], data.features[f, person:]
            for n in range(people):
                score[n] = feature[n]


@kernel
def sweep(
    data: People,
    tastes: Array,
    coefficients: Array,
    level: int,
    conditional: bool,
    out: Totals,
    detail: Detail,
    work: Scratch,
) -> None:
    """Add a block to `out`, for `tastes[class, parameter]` and `coefficients[class, feature]`.

    The normaliser's derivatives are summed only for a `conditional` likelihood, which has them.
    """
    (classes, parameters), lines, end = tastes.shape, work.lines, 0
    while end < len(data.weight):
        person, low, end = end, data.first[end], end + 1
        while end < len(data.weight) and data.first[end + 1] - low <= TILE:
            end += 1
        people, cases = end - person, data.first[end] - low
        first, weight = data.first[person:], data.weight[person:]

        for s in range(classes):
            prior, posterior, likelihood = work.prior[s], work.posterior[s], lines[0]
            _choices(data, tastes[s], low, cases, work.probability[s], lines)
            _by_person(likelihood, first, people, cases)
            fill(prior, 0.0, people)
            for f in range(len(data.features)):
                add_scaled(coefficients[s, f], data.features[f, person:], prior, people)
            for n in range(people):
                posterior[n] = prior[n] + likelihood[n]
        for i in range(2):
            softmax_columns(work.prior if i else work.posterior, lines[0], lines[1], people)
            out.value[i] += dot(weight, lines[0], people)
        if level == VALUE:
            continue

        _scores(data, person, people, work)
        for s in range(classes):
            member, exposure = lines[1], lines[0]
            multiply(weight, work.posterior[s], member, people)
            for a in range(work.scores.shape[1]):
                out.gradient[s, a] += dot(member, work.scores[s, a], people)
            if people == cases:
                multiply(member, data.size[low:], exposure, cases)
            else:
                for n in range(people):
                    for c in range(np.uint64(first[n]), np.uint64(first[n + 1])):
                        exposure[c - np.uint64(low)] = member[n] * data.size[c]
            _curvature(data, low, cases, work.probability[s], work.mean[s], lines, out.curvature[s])
            if conditional:
                multiply(weight, work.prior[s], member, people)
                for f in range(len(data.features)):
                    out.expected[s, f] += dot(member, data.features[f, person:], people)
            if detail.posterior.size:
                add_scaled(1.0, work.posterior[s], detail.posterior[s, person:], people)
                for k in range(parameters):
                    add_scaled(1.0, work.scores[s, k], detail.scores[s, k, person:], people)
        if classes > 1 and conditional:
            _between(work.prior, weight, work.scores, parameters, people, lines, out.spread)
        if classes > 1 and level == OBSERVED:
            _between(work.posterior, weight, work.scores, 0, people, lines, out.missing)
