"""The log-likelihood of each case or decision-maker, with scores and the Hessian, in one sweep.

Without random tastes a lane is a case. With them it is a draw, and a decision-maker's likelihood is
the mean over draws of the product over their cases. Draws are taken `LANES` at a time and added to
running sums, so that memory grows with neither the draws nor the people.
"""

import math
from typing import NamedTuple

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.jit import inline, kernel
from glam_spark.models.extended_logit.draws import draw
from glam_spark.models.extended_logit.lanes import (
    GRADIENT,
    HESSIAN,
    LANES,
    Lanes,
    add_lanes,
    clear,
    lane_rows,
    through_exponential,
    through_product,
)
from glam_spark.models.extended_logit.nest_kernel import (
    ABSENT,
    NONE,
    NestScratch,
    Network,
    add_nested_choice,
)
from glam_spark.models.logit.kernel import People
from glam_spark.models.vectorised import (
    add_product,
    add_scaled,
    dot,
    fill,
    multiply,
    softmax_columns,
    triple_dot,
    vector_exp,
)

LARGEST_LOGARITHM = 100.0  # caps a lognormal taste, so that its square stays finite


class Form(NamedTuple):
    """How the kernel's quantities follow from the parameters.

    Each parameter adds its value, times a draw, to one quantity. The first parameters are the
    quantities' locations, whose draw is always one.
    """

    values: Array  # [parameter]
    quantity: Array  # [parameter]: the quantity that it adds to
    dimension: Array  # [parameter]: of its draw; the one after the last is the constant
    sign: Array  # [taste]: the sign of a lognormal taste, and zero for the others
    varies: Array  # [taste]: whether it differs between draws
    is_taste: Array  # [taste]: all true, since a scale multiplies every one
    is_valued: Array  # [taste]: whether it is the cost taste times a willingness to pay
    cost: int  # the position of the cost taste, or NONE
    scales: Array  # [group]: the last quantities' values, after a one for the cases in no group


class Simulation(NamedTuple):
    """The Sobol points, shapes and scrambling keys that the draws are made from."""

    points: Array  # [dimension, draw]
    shapes: Array  # [dimension]
    keys: Array  # [person, dimension]


class Results(NamedTuple):
    """The arrays that a sweep fills: each unit's log-likelihood and scores, and the Hessian.

    A unit is a case, or with random tastes a decision-maker. Only `hessian` is weighted.
    """

    value: Array  # [unit]
    scores: Array  # [parameter, unit]
    hessian: Array  # [parameter, parameter]: its upper triangle
    moments: Array  # [2, taste, unit], or empty: the conditional mean and mean square


class Scratch(NamedTuple):
    """The arrays that a sweep works in."""

    draws: Array  # [dimension + 1, lane], the last row being ones
    given: Array  # [taste, lane]: the tastes, or the willingness to pay for those that are valued
    tastes: Array  # [taste, lane]
    probability: Array  # [alternative, lane]
    mixed: Array  # [quantity + 1, lane]
    lines: Array  # [3, lane]
    chosen: Array  # [taste]: Σ count · x
    is_read: Array  # [taste]: whether a case has a term of it that is not zero
    hessian: Array  # [parameter, parameter]: a decision-maker's running sum

    @classmethod
    def empty(cls, form: Form, alternatives: int, quantities: int, dimensions: int) -> "Scratch":
        tastes, parameters = len(form.sign), len(form.values)
        rows = (dimensions + 1, tastes, tastes, alternatives, quantities + 1, 3)
        draws, *others = map(lane_rows, rows)
        draws[-1] = 1
        small = np.empty(tastes), np.empty(tastes, bool), np.zeros((parameters, parameters))
        return cls(draws, *others, *small)  # type: ignore[call-arg]


@inline
def _tastes(form: Form, work: Scratch, n: int) -> None:
    """Work out the tastes from the draws."""
    count = len(form.sign)
    for k in range(count):
        fill(work.given[k], 0.0, n)
    for p in range(len(form.values)):
        if form.quantity[p] < count:
            draws = work.draws[form.dimension[p]]
            add_scaled(form.values[p], draws, work.given[form.quantity[p]], n)
    for k in range(count):
        given, sign = work.given[k], form.sign[k]
        for i in range(n if sign else 0):
            given[i] = sign * vector_exp(min(given[i], LARGEST_LOGARITHM))
    ones = work.draws[len(work.draws) - 1]
    for k in range(count):
        factor = work.given[form.cost] if form.is_valued[k] else ones
        multiply(factor, work.given[k], work.tastes[k], n)


@inline
def _by_locations(form: Form, work: Scratch, lanes: Lanes, level: int, n: int) -> None:
    """Turn derivatives by the tastes into those by the sums that `_tastes` starts from."""
    if form.cost != NONE:
        cost, ones = work.given[form.cost], work.draws[len(work.draws) - 1]
        through_product(
            lanes, form.cost, cost, ones, form.is_valued, work.given, work.mixed, level, n
        )
    for k in range(len(form.sign)):
        if form.sign[k]:
            through_exponential(lanes, k, work.given[k], level, n)


