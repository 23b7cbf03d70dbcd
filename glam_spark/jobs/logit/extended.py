"""Fitting a nested, scaled or mixed logit, starting from the plain logit's estimates."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from glam_spark.engine.blocks import Blocks, cores
from glam_spark.engine.cases import Array, Cases
from glam_spark.errors import InputError, listed
from glam_spark.jobs import estimates
from glam_spark.jobs.choice.fitting import Row, Task
from glam_spark.jobs.choice.people import require_personal
from glam_spark.jobs.logit.description import Description
from glam_spark.jobs.logit.doubts import doubts_of
from glam_spark.jobs.logit.estimated import (
    Estimated,
    against_restriction,
    clusters_of,
    restriction_tests,
    sampling_of,
    settings_of,
)
from glam_spark.jobs.markets import Markets, bounds_of, limits_of
from glam_spark.models.extended_logit.bounds import fixing, plain_box, whole_box
from glam_spark.models.extended_logit.estimator import DRAWS, ExtendedFit, fit_extended
from glam_spark.models.extended_logit.model import ExtendedModel
from glam_spark.models.extended_logit.sample import Block, pack, pieces
from glam_spark.models.extended_logit.structure import Structure
from glam_spark.models.likelihood.hypotheses import NOT_REGULAR, HypothesisTest, likelihood_ratio
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.logit.conditioning import Conditioning
from glam_spark.models.logit.estimator import LogitFit
from glam_spark.study.choice_sections import Restriction

_STARTS = 3  # the default for models whose likelihood is known to have several maxima
_LEAST_PIECE = 2**17  # the least work, in cases times draws, that is worth a core of its own


def checked_task(task: Task, markets: Markets) -> Task:
    """Check nests and random tastes against the data; give the task the plain logit's bounds."""
    settings = settings_of(task)
    structure = Structure.of(settings, task.design)
    if settings.random and task.study.data.panel:
        require_personal("logit", markets, settings)
    nests, box = structure.nests, _box(task, structure)
    if nests.names and nests.first[-1] - nests.first[-2] == 1 and task.box.free.all():
        outermost = nests.nodes[nests.member[-1]]
        if box.free[structure.positions[settings.coefficients[outermost]]]:
            raise InputError(
                f"logit.nests.{outermost}: it holds every alternative, so its coefficient only "
                "rescales the tastes; remove it"
            )
    bounds = Box(*bounds_of(task.study, task.design))
    return replace(task, box=plain_box(structure, bounds, settings.held))


def extended_estimates(
    task: Task, plain: LogitFit, sample: Blocks[Cases], conditioning: Conditioning
) -> Estimated:
    """Fit on the conditioned `sample`, and find the errors and tests."""
    with _fitted(task, plain, sample, conditioning) as (fit, blocks):
        tests = _against_plain(fit)
        tests += restriction_tests(task, partial(_restricted, task, fit, blocks))
    likelihood, x = fit.likelihood, fit.optimiser.point.x
    parts = _in_pieces(task, plain, sample)
    outer = parts.total(partial(likelihood.outer_products, sampling_of(task), x))
    noise = outer.pop("noise", None)
    if clusters_of(task, plain) < 2:
        del outer["clustered"]
    found = conditioning.restored(fit.estimates(outer))
    model = ExtendedModel.of(likelihood, found.values, found.sound(len(task.design.parameters)))
    description = Description(settings_of(task), fit, model, found)
    rows = task.marked(description.rows())
    summary = description.summary(rows, noise)
    warnings = doubts_of(settings_of(task), fit, rows, summary)
    return Estimated(model, fit.goodness, fit.optimiser, rows, tests, summary, warnings)


def fit_only(
    task: Task, plain: LogitFit, sample: Blocks[Cases], conditioning: Conditioning
) -> ExtendedFit:
    """Fit on the conditioned `sample`, without errors or tests."""
    with _fitted(task, plain, sample, conditioning) as (fit, _):
        return fit


@contextmanager
def _fitted(
    task: Task, plain: LogitFit, sample: Blocks[Cases], conditioning: Conditioning
) -> Iterator[tuple[ExtendedFit, Blocks[Block]]]:
    """Fit the model; yield the fit and its packed blocks, which stay cached within the `with`."""
    settings = settings_of(task)
    structure = Structure.of(settings, task.design)
    _require_separate(structure, task, plain, conditioning)
    box = _box(task, structure)
    if structure.scales:
        box = _with_identified_scales(task, structure, box, sample)
    starts = settings.starts or (_STARTS if settings.random or structure.nests.crossings else 1)
    steps = fit_extended(
        structure, box, plain, settings.draws, starts, task.study.seed, settings.max_passes
    )
    packing = partial(pack, structure, sampling_of(task))
    with _in_pieces(task, plain, sample).map(packing).cached() as blocks:
        yield task.drive(blocks, steps), blocks


