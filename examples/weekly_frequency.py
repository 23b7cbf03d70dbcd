"""Weekly frequencies of three modes as one choice (Sfeir et al., Eq. 30), on simulated commuters.

A commuter shares five days among shared taxi, shuttle and car. Each of the 21 ways to do that is an
alternative, whose utility has a constant for each mode's frequency, and each mode's time and cost
as many times as it is used.
"""

from itertools import product

import numpy as np
import pandas as pd

from glam_spark import LatentClass

MODES, DAYS = ("taxi", "shuttle", "car"), 5
WEEKS = [days for days in product(range(DAYS + 1), repeat=len(MODES)) if sum(days) == DAYS]
TRUE_TASTES = {"time": (-0.4, -1.2), "cost": (-0.25, -0.08)}  # in each class, for every mode


def name(week: tuple[int, ...]) -> str:
    return "-".join(map(str, week))


def utility(week: tuple[int, ...]) -> dict[str, str]:
    terms = {}
    for mode, days in zip(MODES, week, strict=True):
        if days:
            terms |= {f"{of}_{mode}": f"{days} * {of}_{mode}" for of in TRUE_TASTES}
        if days and (mode, days) != ("car", DAYS):  # days sum to five: one more constant is zero
            terms[f"{mode}_{days}"] = "1"
    return terms


STUDY = {
    "data": {"layout": "wide", "id": ["person", "scenario"], "panel": "person", "choice": "week"},
    "utilities": {name(week): utility(week) for week in WEEKS},
    "latent_class": {
        "classes": [1, 2],
        "membership": {"model": "mixture", "continuous": ["age", "grade"], "covariance": "tied"},
        "value_of_time": {m: {"time": f"time_{m}", "cost": f"cost_{m}"} for m in MODES},
        "starts": 8,
    },
}


def simulate(people: int = 1500, scenarios: int = 4) -> pd.DataFrame:
    """Simulate a row for each commuter and scenario, with times in hours."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(product(range(people), range(scenarios)), columns=["person", "scenario"])
    kind = (rng.random(people) < 0.4).astype(int)
    frame["age"] = rng.normal(32 + 12 * kind, 8)[frame["person"]]
    frame["grade"] = rng.normal(6 + 4 * kind, 3)[frame["person"]]
    daily = np.zeros((len(frame), len(MODES)))
    for of, most in (("time", 1.5), ("cost", 8)):
        columns = [f"{of}_{mode}" for mode in MODES]
        frame[columns] = rng.uniform(most / 8, most, daily.shape)
        daily += (
            np.take(TRUE_TASTES[of], kind[frame["person"]])[:, None] * frame[columns].to_numpy()
        )
    weekly = daily @ np.transpose(WEEKS) + rng.gumbel(size=(len(frame), len(WEEKS)))
    return frame.assign(week=[name(WEEKS[best]) for best in weekly.argmax(axis=1)])


if __name__ == "__main__":
    result = LatentClass(STUDY).fit(simulate())
    print(result.fits[["classes", "log_likelihood", "bic", "chosen"]])
    print(result.parameters.query("kind == 'value_of_time'"))
    print("true values of time:", np.divide(TRUE_TASTES["time"], TRUE_TASTES["cost"]))