@inline
def _by_scale(form: Form, group: int, work: Scratch, lanes: Lanes, level: int, n: int) -> None:
    """Turn derivatives by scaled tastes into those by a scale, in the lanes of `work.lines[0]`."""
    within, factor, scale = work.lines[0], work.lines[1], form.scales[group]
    for i in range(n):
        factor[i] = scale if within[i] else 1.0
    own = len(lanes.gradient) - len(form.scales) + group
    through_product(lanes, own, factor, within, form.is_taste, work.tastes, work.mixed, level, n)


@kernel
def sweep_cases(
    data: People,
    groups: Array,
    form: Form,
    network: Network,
    level: int,
    out: Results,
    work: Scratch,
    nests: NestScratch,
    lanes: Lanes,
) -> None:
    """Fill `out` for a model without random tastes. `groups[case]` says which scale each has."""
    _tastes(form, work, LANES)
    for low in range(0, len(groups), LANES):
        n, group = min(LANES, len(groups) - low), groups[low:]
        scale, within = work.lines[2], work.lines[0]
        for i in range(n):
            scale[i] = form.scales[group[i]]
        for j in range(len(data.counts)):
            worth, available = nests.worth[j], data.available[j, low:]
            fill(worth, 0.0, n)
            for t in range(data.start[j], data.start[j + 1]):
                k, x = data.parameter[t], data.values[t, low:]
                add_scaled(work.tastes[k, 0], x, worth, n)
                multiply(x, work.draws[0], nests.slope[j, k], n)
            for i in range(n):
                worth[i] = worth[i] * scale[i] if available[i] else ABSENT
            multiply(data.counts[j, low:], work.draws[0], nests.choices[j], n)
        clear(lanes, level, n)
        add_nested_choice(network, nests, lanes, level, n)
        add_scaled(1.0, lanes.value, out.value[low:], n)
        if level < GRADIENT:
            continue
        for g in range(1, len(form.scales)):
            for i in range(n):
                within[i] = 1.0 if group[i] == g else 0.0
            _by_scale(form, g, work, lanes, level, n)
        _by_locations(form, work, lanes, level, n)
        for a in range(len(lanes.gradient)):
            add_scaled(1.0, lanes.gradient[a], out.scores[a, low:], n)
            for b in range(a, len(lanes.gradient) if level == HESSIAN else 0):
                out.hessian[a, b] += dot(work.draws[0], lanes.hessian[a, b], n)


@inline
def _utility(
    data: People, c: int, j: int, scale: float, form: Form, work: Scratch, out: Array, n: int
) -> None:
    """Find the utility of alternative j in case c, under each draw."""
    if not data.available[j, c]:
        fill(out, ABSENT, n)
        return
    steady = 0.0
    for t in range(data.start[j], data.start[j + 1]):
        if not form.varies[data.parameter[t]]:
            steady += work.tastes[data.parameter[t], 0] * data.values[t, c]
    fill(out, scale * steady, n)
    for t in range(data.start[j], data.start[j + 1]):
        if form.varies[data.parameter[t]] and data.values[t, c]:
            add_scaled(scale * data.values[t, c], work.tastes[data.parameter[t]], out, n)


@inline
def _add_plain_derivatives(
    data: People, c: int, work: Scratch, lanes: Lanes, level: int, n: int
) -> None:
    """Add a plain logit's gradient and Hessian for one case, passing over terms that are zero."""
    size, mean, count = data.size[c], work.mixed, len(work.chosen)
    for k in range(count):
        work.chosen[k], work.is_read[k] = 0.0, False
    for j in range(len(data.counts)):
        share = work.probability[j]
        for t in range(data.start[j], data.start[j + 1]):
            k, x = data.parameter[t], data.values[t, c]
            if not x:
                continue
            if not work.is_read[k]:
                fill(mean[k], 0.0, n)
            work.chosen[k], work.is_read[k] = work.chosen[k] + data.counts[j, c] * x, True
            add_scaled(x, share, mean[k], n)
            for u in range(t, data.start[j + 1] if level == HESSIAN else 0):
                if data.values[u, c]:
                    row = lanes.hessian[min(k, data.parameter[u]), max(k, data.parameter[u])]
                    add_scaled(-size * x * data.values[u, c], share, row, n)
    for k in range(count):
        if work.is_read[k]:
            gradient, expected, chosen = lanes.gradient[k], mean[k], work.chosen[k]
            for i in range(n):
                gradient[i] += chosen - size * expected[i]
            for b in range(k, count if level == HESSIAN else 0):
                if work.is_read[b]:
                    add_product(size, expected, mean[b], lanes.hessian[k, b], n)


