"""Fitting the priors that make the counts likeliest: on a sample, and then on all the markets."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from glam_spark.engine.blocks import Blocks, MemoryBlocks
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.rounds import drive
from glam_spark.models.glam.priors import SAMPLE, Start
from glam_spark.models.likelihood.covariance import collinear
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior.counts import Counts, chunks, counts_of, take
from glam_spark.models.posterior.integration import evidence
from glam_spark.models.posterior.likelihood import MOST_CORRELATED, Layout
from glam_spark.models.posterior.priors import Priors
from glam_spark.models.posterior.scoring import Ascent, Position
from glam_spark.models.regression import inverse
from glam_spark.models.shares import term_scales

_FIRST_SPREAD = 0.3  # in utility
_CONVERGED = 1e-3  # the log-likelihood left to gain, which is under 0.05 standard errors away
_ROUGHLY = 0.002  # the gain left for each market, in a fit that only starts the next one


@dataclass(frozen=True)
class PosteriorFit:
    priors: Priors
    log_likelihood: float  # the bound on the marginal one, less that of a perfect fit
    converged: bool
    passes: int
    sample_passes: int
    unidentified: Array  # [parameter]
    independent: Array  # [parameter]: whether it was one too many to be given correlations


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
    """Fit the priors on `count` informative markets, going most of the way on a sample."""
    fraction = max(SAMPLE, 20 * clusters) / count
    sample = _sample(markets, fraction)
    scale, correlated = term_scales(sample), _correlated(sample, box.free)
    layout, scaled = Layout.of(box.free, correlated), Box(box.lower * scale, box.upper * scale)
    held = _in_utility(scale, sample)
    rows = np.array_split(np.arange(len(sample)), min(4, len(sample)))
    on_sample = MemoryBlocks(take(held, some) for some in rows)

    def climb(ascent: Ascent, on: Blocks[Counts], x: Array, tolerance: float) -> Position:
        return drive(on, ascent.climb(x, _limits(layout, scaled, x), tolerance), progress)

    ascent, roughly = Ascent(layout, limit), _ROUGHLY * len(sample)
    if start:
        x = _earlier(start, layout, scale, scaled)
    else:
        x = layout.pack(np.ones(1), scaled.clip(0 * scale)[None], _first_covariance(len(scale)))
        # Far from the right means, every market would seem to call for a wider prior.
        fixed = np.arange(len(x)) >= layout.entries.start
        means_only = ascent.climb(x, _limits(layout, scaled, x).fixing(fixed, x), 20 * roughly)
        x, ascent.secants = drive(on_sample, means_only, progress).x, []
        if clusters > 1:
            x = _split(held, layout, climb(ascent, on_sample, x, roughly).x, scaled, clusters, seed)
            ascent.secants = []
    sample_passes = 0
    if fraction >= 1:
        found = climb(ascent, on_sample, x, _CONVERGED)
    else:
        if not start:
            x = climb(ascent, on_sample, x, 0.1).x
        sample_passes, ascent.passes = ascent.passes, 0
        with markets.map(partial(_in_utility, scale)).cached() as blocks:
            found = climb(ascent, blocks, x, _CONVERGED)
    priors, flat = _priors(found, layout, scale, box, keep_order=start is not None)
    independent = box.free & ~correlated
    return PosteriorFit(
        priors, found.sums.value, ascent.converged, ascent.passes, sample_passes, flat, independent
    )


def _sample(markets: Blocks[Cases], fraction: float) -> Cases:
    """Fetch the markets whose draws are under `fraction` to the driver, in order of draw."""
    drawn = Cases.concatenate(markets.total(lambda cases: cases.part(cases.draw < fraction)))
    return drawn.take(np.argsort(drawn.draw))


def _in_utility(scale: Array, cases: Cases) -> Counts:
    data = counts_of(cases)
    return data._replace(values=data.values / scale[data.parameter])


def _correlated(cases: Cases, free: Array) -> Array:
    """Mark the parameters whose correlations are estimated: the free ones in most utilities."""
    uses = np.bincount(cases.design.parameter.astype(int)) * free
    return free & (np.argsort(np.argsort(-uses, kind="stable")) < MOST_CORRELATED)


def _first_covariance(parameters: int) -> Array:
    return _FIRST_SPREAD**2 * np.eye(parameters)[None]


def _limits(layout: Layout, box: Box, x: Array) -> Box:
    """Bounds on all the entries. The first cluster's log weight is held at zero."""
    lower, upper = np.full((2, len(x) // layout.width, layout.width), [[[-np.inf]], [[np.inf]]])
    lower[:, layout.means], upper[:, layout.means] = box
    lower[0, 0] = upper[0, 0] = 0
    return Box(lower.ravel(), upper.ravel())


def _earlier(start: Start, layout: Layout, scale: Array, box: Box) -> Array:
    """Pack an earlier fit's priors as entries. A parameter with no spread gets `_FIRST_SPREAD`."""
    spreads = np.where(start.spreads > 0, start.spreads * scale, _FIRST_SPREAD)
    covariances = start.correlations * spreads[:, :, None] * spreads[:, None]
    return layout.pack(1.0 + start.markets, box.clip(start.means * scale), covariances)


def _split(data: Counts, layout: Layout, x: Array, box: Box, clusters: int, seed: int) -> Array:
    """Split one prior into clusters to start from, by k-means on the markets' mean tastes."""
    from sklearn.cluster import KMeans  # here, so that executors need not import it
    from sklearn.exceptions import ConvergenceWarning

    one = layout.unpack(x)
    _, (mean,), (covariance,) = one
    parts = (take(data, chunk) for chunk in chunks(len(data.draw), len(mean)))
    departures = np.concatenate([evidence(part, *one)[0].pull for part in parts]) @ covariance
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # empty clusters are reported later
        kmeans = KMeans(clusters, n_init=4, random_state=seed).fit(departures)
    size, centres = 1.0 + np.bincount(kmeans.labels_, minlength=clusters), kmeans.cluster_centers_
    # What lies between the clusters is taken out of the covariance, in a way that keeps it valid.
    between = centres.T * (size / size.sum()) @ centres
    precision = np.linalg.pinv(covariance, hermitian=True)
    within = covariance @ np.linalg.inv(np.eye(len(mean)) + 4 * precision @ between)
    return layout.pack(size, box.clip(mean + centres), np.tile(within, (clusters, 1, 1)))


def _priors(
    found: Position, layout: Layout, scale: Array, box: Box, keep_order: bool
) -> tuple[Priors, Array]:
    """Return the priors in the tastes' own units, and a mask of the unidentified parameters.

    The largest cluster comes first, unless `keep_order`.
    """
    weights, means, covariances = layout.unpack(found.x)
    order = np.arange(len(weights)) if keep_order else np.argsort(-weights, kind="stable")
    among, flat = np.ix_(box.free, box.free), np.zeros(len(scale), bool)
    total = found.sums.explained.sum(axis=0)[among]
    flat[box.free] = np.logical_or(*collinear(total, np.full(len(total), found.sums.markets)))
    errors = np.zeros(covariances.shape)
    for error, explained in zip(errors, found.sums.explained, strict=True):
        error[among] = inverse(explained[among])[0] if box.free.any() else 0
    spreads = np.sqrt(np.einsum("mkk->mk", covariances))
    unit = np.where(box.free, spreads, 1)
    correlations = (covariances + covariances.swapaxes(1, 2)) / (
        2 * unit[:, :, None] * unit[:, None]
    )
    np.einsum("mkk->mk", correlations)[...] = 1
    parts = weights, box.clip(means / scale), spreads / scale, errors / np.outer(scale, scale)
    return Priors(*(part[order] for part in (*parts, correlations))), flat
