"""python -m benchmarks.contestant LIBRARY SPECIFICATION: time warm fits, and print JSON.

It runs in either environment, so each library is imported only when it is asked for. Each fit goes
from a pandas frame in the long layout to estimates with standard errors.
"""

import json
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import pandas as pd

Specification = dict[str, Any]  # path, case, alternative, panel, terms, classes, variables, fits
Fit = Callable[[int], float]  # from a seed to a log-likelihood


def glam_spark(frame: pd.DataFrame, given: Specification) -> Fit:
    from glam_spark import LatentClass, Logit

    data = {"layout": "long", "id": "case", "alternative": "alt", "choice": "choice"}
    data["panel"] = "person" if "person" in frame else None
    study = {"data": data, "utilities": given["utilities"]}
    if "classes" not in given:
        return lambda seed: Logit(study).fit(frame).summary()["logit"]["log_likelihood"]
    section = {"classes": given["classes"], "starts": 1}
    if given["variables"]:
        section["membership"] = {"model": "logit", "variables": given["variables"]}

    def fit(seed: int) -> float:
        result = LatentClass(study | {"seed": seed, "latent_class": section}).fit(frame)
        return result.summary()["latent_class"]["log_likelihood"]

    return fit


def xlogit(frame: pd.DataFrame, given: Specification) -> Fit:
    from xlogit import MultinomialLogit

    frame, names = _with_terms(frame, given)
    # It needs a row for every alternative, and is spared the work of adding them.
    every = pd.MultiIndex.from_product(
        [frame["case"].unique(), frame["alt"].unique()], names=["case", "alt"]
    )
    full = (
        frame.assign(available=1)
        .set_index(["case", "alt"])
        .reindex(every, fill_value=0)
        .reset_index()
    )
    available = None if len(full) == len(frame) else full["available"]

    def fit(seed: int) -> float:
        model = MultinomialLogit()
        model.fit(
            full[names],
            full["choice"],
            names,
            full["alt"],
            full["case"],
            avail=available,
            verbose=0,
        )
        return float(model.loglikelihood)

    return fit


def lcl(frame: pd.DataFrame, given: Specification) -> Fit:
    import lcl
    import polars

    frame, names = _with_terms(frame, given)
    frame = frame.assign(person=frame.get("person", frame["case"]), choice=frame["choice"] == 1)
    table = polars.DataFrame(frame.to_dict("list"))
    ids = lcl.ChoiceIds(alt="alt", case="case", panel="person", choice="choice")
    model = lcl.LCLSpec(ids, names, given["variables"] or None, given["classes"])
    return lambda seed: float(
        lcl.fit(table, model, fit_options=lcl.FitOptions(seed=seed)).loglik(table)
    )


def _with_terms(frame: pd.DataFrame, given: Specification) -> tuple[pd.DataFrame, list[str]]:
    """A column for each parameter, for libraries that have no utilities by alternative."""
    columns = {
        f"x_{name}": frame.get(term, 1.0) * (alt == "*" or frame["alt"] == alt)
        for alt, terms in given["utilities"].items()
        for name, term in terms.items()
    }
    return frame.assign(**columns), list(columns)


if __name__ == "__main__":
    specification = json.loads(sys.argv[2])
    rows = pd.read_csv(specification["path"]).rename(columns=specification.get("rename", {}))
    library = {"glam_spark": glam_spark, "xlogit": xlogit, "lcl-choice": lcl}[sys.argv[1]]
    work, times, found = library(rows, specification), [], []
    for seed in [*range(specification["fits"])] * 2:  # the first turn warms up
        start = time.perf_counter()
        found.append(work(seed))
        times.append(time.perf_counter() - start)
    print(json.dumps([statistics.median(times[specification["fits"] :]), max(found)]))
