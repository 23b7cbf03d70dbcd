"""Fitting the priors of one or many variants, by successive averages or to their fixed point."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from glam_spark.engine.blocks import Blocks, MemoryBlocks
from glam_spark.engine.cases import Array
from glam_spark.engine.rounds import Steps, drive, together
from glam_spark.models.glam import newton
from glam_spark.models.glam.msa import Labelled, average
from glam_spark.models.glam.passes import Observer, Pass, Variant
from glam_spark.models.glam.projection import NEAREST, Observed
from glam_spark.study.glam_sections import Estimate

SAMPLE = 10_000  # about how many markets the driver may hold
_SETTLING_PASSES = 3


@dataclass(frozen=True)
class Start:
    """An earlier fit's priors, to start from. Parameters that it lacked are zero, uncorrelated."""

    means: Array  # [cluster, parameter]
    spreads: Array
    correlations: Array  # [cluster, parameter, parameter]
    markets: Array  # [cluster]


@dataclass(frozen=True)
class Found:
    last: Pass
    converged: bool


@contextmanager
def fitted_priors(
    markets: Blocks[Any],
    count: int,
    variants: Sequence[Variant],
    settings: Estimate,
    seed: int,
    observe: Callable[[str, Pass], None] = lambda stage, done: None,
    gap: float = newton.GAP,
    lean: Callable[[Any], Observed] | None = None,
) -> Iterator[tuple[list[Found], Blocks[Labelled]]]:
    """Fit each variant's priors on `count` markets; yield the fits and the labelled blocks.

    The blocks are cases, unless `lean` says what a pass needs of one.
    """
    lean, each_pass = lean or partial(Observed.of, settings.share_floor), partial(observe, "pass")
    if settings.update == "msa":
        seeing = [replace(variant, view=lean) for variant in variants]
        with (
            markets.cached(),
            averaged_priors(markets, count, seeing, settings, seed, each_pass) as found,
        ):
            yield found
        return
    limit, sampled = settings.max_passes, _sampled(count, variants)
    with markets.map(lean).cached() as observed:
        if all(variant.start is not None for variant in variants):
            lasts = drive(observed, together(_warm(v, limit, each_pass, gap) for v in variants))
        elif sampled < 0.5:
            # Most of the way is the same for a sample, where a pass costs no round of the cluster.
            sample, each_trial = _sample(observed, sampled), partial(observe, "sample pass")
            starts = _from_zero(sample, variants, limit, seed, each_trial, gap)
            steps = (
                newton.converge(v, start.priors, limit, each_pass, start.moments.objective, gap)
                for v, start in zip(variants, starts, strict=True)
            )
            lasts = drive(observed, together(steps))
        else:
            lasts = _from_zero(observed, variants, limit, seed, each_pass, gap)
    labelled = markets.map(partial(_by_nearest, len(variants)))
    yield [Found(last, last.gap <= gap) for last in lasts], labelled


@contextmanager
def averaged_priors(
    blocks: Blocks[Any],
    count: int,
    variants: Sequence[Variant],
    settings: Estimate,
    seed: int,
    observe: Observer,
) -> Iterator[tuple[list[Found], Blocks[Labelled]]]:
    """Fit each variant's priors by Algorithm 1; yield the fits and the labelled blocks.

    The blocks may be of any kind that the variants can view.
    """
    sampled = _sampled(count, variants)
    fits, labelled = average(blocks, variants, settings.max_passes, sampled, seed, observe)
    try:
        yield [Found(fit.last, fit.settled) for fit in fits if fit.last], labelled
    finally:
        labelled.release()


def _warm(variant: Variant, limit: int, observe: Observer, gap: float) -> Steps[Pass]:
    assert variant.start is not None
    return newton.converge(variant, variant.start, limit, observe, gap=gap)


def _sampled(count: int, variants: Sequence[Variant]) -> float:
    return max(SAMPLE, *(20 * variant.clusters for variant in variants)) / count


def _by_nearest(variants: int, block: Any) -> Labelled:
    return block, [NEAREST] * variants


def _from_zero(
    markets: Blocks[Observed],
    variants: Sequence[Variant],
    limit: int,
    seed: int,
    observe: Observer,
    gap: float,
) -> list[Pass]:
    """Fit priors from zero: a few passes of Algorithm 1 to settle clusters, then Newton's steps."""
    several = any(variant.clusters > 1 for variant in variants)
    settling = min(_SETTLING_PASSES if several else 1, limit - 1)
    fits, labelled = average(markets, variants, settling, 1.0, seed, observe)
    labelled.release()
    steps = (
        newton.converge(variant, fit.following, limit - settling, observe, gap=gap)
        for variant, fit in zip(variants, fits, strict=True)
    )
    return drive(markets, together(steps))


def _sample(markets: Blocks[Observed], fraction: float) -> Blocks[Observed]:
    """Fetch the markets whose draws are under `fraction` to the driver, in order of draw."""
    sample = markets.total(lambda block: block.take(np.flatnonzero(block.draw < fraction)))
    return MemoryBlocks(map(sample.take, np.array_split(np.argsort(sample.draw), 4)))
