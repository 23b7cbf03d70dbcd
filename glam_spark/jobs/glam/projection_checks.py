"""Signs that the projection's tastes, and so its forecasts, should not be trusted.

The thresholds come from `make bench ONLY=forecasts`, which measures the forecast errors that go
with each sign.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glam_spark.engine.blocks import Blocks, MemoryBlocks, Sums
from glam_spark.engine.cases import Array, Cases, Design
from glam_spark.engine.rounds import drive
from glam_spark.engine.tallies import Examples
from glam_spark.errors import counted
from glam_spark.models.glam import newton
from glam_spark.models.glam.estimator import Fit, Tastes
from glam_spark.models.glam.passes import Variant, unobserved
from glam_spark.models.glam.projection import Constraints, Observed, prepared
from glam_spark.models.shares import shortfalls, term_scales
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

_MANY_ZEROS, _MANY_FLATTENED = 0.02, 0.02  # fractions of the available alternatives
_FEW_TRIPS = 10  # a share that rests on fewer trips is small
_MANY_SMALL = 0.2  # a fraction of the available alternatives
_NOTHING = 1e-12  # a smaller share is as good as zero
_OUT_OF_REACH = 10.0  # how far an alternative's utility must lie below what the floor asks for
_SAMPLE, _PASSES, _GAP = 1_500, 30, 1e-3  # for fitting again in other units
_SWAYED = {"mean": 0.1, "spread": 0.25}  # changes that count, as fractions of the mean taste
_FELT = 0.03  # the least such change that counts, in utility
_POSTERIOR = "use estimate.method: posterior"


@dataclass(frozen=True)
class _Signs(Sums):
    offers: int
    zeros: int
    flattened: int  # shares that are not zero, and that the floor raises beyond the tolerance
    least_shares: list[float]
    small: int  # shares with few trips behind them
    unserved: Examples  # markets with a zero that the floor lifts from far out of reach
    sample: list[Cases]


def projection_warnings(fit: Fit, study: Study, constraints: Constraints) -> list[JobWarning]:
    """Warn of each known cause of bias in the projection that these markets show."""
    fraction, priors = _SAMPLE / fit.totals.moments.size.sum(), fit.last.priors
    signs = fit.markets.total(partial(_signs, constraints, priors, fraction))
    found, floor = [], constraints.share_floor
    if signs.zeros > _MANY_ZEROS * signs.offers:
        text = (
            f"{signs.zeros / signs.offers:.0%} of the shares are zero, and were raised to the "
            f"floor of {floor:g}, which biases tastes and forecasts; {_POSTERIOR}, which needs no "
            "floor"
        )
        found.append(JobWarning("many_zeros", text))
    if signs.flattened > _MANY_FLATTENED * signs.offers:
        lower = 10 ** np.floor(np.log10(min(signs.least_shares)))
        text = (
            f"{signs.flattened / signs.offers:.0%} of the shares are real but well under the floor "
            f"of {floor:g}, which flattens them; set estimate.share_floor: {lower:.1e}"
        )
        found.append(JobWarning("flattened_shares", text))
    if signs.unserved.count:
        text = (
            f"in {counted(signs.unserved.count, 'market')}, such as {signs.unserved}, the floor "
            "gives a share to an alternative that its attributes rule out, which distorts the "
            "tastes; if a value such as 9999 means no service, say so in data.available"
        )
        found.append(JobWarning("floor_against_attributes", text))
    if signs.small > _MANY_SMALL * signs.offers and study.data.sized:
        text = (
            f"markets are small: {signs.small / signs.offers:.0%} of the shares rest on under "
            f"{_FEW_TRIPS} trips, and the projection takes their noise for tastes; {_POSTERIOR}, "
            "or make larger markets"
        )
        found.append(JobWarning("few_trips", text))
    if study.estimate and study.estimate.update == "converged":
        found += _units_warning(Cases.concatenate(signs.sample), constraints, priors)
    return found


def _signs(constraints: Constraints, priors: Array, fraction: float, block: Tastes) -> _Signs:
    cases, floor = block.cases, constraints.share_floor
    shares = np.where(cases.shares < _NOTHING, 0, cases.shares)
    out_of_reach = shortfalls(cases, priors[block.cluster]) > _OUT_OF_REACH - np.log(floor)
    return _Signs(
        int(cases.available.sum()),
        int((shares == 0).sum()),
        int(((shares > 0) & (shares < floor * np.exp(-constraints.tolerance))).sum()),
        [float(shares[shares > 0].min())],
        int((cases.available & (cases.counts < _FEW_TRIPS)).sum()),
        Examples.of(cases.labels["market"], ((shares == 0) & out_of_reach).any(axis=1)),
        cases.part(cases.draw < fraction),
    )


def _units_warning(sample: Cases, constraints: Constraints, priors: Array) -> list[JobWarning]:
    """Warn if a sample's tastes move when it is refitted with each term in units of its spread."""
    sample, design = sample.take(np.argsort(sample.draw)), sample.design
    observed, scale = prepared(constraints, sample), term_scales(sample)
    given, even = (
        _statistics(observed, design, constraints, priors, unit)
        for unit in (np.ones_like(scale), scale)
    )
    changes = []
    for name, limit in _SWAYED.items():
        moved = np.abs(given[name] - even[name]) * scale * _varies(sample)
        swayed = np.flatnonzero(moved > np.maximum(limit * np.abs(even["mean"]) * scale, _FELT))
        changes += [
            f"{design.parameters[k]}'s {name} from {given[name][k]:.3g} to {even[name][k]:.3g}"
            for k in swayed[np.argsort(-moved[swayed])][:2]
        ]
    if not changes:
        return []
    text = (
        "the attributes' units decide the tastes: on a sample, units that give every term the same "
        f"spread move {', '.join(changes)}; {_POSTERIOR}, which units do not sway"
    )
    return [JobWarning("units_matter", text)]


def _statistics(
    markets: Observed, design: Design, constraints: Constraints, priors: Array, unit: Array
) -> dict[str, Array]:
    """Refit with the terms divided by `unit`; return the tastes' mean and spread, scaled back."""
    scaled = replace(constraints, lower=constraints.lower * unit, upper=constraints.upper * unit)
    values, widened = markets.values / unit[design.parameter], markets.widened
    if widened.size:
        widened = widened * np.r_[1, unit]
    blocks: Blocks[Observed] = MemoryBlocks([replace(markets, values=values, widened=widened)])
    steps = newton.converge(
        Variant(scaled, len(priors)), priors * unit, _PASSES, unobserved, gap=_GAP
    )
    moments = drive(blocks, steps).moments
    return {"mean": moments.mean / unit, "spread": moments.spread / unit}


def _varies(cases: Cases) -> Array:
    """Mark the parameters with a term that varies between markets; only those move a forecast."""
    design = cases.design
    values = np.where(cases.available[:, design.alternative], cases.values, np.nan)
    differs = np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0)
    return np.bincount(design.parameter.astype(int), differs) > 0
