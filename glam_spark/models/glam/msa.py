"""Algorithm 1: k-means on the tastes, and priors moved by successive averages."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from glam_spark.engine.blocks import Blocks, Sums
from glam_spark.engine.cases import Array
from glam_spark.engine.rounds import ask, drive, together
from glam_spark.errors import InputError, counted
from glam_spark.models.glam.passes import Moments, Observer, Pass, Variant
from glam_spark.models.glam.projection import solve_block

_SETTLED = 0.005  # the paper's stopping rule: mean relative change of the priors
_STARTS = 4  # how many starts k-means has in the first pass

Labelled = tuple[Any, list[Array | int]]  # a block, and each variant's clusters for its markets


@dataclass
class Averaged:
    """The state of Algorithm 1 for one variant: its priors, cluster centres and last pass."""

    priors: Array  # the priors of the last pass
    following: Array  # the priors that another pass would use
    centres: Array | None = None
    last: Pass | None = None
    settled: bool = False


@dataclass(frozen=True)
class _Report(Sums):
    moments: Moments
    sample: list[tuple[Array, ...]]  # draws, clusters, tastes and weights


def average(
    markets: Blocks[Any],
    variants: Sequence[Variant],
    passes: int,
    sampled: float,
    seed: int,
    observe: Observer,
) -> tuple[list[Averaged], Blocks[Labelled]]:
    """Run Algorithm 1 for at most `passes`. k-means sees markets whose draw is below `sampled`.

    Also returns the blocks as labelled in each variant's last pass, for the caller to release.
    """
    # Where this rule stops depends on where it starts, so earlier priors only seed the k-means.
    fits = [
        Averaged(np.zeros(shape), np.zeros(shape), v.start)
        for v in variants
        for shape in [(v.clusters, len(v.constraints.lower))]
    ]
    # All priors start at zero, so the paper's random first labels change nothing.
    labelled: Blocks[Labelled] = markets.map(partial(_unlabelled, len(fits)))
    for i in range(passes):
        if not (running := [n for n, fit in enumerate(fits) if not fit.settled]):
            break
        if i and (several := [n for n in running if variants[n].clusters > 1]):
            moves = {n: (variants[n], fits[n].priors, fits[n].centres) for n in several}
            labelled = labelled.update(partial(_relabel, moves))
        asked = (ask(partial(_report, n, variants[n], fits[n].following, sampled)) for n in running)
        for n, report in zip(running, drive(labelled, together(asked)), strict=True):
            fit, clusters = fits[n], variants[n].clusters
            priors = fit.priors = fit.following
            fit.last = Pass("msa", priors, report.moments)
            observe(fit.last)
            if clusters > 1:
                fit.centres = _cluster_means(report, fit.centres, clusters, seed)
            else:
                fit.centres = report.moments.tastes / report.moments.size
            fit.following = priors + (fit.centres - priors) / (i + 1)
            change = np.abs(fit.following - priors) / (np.abs(priors) + 1e-6)
            fit.settled = bool(change.mean() < _SETTLED)
    return fits, labelled


def _unlabelled(variants: int, block: Any) -> Labelled:
    return block, [0] * variants


def _report(n: int, variant: Variant, priors: Array, sampled: float, block: Labelled) -> _Report:
    markets = variant.view(block[0])
    solution, _ = solve_block(markets, variant.constraints, priors, block[1][n], curvature=False)
    fraction = sampled if len(priors) > 1 else 0.0  # one cluster needs no k-means, so no sample
    picked = (markets.draw < fraction) & ~np.isnan(solution.distance)
    sample = markets.draw, solution.cluster, solution.tastes, markets.weight
    return _Report(
        Moments.of(solution, len(priors)), [tuple(a[picked & (markets.weight > 0)] for a in sample)]
    )


def _relabel(moves: dict[int, tuple[Variant, Array, Any]], block: Labelled) -> Labelled:
    """Assign every market to its nearest centre, which is Step 3 of Algorithm 1.

    The last pass is solved again, since that is cheaper than storing its tastes.
    """
    labels = list(block[1])
    for n, (variant, priors, centres) in moves.items():
        markets = variant.view(block[0])
        solution, _ = solve_block(markets, variant.constraints, priors, labels[n], curvature=False)
        distances = [((solution.tastes - centre) ** 2).sum(axis=1) for centre in centres]
        labels[n] = np.argmin(distances, axis=0).astype(np.int32)
    return block[0], labels


def _cluster_means(report: _Report, previous: Array | None, clusters: int, seed: int) -> Array:
    """Return the clusters' mean tastes by k-means on the sample: Steps 3 and 4 of Algorithm 1.

    Starting from the `previous` centres keeps the labels matched from pass to pass.
    """
    from sklearn.cluster import KMeans  # here, so that executors need not import it
    from sklearn.exceptions import ConvergenceWarning

    draws, old, tastes, weight = map(np.concatenate, zip(*report.sample, strict=True))
    order = np.argsort(draws)
    old, tastes, weight = old[order], tastes[order], weight[order]
    if len(tastes) < clusters:
        raise InputError(
            f"estimate.clusters: only {counted(len(tastes), 'market')} could be solved"
        )
    start = {"n_init": _STARTS} if previous is None else {"init": previous, "n_init": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # empty clusters are reported later
        kmeans = KMeans(clusters, random_state=seed, **start).fit(tastes, sample_weight=weight)

    # Shifting the sample to each old cluster's true mean makes the new means exact both when the
    # sample is everything and when the labels have settled.
    def mean(which: Array) -> Array:
        return np.average(tastes[which], axis=0, weights=weight[which])

    for m in np.unique(old):
        tastes[old == m] += report.moments.tastes[m] / report.moments.size[m] - mean(old == m)
    centres = kmeans.cluster_centers_
    for m in np.unique(kmeans.labels_):
        centres[m] = mean(kmeans.labels_ == m)
    return centres
