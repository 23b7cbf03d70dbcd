"""The priors that make the counts likeliest, by Fisher scoring on the Laplace approximation.

A cluster's parameters are its log weight, its means and the logarithms of its variances.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from glam_spark.engine.blocks import Blocks, MemoryBlocks, Sums
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.rounds import Steps, ask, drive
from glam_spark.errors import InputError
from glam_spark.models.glam.priors import SAMPLE, Start
from glam_spark.models.likelihood.covariance import collinear
from glam_spark.models.likelihood.newton import Box, Optimiser, Point, maximise
from glam_spark.models.posterior.kernel import Counts
from glam_spark.models.posterior.markets import Priors, counts_of, laplace, take
from glam_spark.models.regression import inverse
from glam_spark.models.shares import softmax

_SPREADS = 1e-3, 0.3, 10.0  # the least, the first and the most, in utility
_PULL = 0.25  # times each log variance is added to the likelihood, to keep spreads off zero
_LEFT, _MOST_LEFT = 0.02, 0.25  # Newton's decrement at convergence: per sample's worth, and in all
# Ten steps that gain less than this for each market are within the approximation's own error.
# Beyond, the climb only inflates the spreads of alternatives that a cluster hardly chooses.
_CRAWL = 0.01


@dataclass(frozen=True)
class _Scores(Sums):
    value: float
    size: Array  # [cluster]
    gradient: Array  # [cluster, entry]
    known: Array  # [cluster, entry, entry]: the information were the clusters known
    missing: Array  # [cluster × entry]²


@dataclass(frozen=True)
class PosteriorFit:
    priors: Priors
    optimiser: Optimiser
    sample_passes: int
    unidentified: Array  # [parameter]


def fit_posterior(
    markets: Blocks[Cases],
    count: int,
    box: Box,
    clusters: int,
    limit: int,
    seed: int,
    progress: Callable[[int], None],
    start: Start | None = None,
) -> PosteriorFit:
    """Most of the way is found on a sample that the driver holds."""
    with markets.map(counts_of).cached() as blocks:
        fraction = min(max(SAMPLE, 20 * clusters) / count, 1)
        parts = blocks.total(lambda data: [take(data, data.draw < fraction)])
        joined = {
            n: np.concatenate([getattr(p, n) for p in parts]) for n in ("values", "counts", "draw")
        }
        whole = parts[0]._replace(**joined)
        whole = take(whole, np.argsort(whole.draw))
        rows = np.array_split(np.arange(len(whole.draw)), min(4, len(whole.draw)))
        sample, scale = (
            MemoryBlocks(take(whole, some) for some in rows),
            _scale(whole, len(box.lower)),
        )

        def fit(on: Blocks[Counts], entries: Array, last: bool) -> Optimiser:
            left = min(_LEFT / fraction, _MOST_LEFT) if last else 1.0
            # A sample's optimum is about this many standard errors from that of all the markets.
            radius = np.sqrt(len(whole.draw) if on is sample else entries.size / fraction)
            return drive(on, _maximise(entries, box, scale, limit, left, radius), progress)

        if start:
            spreads = np.where(start.spreads > 0, start.spreads, _SPREADS[1] / scale)
            weights = np.log((1 + start.markets) / (1 + start.markets[0]))
            optimiser = fit(
                blocks, np.column_stack([weights, start.means, 2 * np.log(spreads)]), True
            )
            return _finish(optimiser, box, np.arange(clusters), 0)
        first = np.r_[0, box.clip(0 * scale), 2 * np.log(_SPREADS[1] / scale)][None]
        optimiser = fit(sample, first, clusters == fraction == 1)
        if clusters > 1:
            optimiser = fit(
                sample, _split(whole, optimiser.point.x, box, scale, clusters, seed), fraction == 1
            )
        sample_passes = 0
        if fraction < 1:
            sample_passes, optimiser = (
                optimiser.passes,
                fit(blocks, optimiser.point.x.reshape(clusters, -1), True),
            )
    largest_first = np.argsort(-optimiser.point.x.reshape(clusters, -1)[:, 0], kind="stable")
    return _finish(optimiser, box, largest_first, sample_passes)


def _scale(data: Counts, parameters: int) -> Array:
    """How much each parameter's terms differ within a market; one if they never do."""
    offered = ~np.isnan(data.counts)
    owner = np.repeat(np.arange(offered.shape[1]), np.diff(data.start).astype(int))
    share, placing = (
        (offered / offered.sum(axis=1, keepdims=True))[:, owner],
        np.eye(parameters)[data.parameter],
    )
    squares = (share * data.values**2) @ placing
    variance = (squares - ((share * data.values) @ placing) ** 2).mean(axis=0)
    return np.sqrt(np.where(variance > 1e-12 * squares.mean(axis=0), variance, 1))


def _unpack(entries: Array, free: Array) -> tuple[Array, Array, Array]:
    means, log_variances = np.split(entries[:, 1:], 2, axis=1)
    return softmax(entries[:, 0]), means, np.exp(log_variances / 2) * free


