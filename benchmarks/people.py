"""Simulated decision-makers in three classes, choosing among four modes."""

import numpy as np
import pandas as pd

MODES = ("car", "bus", "rail", "cycle")
TERMS = ("time", "cost", "wait")
UTILITIES = {"*": {term: term for term in TERMS}} | {m: {f"asc_{m}": 1} for m in MODES[1:]}
TASTES = np.array([[-0.5, -2.0, -0.5], [-2.0, -0.5, -1.5], [-1.0, -1.0, 0.0]])  # [class, term]
_CONSTANTS = np.array([[0, 0.5, 0, 0.5], [0, -1, 0.5, -1], [0, 0, -1, 1.5]])  # [class, mode]
_MEMBERSHIP = np.array([[1.0, -1.0, 0.0], [0.5, 1.0, 0.0], [0.0, 0.0, -1.0]])  # 1, income, age


def long_choices(people: int, repeats: int) -> pd.DataFrame:
    """A row for each person, choice and mode."""
    rng = np.random.default_rng(0)
    traits = rng.normal(size=(people, 2))
    odds = _MEMBERSHIP[:, 0] + traits @ _MEMBERSHIP[:, 1:].T
    person = np.repeat(np.arange(people), repeats)
    kind = (odds + rng.gumbel(size=odds.shape)).argmax(axis=1)[person]
    x = rng.uniform(0, 3, (len(person), len(MODES), len(TERMS))).round(2)
    utility = np.einsum("cjk,ck->cj", x, TASTES[kind]) + _CONSTANTS[kind]
    chosen = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    case, mode = np.divmod(np.arange(utility.size), len(MODES))
    return pd.DataFrame(
        {
            "person": person[case],
            "case": case,
            "alt": np.array(MODES, object)[mode],
            "choice": (mode == chosen[case]).astype(int),
            **dict(zip(TERMS, x.reshape(-1, len(TERMS)).T, strict=True)),
            **dict(zip(("income", "age"), traits[person[case]].T, strict=True)),
        }
    )
