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

Specification = dict[str, Any]  # path, utilities, fits; any classes and variables, or `logit`
Fit = Callable[[int], float]  # from a seed to a log-likelihood


def glam_spark(frame: pd.DataFrame, given: Specification) -> Fit:
    from glam_spark import LatentClass, Logit

    data = {"layout": "long", "id": "case", "alternative": "alt", "choice": "choice"}
    data["panel"] = "person" if "person" in frame else None
    study = {"data": data, "utilities": given["utilities"], "logit": given.get("logit", {})}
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
    from xlogit import MixedLogit, MultinomialLogit

    frame, names = _with_terms(frame, given)
    full = _with_every_alternative(frame)
    available = None if len(full) == len(frame) else full["available"]

    columns, kind, mixing = (
        (full[names], full["choice"], names, full["alt"], full["case"]),
        MultinomialLogit,
        {},
    )
    if logit := given.get("logit"):
        kind, mixing = (
            MixedLogit,
            {
                "randvars": {f"x_{name}": "n" for name in logit["random"]},
                "n_draws": logit["draws"],
                "panels": full.groupby("case")["person"].transform("max"),
                **given.get("xlogit", {}),
            },
        )

    def fit(seed: int) -> float:
        model = kind()
        model.fit(*columns, avail=available, verbose=0, **mixing)
        return float(model.loglikelihood)

    return fit


def larch(frame: pd.DataFrame, given: Specification) -> Fit:
    import larch as lx

    frame, names = _with_terms(frame, given)
    codes = {name: code for code, name in enumerate(frame["alt"].unique(), 1)}
    rows = _with_every_alternative(frame.assign(alt=frame["alt"].map(codes)))
    rows = rows.set_index(["case", "alt"])[[*names, "choice", "available"]]
    data = lx.Dataset.dc.from_idca(rows.astype(float), crack=False)

    def fit(seed: int) -> float:
        model = lx.Model(data, compute_engine="numba")
        model.utility_ca = sum(lx.P(name) * lx.X(name) for name in names)
        model.choice_ca_var, model.availability_ca_var = "choice", "available"
        for nest, members in given["logit"]["nests"].items():
            model.graph.new_node(parameter=nest, children=[codes[m] for m in members], name=nest)
        model.set_cap(15)
        found = model.maximize_loglike(method=given["method"], quiet=True)
        model.calculate_parameter_covariance()
        return float(found.loglike)

    return fit


def biogeme(frame: pd.DataFrame, given: Specification) -> Fit:
    from biogeme import models
    from biogeme.biogeme import BIOGEME
    from biogeme.database import Database
    from biogeme.expressions import Beta, Variable
    from biogeme.nests import NestsForNestedLogit, OneNestForNestedLogit
    from biogeme.parameters import Parameters

    frame, names = _with_terms(frame, given)
    codes = {name: code for code, name in enumerate(frame["alt"].unique(), 1)}
    rows = frame.assign(alt=frame["alt"].map(codes), available=1.0)
    wide = rows.pivot(index="case", columns="alt", values=[*names, "available"]).fillna(0)
    wide.columns = [f"{name}_{code}" for name, code in wide.columns]
    wide["choice"] = rows[rows["choice"] == 1].set_index("case")["alt"]
    tastes = {name: Beta(f"taste_{name}", 0, None, None, 0) for name in names}
    utilities = {
        j: sum(b * Variable(f"{n}_{j}") for n, b in tastes.items()) for j in codes.values()
    }
    available = {j: Variable(f"available_{j}") for j in codes.values()}
    nests = tuple(
        OneNestForNestedLogit(Beta(nest, 1, 1, 10, 0), [codes[m] for m in members], nest)
        for nest, members in given["logit"]["nests"].items()
    )
    chance = models.lognested(
        utilities, available, NestsForNestedLogit(list(utilities), nests), Variable("choice")
    )
    quiet = dict.fromkeys(("generate_html", "generate_yaml", "save_iterations"), False)
    # It compiles each model, so one is kept for all the fits.
    model = BIOGEME(Database("rows", wide.astype(float)), chance, parameters=Parameters(), **quiet)
    return lambda seed: float(model.estimate().final_log_likelihood)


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


def _with_every_alternative(frame: pd.DataFrame) -> pd.DataFrame:
    """Add rows for unavailable alternatives, for libraries that need them. It is not timed."""
    keys = ["case", "alt"]
    every = pd.MultiIndex.from_product([frame[key].unique() for key in keys], names=keys)
    return frame.assign(available=1).set_index(keys).reindex(every, fill_value=0).reset_index()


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
    libraries = {
        "glam_spark": glam_spark,
        "xlogit": xlogit,
        "lcl-choice": lcl,
        "Larch": larch,
        "Biogeme": biogeme,
    }
    work, times, found = libraries[sys.argv[1]](rows, specification), [], []
    fits = specification["fits"]
    for seed in [*range(specification.get("warming", fits)), *range(fits)]:
        start = time.perf_counter()
        found.append(work(seed))
        times.append(time.perf_counter() - start)
    print(json.dumps([statistics.median(times[-fits:]), max(found)]))
