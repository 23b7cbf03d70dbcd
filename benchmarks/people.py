"""Simulate decision-makers in three classes, who choose among four modes."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

FEW, MANY = 100_000, 1_000_000  # the numbers of people between which growth is measured
MODES = ("car", "bus", "rail", "cycle")
TERMS = ("time", "cost", "wait")
UTILITIES = {"*": {term: term for term in TERMS}} | {m: {f"asc_{m}": 1} for m in MODES[1:]}
TASTES = np.array([[-0.5, -2.0, -0.5], [-2.0, -0.5, -1.5], [-1.0, -1.0, 0.0]])  # [class, term]
_CONSTANTS = np.array([[0, 0.5, 0, 0.5], [0, -1, 0.5, -1], [0, 0, -1, 1.5]])  # [class, mode]
_MEMBERSHIP = np.array([[1.0, -1.0, 0.0], [0.5, 1.0, 0.0], [0.0, 0.0, -1.0]])  # 1, income, age


def long_choices(people: int, repeats: int) -> pd.DataFrame:
    """Simulate `repeats` choices by each person; return a row for each choice and mode."""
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


def write_study(folder: Path, people: int, **jobs: Any) -> Path:
    """Write a choice by each person, and a study of `jobs`, to a new folder; return the study."""
    folder.mkdir()
    long_choices(people, 1).to_parquet(folder / "rows.parquet", row_group_size=people)
    data = {"path": "rows.parquet", "layout": "long", "id": "case", "alternative": "alt"}
    study = {"warehouse": "warehouse", "data": data | {"choice": "choice"}, "utilities": UTILITIES}
    (folder / "study.yaml").write_text(json.dumps(study | jobs))
    return folder / "study.yaml"
