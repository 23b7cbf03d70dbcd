"""The Monte Carlo study of de Grange et al. (Section 4), as the paper describes it.

Car time rises with the flow of cars. The paper reports that the plain logit halves the time taste,
and that its logit with network externalities (MNLE) corrects this. Run this to see that neither
happens, and why the slope cannot be estimated.
"""

import numpy as np
import pandas as pd

from glam_spark import Logit

SIMULATIONS, TIME, CONSTANT, SLOPE = 130, -0.25, -0.15, 1 / 15
SLOPES = [0, SLOPE, 0.5, 1, 2]
STUDY = {
    "data": {"layout": "wide", "id": "person", "choice": "mode"},
    "utilities": {"car": {"constant": 1, "time": "car"}, "bus": {"time": "bus"}},
    "logit": {
        "externality": {
            "slopes": {"car": {"time": SLOPE}},
            "sensitivity": [s / SLOPE for s in SLOPES],
        }
    },
}


def travellers(seed: int) -> pd.DataFrame:
    """Simulate one sample by Eqs. 12-14: 150 to 800 travellers as the flow goes from 100 to 500."""
    rng = np.random.default_rng(seed)
    flow = rng.uniform(100, 500)
    count, usual = round(np.interp(flow, [100, 500], [150, 800])), 3 + SLOPE * flow
    car, bus = usual + rng.uniform(0, usual / 2, count), rng.uniform(8, 60, count)
    drives = CONSTANT + TIME * (car - bus) + rng.logistic(size=count) > 0
    return pd.DataFrame(
        {"person": range(count), "car": car, "bus": bus, "mode": np.where(drives, "car", "bus")}
    )


def study(simulations: int = SIMULATIONS) -> pd.DataFrame:
    """Average the estimates over simulations, for each assumed slope; zero is the plain logit."""
    rows = pd.concat(Logit(STUDY).fit(travellers(seed)).sensitivity for seed in range(simulations))
    by_slope = rows.groupby((rows["multiple"] * SLOPE).round(3).rename("slope"))
    return by_slope[["taste_time", "taste_constant", "log_likelihood", "converged"]].mean()


if __name__ == "__main__":
    print(f"true tastes: time {TIME}, constant {CONSTANT}; true slope {SLOPE:.3f}")
    print(study().round(3))