def _in_pieces(task: Task, plain: LogitFit, sample: Blocks[Cases]) -> Blocks[Cases]:
    """Cut the blocks so that every core has work, since draws make even a small block slow."""
    settings = settings_of(task)
    work = plain.baseline.cases * (settings.draws or DRAWS) if settings.random else 0
    count = min(sample.width, cores(), work // _LEAST_PIECE)
    return sample.flat_map(partial(pieces, count)) if count > 1 else sample


def _box(task: Task, structure: Structure) -> Box:
    settings, study = settings_of(task), task.study
    names = [name for name in settings.own_parameters if name in study.bounds]
    named = dict(zip(names, zip(*limits_of(study.bounds, names), strict=True), strict=True))
    lone = [
        name
        for name in structure.nests.coefficients
        if all(
            len(settings.nests[nest].alternatives) == 1
            for nest, coefficient in settings.coefficients.items()
            if coefficient == name
        )
    ]
    fixed = dict.fromkeys(lone, 1.0) | settings.held | dict.fromkeys(task.dropped, 0.0)
    return whole_box(structure, Box(*bounds_of(study, task.design)), named, fixed)


def _require_separate(
    structure: Structure, task: Task, plain: LogitFit, conditioning: Conditioning
) -> None:
    """Refuse random tastes whose terms have no effect, or cannot be told from other terms."""
    names, is_random = structure.parameters, structure.is_random
    if (idle := plain.baseline.unidentified(is_random)[0]).any():
        raise InputError(
            f"logit.random: the term of {listed(names, idle)} never differs between a case's "
            "available alternatives, so its spread has no effect; give it to only some of them"
        )
    is_special = is_random | structure.is_valued | (np.array(names) == structure.cost)
    is_mixed = conditioning.basis != np.eye(len(names))
    is_tied = is_mixed.any(axis=0) | is_mixed.any(axis=1)
    if (tied := (is_special & is_tied) | (is_random & np.isin(names, task.dropped))).any():
        raise InputError(
            f"logit: {listed(names, tied)} cannot be random or in willingness to pay while other "
            "terms all but repeat it; subtract a typical value, as in year - 2020, or drop one"
        )


def _group_sizes(structure: Structure, cases: Cases) -> Array:
    return np.bincount(structure.groups(cases), minlength=len(structure.scales) + 1)


def _with_identified_scales(
    task: Task, structure: Structure, box: Box, sample: Blocks[Cases]
) -> Box:
    """Refuse scales that the cases cannot identify; in a segment, hold such a scale at one."""
    unscaled, *sizes = sample.total(partial(_group_sizes, structure))
    free = {
        n: size
        for n, size in zip(structure.scales, sizes, strict=True)
        if box.free[structure.positions[n]]
    }
    problems = {
        name: f"no case that is estimated on meets '{structure.scales[name]}'; correct the "
        "condition, or remove the scale"
        for name, size in free.items()
        if not size
    }
    is_anchored = (~task.box.free & (task.box.lower != 0)).any()
    if not unscaled and sum(free.values()) == sum(sizes) and not is_anchored:
        problems[next(name for name in free if free[name])] = (
            "every case has an estimated scale, which then only rescales the tastes; leave one "
            "group out of `scales`, or fix its scale"
        )
    if problems and not settings_of(task).by:
        name, problem = next(iter(problems.items()))
        raise InputError(f"logit.scales.{name} is not identified: {problem}")
    return fixing(structure, box, dict.fromkeys(problems, 1.0))


def _against_plain(fit: ExtendedFit) -> list[Row]:
    """Test against the plain logit, if that is a special case with fewer parameters."""
    structure, box, plain = fit.likelihood.structure, fit.box, fit.plain
    layout, x = structure.layout, fit.optimiser.point.x.copy()
    x[layout.nests][: len(structure.nests.coefficients)] = x[layout.scales] = 1
    x[layout.loadings] = 0
    is_special = (
        (box.clip(x) == x).all()
        and (structure.sign * plain.tastes >= 0).all()
        and (box.free[layout.locations] == plain.box.free).all()
    )
    if not is_special or box.free.sum() == plain.box.free.sum():
        return []
    test = likelihood_ratio(plain.goodness, fit.goodness)
    if structure.random or structure.nest_members:
        test = replace(test, note=test.note or NOT_REGULAR)
    return [estimates.test_row("logit", "plain logit", test)]


def _restricted(
    task: Task, fit: ExtendedFit, blocks: Blocks[Block], given: Restriction
) -> list[HypothesisTest]:
    box = fixing(fit.likelihood.structure, fit.box, given.fixed)
    other = task.drive(blocks, fit.within(box))
    ratio, horowitz = against_restriction(fit.goodness, other.goodness, other.optimiser.converged)
    kinds = settings_of(task).own_parameters
    if {(kinds.get(n), value) for n, value in given.fixed.items()} & {("nest", 1), ("spread", 0)}:
        ratio = replace(ratio, note=ratio.note or NOT_REGULAR)
    return [ratio, horowitz]
