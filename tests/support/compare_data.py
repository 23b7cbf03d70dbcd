"""Markets for the tests of `compare`, and its models written out without the package."""

import json

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from glam_spark import compare

MODES = ["car", "taxi", "bus", "rail", "walk"]
TASTES = {"time": -1.0, "cost": -0.6, "asc_taxi": -0.4, "asc_bus": 0.3, "asc_rail": 0.2}
GROUPS = {
    "road": [["car", "taxi"], ["bus", "rail"]],
    "hired": [["taxi", "bus", "rail"], ["car", "walk"]],
}
UTILITIES = {
    mode: {"time": f"{mode}_time", "cost": f"{mode}_cost"}
    | ({f"asc_{mode}": 1} if f"asc_{mode}" in TASTES else {})
    for mode in MODES
}
INSTRUMENTS = {
    "endogenous": ["taxi_cost", "bus_cost"],
    "columns": {"taxi": ["taxi_fuel"], "bus": ["bus_fuel"]},
    "from_groups": ["time"],
}
ASSIGN = {"features": ["x", "y"]}
SAMPLES = {"in_sample": "test == 0", "out_of_sample": "test == 1"}


def study(models=(), data=(), *, settings=(), **sections):
    return {
        "data": {
            "layout": "wide",
            "id": ["id"],
            "shares": {mode: mode for mode in MODES},
            "size": "size",
            "available": {mode: f"{mode}_ok == 1" for mode in MODES},
            "holdout": "test == 1",
        }
        | dict(data),
        "utilities": UTILITIES,
        "groups": GROUPS,
        "instruments": INSTRUMENTS,
        "compare": {"models": list(models), "reference": "walk"} | dict(settings),
    } | sections


def summary(frame, *arguments, **sections):
    """As JSON gives it back, which it cannot with a NaN."""
    found = compare(study(*arguments, **sections), frame).summary()["compare"]
    return json.loads(json.dumps(found, allow_nan=False))


def columns(frame, name):
    return frame[[f"{mode}_{name}" for mode in MODES]].to_numpy()


def terms(frame):
    """By parameter: [market, mode]."""
    constants = {f"asc_{m}": np.tile(np.equal(MODES, m), (len(frame), 1)) * 1.0 for m in MODES}
    found = constants | {name: columns(frame, name) for name in ("time", "cost")}
    return {name: found[name] for name in TASTES}


def utility(frame, tastes=TASTES):
    value = sum(tastes[name] * term for name, term in terms(frame).items())
    return np.where(columns(frame, "ok"), value, -np.inf)


def together(groups):
    """[mode, mode]: whether they are in one group."""
    return np.array(
        [[a == b or any({a, b} <= set(g) for g in groups) for a in MODES] for b in MODES]
    )


def inverse_demand(shares, nesting):
    """ln G of Eq. 11."""
    shares = np.where(shares > 0, shares, 1e-300)
    parts = (rho * np.log(shares @ together(GROUPS[name])) for name, rho in nesting.items())
    return (1 - sum(nesting.values())) * np.log(shares) + sum(parts)


def ipdl_shares(value, nesting):
    shares = softmax(value, axis=1)
    for _ in range(100 * bool(nesting)):
        step = value - inverse_demand(shares, nesting)
        shares = softmax(np.log(np.maximum(shares, 1e-300)) + step, axis=1)
    return shares


def nested_shares(value, rho):
    """The closed form, on the groups of `road`."""
    scaled = np.where(np.isfinite(value), value / (1 - rho), -np.inf)
    same = together(GROUPS["road"])
    inclusive = np.column_stack([logsumexp(scaled[:, members], axis=1) for members in same])
    return softmax(scaled - rho * np.nan_to_num(inclusive, neginf=0), axis=1)


def having(frame, shares):
    return frame.assign(**dict(zip(MODES, shares.T, strict=True)))


def simulate(markets=300, seed=0, nesting=(), noise=0.3, offered=0.85):
    """What is not observed also raises the fares of taxi and bus. Two modes are always offered."""
    rng, shape = np.random.default_rng(seed), (markets, len(MODES))
    unseen, fuel = rng.normal(0, noise, shape), rng.uniform(0, 2, shape)
    ok = rng.random(shape) < offered
    ok[ok.sum(axis=1) < 2] = True
    made = {
        "time": rng.uniform(0, 2, shape),
        "cost": fuel + (unseen + rng.uniform(0, 0.5, shape)) * np.isin(MODES, ["taxi", "bus"]),
        "fuel": fuel,
        "ok": ok * 1,
    }
    frame = pd.DataFrame(
        {f"{m}_{name}": values[:, j] for name, values in made.items() for j, m in enumerate(MODES)}
    ).assign(
        id=np.arange(markets),
        test=(np.arange(markets) % 4 == 3) * 1,
        size=rng.integers(20, 200, markets),
        x=rng.random(markets),
        y=rng.random(markets),
    )
    return having(frame, ipdl_shares(utility(frame) + unseen, dict(nesting)))


def metrics(frame, predicted, parameters):
    """Eqs. 42-44."""
    observed, ok, markets = frame[MODES].to_numpy(), columns(frame, "ok"), len(frame)
    equal = ok / ok.sum(axis=1, keepdims=True)
    unexplained = ((predicted - observed) ** 2).sum() / ((equal - observed) ** 2).sum()
    return {
        "mae": np.abs(predicted - observed).sum() / ok.sum(),
        "accuracy": np.minimum(predicted, observed).sum() / markets,
        "adjusted_r2": 1 - unexplained * (markets - 1) / (markets - parameters),
    }


def equations(frame, reference="walk", dimensions=(), floor=0.001):
    """A row for each training market and other mode, less the reference's row.

    The instruments of `INSTRUMENTS` are the columns that start with z.
    """
    wide = frame.query("test == 0")
    rows = pd.DataFrame(
        {
            "id": np.repeat(wide.id, len(MODES)).to_numpy(),
            "mode": MODES * len(wide),
            "share": wide[MODES].replace(0, floor).to_numpy().ravel(),
            "z_fuel": columns(wide, "fuel").ravel(),
        }
        | {name: term.ravel() for name, term in terms(wide).items()}
    )[columns(wide, "ok").ravel() == 1]
    rows["outcome"] = np.log(rows.share)
    rows["z_cost"] = rows.cost.mask(rows["mode"].isin(["taxi", "bus"]), 0)
    for mode in ("taxi", "bus"):
        rows[f"z_{mode}"] = rows.z_fuel.where(rows["mode"] == mode, 0)
    for name, groups in GROUPS.items():
        label = rows["mode"].replace({mode: group[0] for group in groups for mode in group})
        group = rows.groupby([rows.id, label])
        others = (group.time.transform("size") - 1).clip(lower=1)
        rows[f"z_{name}"] = (group.time.transform("sum") - rows.time) / others
        if name in dimensions:
            rows[name] = np.log(rows.share / group.share.transform("sum"))
    rows = rows.drop(columns=["z_fuel", "share"]).set_index(["mode", "id"])
    base = rows.loc[reference]
    return rows.drop(reference, level="mode").sub(base, level="id").dropna().reset_index()