def _scores(entries: Array, free: Array, data: Counts) -> _Scores:
    (weights, means, spreads), (clusters, width) = _unpack(entries, free), entries.shape
    found = [laplace(data, mean, spread) for mean, spread in zip(means, spreads, strict=True)]
    joint = np.array([each.evidence for each in found]) + np.log(weights)[:, None]
    # A market that does not settle makes the optimiser step back.
    with np.errstate(invalid="ignore"):
        chance, value = softmax(joint), np.logaddexp.reduce(joint).sum()
    known, scores = np.zeros((clusters, width, width)), np.empty((clusters, len(chance[0]), width))
    mean, variance = slice(1, 1 + len(free)), slice(1 + len(free), None)
    for m, (_, z, covariance, skew) in enumerate(found):
        per_spread = free / np.where(free, spreads[m], 1)
        scores[m, :, 0], scores[m, :, mean] = 1, (z + skew) * per_spread
        scores[m, :, variance] = (z * z + np.einsum("tkk->tk", covariance) - 1) / 2 + z * skew
        np.einsum("tkk->tk", covariance)[...] -= 1  # now minus the share that the counts explain
        known[m, mean, mean] = -np.einsum("t,tkl->kl", chance[m], covariance) * np.outer(
            per_spread, per_spread
        )
        known[m, variance, variance] = (
            np.einsum("t,tkl,tkl->kl", chance[m], covariance, covariance) / 2
        )
    # Only markets whose cluster is in doubt lose information by it.
    doubtful = chance.max(axis=0) < 1 - 1e-6
    some, weight = scores[:, doubtful], chance[:, doubtful, None]
    total = np.hstack(list(some * weight))
    missing = -total.T @ total
    for m in range(clusters):
        missing[m * width : (m + 1) * width, m * width : (m + 1) * width] += (
            some[m] * weight[m]
        ).T @ some[m]
    return _Scores(
        float(value), chance.sum(axis=1), np.einsum("mt,mte->me", chance, scores), known, missing
    )


def _maximise(
    start: Array, box: Box, scale: Array, limit: int, left: float, radius: float
) -> Steps[Optimiser]:
    (clusters, width), free = start.shape, box.free
    least, _, most = (2 * np.log(spread / scale) for spread in _SPREADS)
    bounds = [
        np.tile(np.r_[a, b, c], (clusters, 1))
        for a, b, c in ((-30, box.lower, least), (30, box.upper, np.where(free, most, least)))
    ]
    bounds[0][0, 0] = bounds[1][0, 0] = start[0, 0]
    limits, pull = (
        Box(*(side.ravel() for side in bounds)),
        np.tile(np.r_[0, 0 * free, _PULL * free], clusters),
    )

    def objective(x: Array) -> Steps[Point]:
        entries = x.reshape(clusters, width)
        sums = yield from ask(partial(_scores, entries, free))
        weights, markets = softmax(entries[:, 0]), sums.size.sum()
        gradient, known = sums.gradient.copy(), np.zeros((clusters, width) * 2)
        gradient[:, 0] -= markets * weights
        known[np.arange(clusters), :, np.arange(clusters)] = sums.known
        known[:, 0, :, 0] = markets * (np.diag(weights) - np.outer(weights, weights))
        known = known.reshape(len(x), -1) + np.diag(2 * pull)
        floor = np.tile(
            np.r_[1, 1e-4 * markets * scale**2, np.full(len(free), 1 + 1e-3 * markets)], clusters
        )
        value = sums.value + pull @ (x + 2 * np.tile(np.log(np.r_[1, scale, scale]), clusters))
        return Point(
            x, value, gradient.ravel() + pull, known - sums.missing, known + np.diag(floor), sums
        )

    point = yield from objective(limits.clip(start.ravel()))
    if not np.isfinite(point.value):
        raise InputError(
            "estimate: some market's posterior has no mode; rescale the largest attributes"
        )
    optimiser = Optimiser(point, limit, gain=left / (1 + abs(point.value)))
    optimiser.crawl = _CRAWL * point.sums.size.sum()
    yield from maximise(objective, optimiser, limits, radius)
    return optimiser


def _split(data: Counts, x: Array, box: Box, scale: Array, clusters: int, seed: int) -> Array:
    """Clusters to start from: k-means on the modes under one prior, in units of utility."""
    from sklearn.cluster import KMeans  # here, so that executors need not import it
    from sklearn.exceptions import ConvergenceWarning

    _, (mean,), (spread,) = _unpack(x[None], box.free)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # empty clusters are reported later
        kmeans = KMeans(clusters, n_init=4, random_state=seed).fit(
            laplace(data, mean, spread).mode * spread * scale
        )
    size = 1 + np.bincount(kmeans.labels_, minlength=clusters)
    variances = np.tile(x[1 + len(mean) :] - 1, (clusters, 1))
    return np.column_stack(
        [np.log(size / size[0]), mean + kmeans.cluster_centers_ / scale, variances]
    )


def _finish(optimiser: Optimiser, box: Box, order: Array, sample_passes: int) -> PosteriorFit:
    weights, means, spreads = _unpack(optimiser.point.x.reshape(len(order), -1), box.free)
    among = slice(1, 1 + len(box.free))
    informations = optimiser.point.sums.known[order][:, among, among]
    flat = np.zeros(len(box.free), bool)
    total = informations.sum(axis=0)[box.free][:, box.free]
    flat[box.free] = np.logical_or(
        *collinear(total, optimiser.point.sums.size.sum() / spreads.min(axis=0)[box.free] ** 2)
    )
    covariances = np.array([inverse(information)[0] for information in informations])
    return PosteriorFit(
        Priors(weights[order], means[order], spreads[order], covariances),
        optimiser,
        sample_passes,
        flat,
    )
