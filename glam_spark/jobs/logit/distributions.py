"""How a mixed logit's tastes and values of time vary: over everyone, and for each person."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import ndtr

from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.table import Table
from glam_spark.jobs.choice.fitting import SegmentFit
from glam_spark.jobs.choice.segments import Columns, Segment, by_sample_and_segment
from glam_spark.jobs.estimates import named, number
from glam_spark.jobs.markets import Markets
from glam_spark.jobs.outcome import NUMBERS, by_name
from glam_spark.models.extended_logit.draws import common_draws
from glam_spark.models.extended_logit.model import ExtendedModel
from glam_spark.models.extended_logit.sample import Units
from glam_spark.models.logit.sample import Sampling
from glam_spark.study.choice_sections import Ratio
from glam_spark.study.policy_sections import QUANTILES

_DRAWS = 2**14  # for the quantiles of a ratio
_TEXT = pa.string()
_TASTES = pa.schema(
    [
        *((name, _TEXT) for name in ("segment", "decision_maker", "sample")),
        *((name, NUMBERS) for name in ("means", "deviations")),
    ]
)


def random_tastes(model: ExtendedModel) -> dict[str, dict[str, Any]]:
    """Describe each random taste, or willingness to pay, over the whole population."""
    structure, found = model.structure, {}
    spreads, medians = np.linalg.norm(structure.factor(model.x), axis=1), structure.given(model.x)
    for name, distribution in structure.random.items():
        k = structure.parameters.index(name)
        median, spread = medians[k, 0], spreads[k]
        with np.errstate(all="ignore"):
            mean, deviation, positive = _moments(distribution, median, spread)
        figures = {"mean": mean, "median": median, "standard_deviation": deviation}
        found[name] = {"distribution": distribution} | named(
            [*figures, "positive_share"], np.array([*figures.values(), positive])
        )
    return found


def _moments(distribution: str, median: float, spread: float) -> tuple[float, float, float]:
    """Return the mean, the standard deviation and the share that is above zero."""
    if distribution.endswith("lognormal"):
        mean = median * np.exp(spread**2 / 2)
        return mean, abs(mean) * np.sqrt(np.expm1(spread**2)), float(median > 0)
    reach = np.clip(median / spread, -1, 1)
    if distribution == "uniform":
        return median, spread / np.sqrt(3), (1 + reach) / 2
    if distribution == "triangular":
        return median, spread / np.sqrt(6), 0.5 + reach - reach * abs(reach) / 2
    return median, spread, ndtr(median / spread)


def value_distribution(model: ExtendedModel, ratio: Ratio) -> dict[str, Any]:
    """Describe a value of time over the population: its mean, quantiles and negative share.

    It has no mean if the cost taste can come arbitrarily near zero.
    """
    structure = model.structure
    time, cost = map(structure.parameters.index, (ratio.time, ratio.cost))
    tastes = structure.tastes(model.x, common_draws(structure.shapes, _DRAWS))
    with np.errstate(all="ignore"):
        ratios = tastes[time] / tastes[cost]
        values, mean = ratio.scale * ratios, ratio.scale * _mean_ratio(model, time, cost, ratios)
        quantiles = named([f"{level:g}" for level in QUANTILES], np.quantile(values, QUANTILES))
    return {
        "mean": number(mean),
        "median": quantiles["0.5"],
        "negative_share": float((values < 0).mean()),
        "quantiles": quantiles,
    }


def _mean_ratio(model: ExtendedModel, time: int, cost: int, ratios: Array) -> float:
    """Find the mean of one taste over another, in closed form where draws would miss the tail."""
    structure, x = model.structure, model.x
    factor, is_valued = structure.factor(x), structure.is_valued
    if is_valued[time] and structure.parameters[cost] == structure.cost:
        inverse, tilt = 1.0, np.zeros_like(factor[cost])
    elif is_valued[time] or is_valued[cost] or (factor[cost].any() and not structure.sign[cost]):
        return np.nan if model.may_vanish[cost] else float(ratios.mean())
    else:  # dividing by a lognormal taste shifts the normal draws
        tilt = factor[cost]
        inverse = np.exp(tilt @ tilt / 2) / structure.given(x)[cost, 0]
    location, own = x[time] - factor[time] @ tilt, factor[time]
    if structure.sign[time]:
        return float(inverse * structure.sign[time] * np.exp(location + own @ own / 2))
    return float(inverse * location)


def conditional_tastes(
    markets: Markets, by: Columns, fitted: Mapping[Segment, SegmentFit]
) -> Table:
    """Tabulate the mean and deviation of each person's random tastes, given their own choices.

    There is a row for each decision-maker in each segment and sample.
    """
    models = {segment: (fit.model, fit.sampling) for segment, fit in fitted.items()}
    return markets.engine.from_blocks(markets.packed.cases, partial(_rows, by, models), _TASTES)


def _rows(
    by: Columns, fitted: Mapping[Segment, tuple[Any, Sampling]], block: Cases
) -> Iterator[pa.Table]:
    for sample, segment, cases in by_sample_and_segment(by, block):
        if segment in fitted:
            model, sampling = fitted[segment]
            structure = model.structure
            units = Units.of(structure, sampling, cases)
            found = model.likelihood.conditional_tastes(model.x, units)[:, structure.is_random]
            count = len(units.ids)
            labels = [
                pa.repeat(pa.scalar(segment, _TEXT), count),
                units.ids,
                pa.repeat(sample, count),
            ]
            maps = [by_name(list(structure.random), part.T) for part in found]
            yield pa.table([*labels, *maps], _TASTES.names)
