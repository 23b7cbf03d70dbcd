"""Algorithm 1: k-means on the tastes, and priors moved by successive averages."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from glam_spark.engine.blocks import Blocks, Sums
from glam_spark.engine.cases import Array, Cases
from glam_spark.errors import InputError, counted
from glam_spark.models.glam.passes import Moments, Observer, Pass
from glam_spark.models.glam.projection import Constraints, solve_block

_SETTLED = 0.005  # the paper's stopping rule: mean relative change of the priors
_STARTS = 4  # of k-means, in the first pass

Labelled = tuple[Cases, Array | int]  # markets and the cluster of each


@dataclass(frozen=True)
class Averaged:
    markets: Blocks[Labelled]  # as labelled in the last pass
    priors: Array  # those of the last pass
    following: Array  # those that another pass would use
    settled: bool
    release: Callable[[], None]


@dataclass(frozen=True)
class _Report(Sums):
    moments: Moments
    sample: list[tuple[Array, Array, Array]]  # draws, clusters and tastes


def average(
    markets: Blocks[Cases],
    constraints: Constraints,
    clusters: int,
    passes: int,
    sampled: float,
    seed: int,
    observe: Observer,
) -> Averaged:
    """Run Algorithm 1 for at most `passes`. k-means sees markets whose draw is below `sampled`."""
    following = np.zeros((clusters, len(constraints.lower)))
    # All priors start at zero, so the paper's random first labels change nothing.
    labelled: Blocks[Labelled] = markets.map(lambda cases: (cases, 0))
    unlabelled, centres, priors, settled = labelled, None, following, False
    for i in range(passes):
        if centres is not None and clusters > 1:
            labelled = labelled.update(partial(_relabel, constraints, priors, centres))
        priors = following
        report = labelled.total(
            partial(_report, constraints, priors, sampled if clusters > 1 else 0)
        )
        observe(Pass("msa", priors, report.moments))
        if clusters > 1:
            centres = _cluster_means(report, centres, clusters, seed)
        else:
            centres = report.moments.tastes / report.moments.size
        following = priors + (centres - priors) / (i + 1)
        settled = bool(np.mean(np.abs(following - priors) / (np.abs(priors) + 1e-6)) < _SETTLED)
        if settled:
            break
    return Averaged(
        labelled,
        priors,
        following,
        settled,
        labelled.release if labelled is not unlabelled else lambda: None,
    )


def _report(constraints: Constraints, priors: Array, sampled: float, block: Labelled) -> _Report:
    cases, cluster = block
    solution, _ = solve_block(cases, constraints, priors, cluster, curvature=False)
    picked = (cases.draw < sampled) & ~np.isnan(solution.distance)
    sample = cases.draw[picked], solution.cluster[picked], solution.tastes[picked]
    return _Report(Moments.of(solution, len(priors)), [sample])


def _relabel(constraints: Constraints, priors: Array, centres: Array, block: Labelled) -> Labelled:
    """Step 3 for every market. Solving the last pass again is cheaper than storing its tastes."""
    cases, cluster = block
    tastes = solve_block(cases, constraints, priors, cluster, curvature=False)[0].tastes
    distances = [((tastes - centre) ** 2).sum(axis=1) for centre in centres]
    return cases, np.argmin(distances, axis=0)


def _cluster_means(report: _Report, previous: Array | None, clusters: int, seed: int) -> Array:
    """Steps 3 and 4: k-means on the sample. Starting from the last centres matches labels."""
    from sklearn.cluster import KMeans  # here, so that executors need not import it
    from sklearn.exceptions import ConvergenceWarning

    draws, old, tastes = map(np.concatenate, zip(*report.sample, strict=True))
    order = np.argsort(draws)
    old, tastes = old[order], tastes[order]
    if len(tastes) < clusters:
        raise InputError(
            f"estimate.clusters: only {counted(len(tastes), 'market')} could be solved"
        )
    start = {"n_init": _STARTS} if previous is None else {"init": previous, "n_init": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # empty clusters are reported later
        kmeans = KMeans(clusters, random_state=seed, **start).fit(tastes)
    # Shifting the sample to each old cluster's true mean makes the new means exact both when the
    # sample is everything and when the labels have settled.
    for m in np.unique(old):
        tastes[old == m] += report.moments.tastes[m] / report.moments.size[m] - tastes[
            old == m
        ].mean(axis=0)
    centres = kmeans.cluster_centers_
    for m in np.unique(kmeans.labels_):
        centres[m] = tastes[kmeans.labels_ == m].mean(axis=0)
    return centres
