"""Compare both methods' forecasts with a known truth, and list the warnings that each gives."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

from benchmarks.common import Figure
from glam_spark import Glam, ask

MARKETS, TOLL = 20_000, 2.0
# By mode: the constant, minutes for each km, and the cost of each km.
MODES = {"car": (0, 1.8, 0.3), "bus": (-1, 3, 0.2), "rail": (-1.5, 2, 0.35), "bike": (-1.5, 4, 0)}
TIME, COST = -2.0, -0.3  # for an hour, and for a dollar


@dataclass(frozen=True)
class Region:
    """The settings of one simulated region."""

    trips: int = 2000  # in a market, on average
    spread: float = 0.3  # of the constants; that of time and cost is a fifth of it, in proportion
    correlation: float = 0.0  # between the constants
    rarity: float = 0.0  # taken off the constant of rail
    per_hour: float = 1  # the data's units of time in an hour


REGIONS = {
    "large, alike markets": Region(),
    "250 trips a market": Region(trips=250),
    "120 trips a market": Region(trips=120),
    "20 trips a market": Region(trips=20),
    "a rare mode": Region(rarity=5),
    "varied constants": Region(spread=1.2),
    "correlated constants": Region(spread=1.2, correlation=0.7),
    "varied constants, minutes": Region(spread=1.2, per_hour=60),
}


def figures() -> Iterator[Figure]:
    for name, region in REGIONS.items():
        frame, lost, value = _simulated(region)
        zeros = (frame[list(MODES)] == 0).mean(axis=None)
        for method in ("projection", "posterior"):
            study = _study(method, region)
            fit = Glam(study).fit(frame)
            answers, fitted = ask(study, fit, frame).summary()["policy"], fit._summary["estimate"]
            toll, time = answers["scenarios"]["toll"], answers["value_of_time"]["time"]
            found = toll["trips_before"]["car"] - toll["trips_after"]["car"]
            worst = max((trips["ratio"] - 1 for trips in fitted["totals"].values()), key=abs)
            detail = (
                f"lost trips {found / lost - 1:+.1%}, value of time "
                f"{time['ratio_of_means'] / value - 1:+.1%}, worst total {worst:+.1%}; "
                f"{zeros:.1%} zeros; warnings: {' '.join(w.kind for w in fitted['warnings'])}"
            )
            error, limit = 100 * abs(found / lost - 1), 5 if method == "posterior" else None
            yield Figure(f"{method}, {name}: % error", error, detail, at_most=limit)


def _simulated(region: Region) -> tuple[pd.DataFrame, float, float]:
    """Return simulated markets, the car trips that the toll removes, and the value of an hour."""
    rng, (constants, pace, rate) = np.random.default_rng(0), np.transpose([*MODES.values()])
    km = rng.gamma(4, 2, (MARKETS, 1))
    hours, cost = (km * each * rng.lognormal(0, 0.3, (MARKETS, 4)) for each in (pace / 60, rate))
    time_taste, cost_taste = (
        mean * rng.normal(1, region.spread / 5, (MARKETS, 1)).clip(0.05) for mean in (TIME, COST)
    )
    alike = np.full((3, 3), region.correlation) + (1 - region.correlation) * np.eye(3)
    utility = constants + time_taste * hours + cost_taste * cost
    utility[:, 1:] += region.spread * rng.multivariate_normal(np.zeros(3), alike, MARKETS)
    utility[:, 2] -= region.rarity
    before, after = (softmax(utility + cost_taste * [toll, 0, 0, 0], axis=1) for toll in (0, TOLL))
    trips = 1 + rng.poisson(region.trips * rng.gamma(4, 0.25, MARKETS))
    columns = {"": rng.multinomial(trips, before), "time_": hours * region.per_hour, "cost_": cost}
    frame = {f"{of}{mode}": v[:, j] for of, v in columns.items() for j, mode in enumerate(MODES)}
    lost = trips @ (before - after)[:, 0]
    return (
        pd.DataFrame(frame).assign(id=range(MARKETS)),
        lost,
        time_taste.mean() / cost_taste.mean(),
    )


def _study(method: str, region: Region) -> dict:
    utilities = {mode: {"time": f"time_{mode}", "cost": f"cost_{mode}"} for mode in MODES}
    for mode in list(MODES)[1:]:
        utilities[mode][f"asc_{mode}"] = "1"
    return {
        "data": {"layout": "wide", "id": "id", "counts": {mode: mode for mode in MODES}},
        "utilities": utilities,
        "estimate": {"method": method},
        "policy": {
            "cost_parameter": "cost",
            "units": {"time_scale": region.per_hour},
            "value_of_time": "time",
            "draws": 0,
            "scenarios": {"toll": {"changes": {"column": "cost_car", "add": TOLL}}},
        },
    }