@inline
def _add_case(
    data: People,
    c: int,
    scale: float,
    form: Form,
    network: Network,
    work: Scratch,
    nests: NestScratch,
    lanes: Lanes,
    level: int,
    n: int,
) -> None:
    """Add one case's log-likelihood under each draw, with its derivatives by the scaled tastes."""
    if len(network.coefficient) > 1:  # there are nests besides the root
        for j in range(len(data.counts)):
            _utility(data, c, j, scale, form, work, nests.worth[j], n)
            fill(nests.choices[j], data.counts[j, c], n)
            for t in range(data.start[j], data.start[j + 1]):
                fill(nests.slope[j, data.parameter[t]], data.values[t, c], n)
        add_nested_choice(network, nests, lanes, level, n)
    else:
        for j in range(len(data.counts)):
            _utility(data, c, j, scale, form, work, work.probability[j], n)
            if data.counts[j, c]:
                add_scaled(data.counts[j, c], work.probability[j], lanes.value, n)
        softmax_columns(work.probability, work.lines[0], work.lines[1], n)
        add_scaled(-data.size[c], work.lines[0], lanes.value, n)
        if level >= GRADIENT:
            _add_plain_derivatives(data, c, work, lanes, level, n)


@inline
def _add_draws(
    form: Form,
    person: int,
    kept: float,
    work: Scratch,
    lanes: Lanes,
    out: Results,
    level: int,
    n: int,
) -> None:
    """Add a batch of draws to a person's running sums, after multiplying those by `kept`.

    Each draw's weight is in `lanes.value`.
    """
    weight, draws, quantities = lanes.value, work.draws, len(lanes.gradient)
    for k in range(out.moments.shape[1]):
        given, sums = work.given[k], out.moments
        sums[0, k, person] = kept * sums[0, k, person] + dot(weight, given, n)
        sums[1, k, person] = kept * sums[1, k, person] + triple_dot(weight, given, given, n)
    for a in range(quantities if level == HESSIAN else 0):
        for b in range(a, quantities):
            row, first, second = lanes.hessian[a, b], lanes.gradient[a], lanes.gradient[b]
            for i in range(n):
                row[i] = weight[i] * (row[i] + first[i] * second[i])
    for p in range(len(form.values) if level >= GRADIENT else 0):
        a, own = form.quantity[p], draws[form.dimension[p]]
        score = triple_dot(weight, lanes.gradient[a], own, n)
        out.scores[p, person] = kept * out.scores[p, person] + score
        for q in range(p, len(form.values) if level == HESSIAN else 0):
            row = lanes.hessian[min(a, form.quantity[q]), max(a, form.quantity[q])]
            part = triple_dot(row, own, draws[form.dimension[q]], n)
            work.hessian[p, q] = kept * work.hessian[p, q] + part


@inline
def _finish(
    person: int, weight: float, total: float, work: Scratch, out: Results, level: int
) -> None:
    """Divide a person's running sums by the total of their draws' weights."""
    for k in range(out.moments.shape[1]):
        out.moments[0, k, person] /= total
        out.moments[1, k, person] /= total
    for p in range(len(out.scores) if level >= GRADIENT else 0):
        out.scores[p, person] /= total
        for q in range(p + 1 if level == HESSIAN else 0):
            product = out.scores[q, person] * out.scores[p, person]
            out.hessian[q, p] += weight * (work.hessian[q, p] / total - product)
            work.hessian[q, p] = 0.0


@kernel
def sweep_draws(
    data: People,
    groups: Array,
    form: Form,
    network: Network,
    simulation: Simulation,
    level: int,
    out: Results,
    work: Scratch,
    nests: NestScratch,
    lanes: Lanes,
    scaled: Lanes,
) -> None:
    """Fill `out` for a model with random tastes, passing over the people who have no weight."""
    points, draws = simulation.points, simulation.points.shape[1]
    for person in range(len(data.weight)):
        if not data.weight[person]:
            continue
        top, total = -np.inf, 0.0  # the greatest log-likelihood so far; the weights relative to it
        for low in range(0, draws, LANES):
            n = min(LANES, draws - low)
            for d in range(len(points)):
                key, shape = simulation.keys[person, d], simulation.shapes[d]
                draw(points[d, low:], key, shape, 1, work.draws[d], work.lines[0], n)
            _tastes(form, work, n)
            for g in range(len(form.scales)):
                own = scaled if g else lanes
                clear(own, level, n)
                for c in range(data.first[person], data.first[person + 1]):
                    if groups[c] == g:
                        _add_case(
                            data, c, form.scales[g], form, network, work, nests, own, level, n
                        )
                if g:
                    if level >= GRADIENT:
                        fill(work.lines[0], 1.0, n)
                        _by_scale(form, g, work, own, level, n)
                    add_lanes(own, lanes, level, n)
            if level >= GRADIENT:
                _by_locations(form, work, lanes, level, n)
            value, before = lanes.value, top
            for i in range(n):
                top = max(top, value[i])
            for i in range(n):
                value[i] = vector_exp(value[i] - top)
            kept = vector_exp(before - top)
            total = kept * total + dot(value, work.draws[len(points)], n)
            _add_draws(form, person, kept, work, lanes, out, level, n)
        out.value[person] = top + math.log(total / draws)
        _finish(person, data.weight[person], total, work, out, level)
