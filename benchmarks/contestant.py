"""Fit a choice model with one library, in a process of its own.

    python -m benchmarks.contestant LIBRARY SPECIFICATION

The specification is JSON. It has the `path` of a file in the long layout, the `utilities`, and any
`logit` section or latent `classes` and `variables`. With `fits`, this times that many warm fits,
each from a pandas frame to estimates with standard errors, and prints their median time and best
log-likelihood. With `output`, it is a user's whole script: it fits once, writes the estimates to
that file, and prints the log-likelihood.

It runs in our environment or in the peers', so each library is imported only when it is asked for.
"""

import json
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd


class Fitted(NamedTuple):
    """A fit's log-likelihood, and a function that gives its names, estimates and errors."""

    log_likelihood: float
    estimates: Callable[[], tuple[Any, Any, Any]] | None = None


Specification = dict[str, Any]
Fit = Callable[[int], Fitted]  # takes a seed


def glam_spark(frame: pd.DataFrame, given: Specification) -> Fit:
    """Prepare a logit of any kind, or one start of a latent class model, in our Python API."""
    from glam_spark import LatentClass, Logit

    data = {"layout": "long", "id": "case", "alternative": "alt", "choice": "choice"}
    data["panel"] = "person" if "person" in frame else None
    study = {"data": data, "utilities": given["utilities"], "logit": given.get("logit", {})}
    if "classes" not in given:
        return lambda seed: Fitted(Logit(study).fit(frame).summary()["logit"]["log_likelihood"])
    section = {"classes": given["classes"], "starts": 1}
    if given["variables"]:
        section["membership"] = {"model": "logit", "variables": given["variables"]}

    def fit(seed: int) -> Fitted:
        result = LatentClass(study | {"seed": seed, "latent_class": section}).fit(frame)
        return Fitted(result.summary()["latent_class"]["log_likelihood"])

    return fit


def xlogit(frame: pd.DataFrame, given: Specification) -> Fit:
    """Prepare a multinomial or mixed logit in xlogit."""
    from xlogit import MixedLogit, MultinomialLogit

    frame, names = _with_terms(frame, given)
    full = _with_every_alternative(frame)
    available = None if len(full) == len(frame) else full["available"]
    alternatives = full["alt"]
    if given.get("numbered"):  # xlogit sorts this column, which is slow if it holds text
        alternatives = pd.factorize(alternatives)[0]
    columns = full[names], full["choice"], names, alternatives, full["case"]
    kind, mixing = MultinomialLogit, {}
    if logit := given.get("logit"):
        kind = MixedLogit
        mixing = {
            "randvars": {f"x_{name}": "n" for name in logit["random"]},
            "n_draws": logit["draws"],
            "panels": full.groupby("case")["person"].transform("max"),
            **given.get("xlogit", {}),
        }

    def fit(seed: int) -> Fitted:
        model = kind()
        model.fit(*columns, avail=available, verbose=0, **mixing)
        return Fitted(model.loglikelihood, lambda: (model.coeff_names, model.coeff_, model.stderr))

    return fit


def larch(frame: pd.DataFrame, given: Specification) -> Fit:
    """Prepare a nested logit in Larch."""
    import larch as lx

    frame, names = _with_terms(frame, given)
    codes = {name: code for code, name in enumerate(frame["alt"].unique(), 1)}
    rows = _with_every_alternative(frame.assign(alt=frame["alt"].map(codes)))
    rows = rows.set_index(["case", "alt"])[[*names, "choice", "available"]]
    data = lx.Dataset.dc.from_idca(rows.astype(float), crack=False)

    def fit(seed: int) -> Fitted:
        model = lx.Model(data, compute_engine="numba")
        model.utility_ca = sum(lx.P(name) * lx.X(name) for name in names)
        model.choice_ca_var, model.availability_ca_var = "choice", "available"
        for nest, members in given["logit"]["nests"].items():
            model.graph.new_node(parameter=nest, children=[codes[m] for m in members], name=nest)
        model.set_cap(15)
        found = model.maximize_loglike(method=given["method"], quiet=True)
        model.calculate_parameter_covariance()
        return Fitted(found.loglike, lambda: (model.pnames, model.pvals, model.pstderr))

    return fit


def biogeme(frame: pd.DataFrame, given: Specification) -> Fit:
    """Prepare a multinomial or nested logit in Biogeme."""
    from biogeme import models
    from biogeme.biogeme import BIOGEME
    from biogeme.database import Database
    from biogeme.expressions import Beta, Variable
    from biogeme.nests import NestsForNestedLogit, OneNestForNestedLogit
    from biogeme.parameters import Parameters
    from biogeme.results_processing import EstimateVarianceCovariance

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
    if logit := given.get("logit"):
        nests = tuple(
            OneNestForNestedLogit(Beta(nest, 1, 1, 10, 0), [codes[m] for m in members], nest)
            for nest, members in logit["nests"].items()
        )
        tree = NestsForNestedLogit(list(utilities), nests)
        chance = models.lognested(utilities, available, tree, Variable("choice"))
    else:
        chance = models.loglogit(utilities, available, Variable("choice"))
    quiet = dict.fromkeys(("generate_html", "generate_yaml", "save_iterations"), False)
    # Biogeme compiles each model, so one is kept for all the fits.
    model = BIOGEME(Database("rows", wide.astype(float)), chance, parameters=Parameters(), **quiet)

    def fit(seed: int) -> Fitted:
        found = model.estimate()

        def estimates() -> tuple[Any, Any, Any]:
            values, robust = found.get_beta_values(), EstimateVarianceCovariance.ROBUST
            errors = [found.get_parameter_std_err(name, robust) for name in values]
            return [name.removeprefix("taste_") for name in values], list(values.values()), errors

        return Fitted(found.final_log_likelihood, estimates)

    return fit


def lcl(frame: pd.DataFrame, given: Specification) -> Fit:
    """Prepare one start of a latent class model in lcl-choice."""
    import lcl
    import polars

    frame, names = _with_terms(frame, given)
    frame = frame.assign(person=frame.get("person", frame["case"]), choice=frame["choice"] == 1)
    table = polars.DataFrame(frame.to_dict("list"))
    ids = lcl.ChoiceIds(alt="alt", case="case", panel="person", choice="choice")
    model = lcl.LCLSpec(ids, names, given["variables"] or None, given["classes"])
    return lambda seed: Fitted(
        lcl.fit(table, model, fit_options=lcl.FitOptions(seed=seed)).loglik(table)
    )


def _with_every_alternative(frame: pd.DataFrame) -> pd.DataFrame:
    """Add rows for unavailable alternatives, for libraries that need them."""
    keys = ["case", "alt"]
    if len(frame) == frame["case"].nunique() * frame["alt"].nunique():
        return frame.assign(available=1)
    every = pd.MultiIndex.from_product([frame[key].unique() for key in keys], names=keys)
    return frame.assign(available=1).set_index(keys).reindex(every, fill_value=0).reset_index()


def _with_terms(frame: pd.DataFrame, given: Specification) -> tuple[pd.DataFrame, list[str]]:
    """Add a column for each parameter, for libraries that have no utilities by alternative."""
    columns = {}
    for alternative, terms in given["utilities"].items():
        for name, term in terms.items():
            values = frame[term] if term in frame else pd.Series(float(term), frame.index)
            if alternative != "*":
                values = values.where(frame["alt"] == alternative, 0.0)
            columns[f"x_{name}"] = values.astype(float)
    return frame.assign(**columns), list(columns)


def _time_warm_fits(fit: Fit, given: Specification) -> tuple[float, float]:
    """Return the median time of the fits that follow the warming ones, and the best likelihood."""
    fits, times, found = given["fits"], [], []
    for seed in [*range(given.get("warming", fits)), *range(fits)]:
        start = time.perf_counter()
        found.append(float(fit(seed).log_likelihood))
        times.append(time.perf_counter() - start)
    return statistics.median(times[-fits:]), max(found)


def _fit_and_store(fit: Fit, path: str) -> float:
    """Fit once, and write the estimates and their errors as CSV; return the log-likelihood."""
    found = fit(0)
    names, values, errors = found.estimates()
    pd.DataFrame({"estimate": values, "error": errors}, index=names).to_csv(path)
    return float(found.log_likelihood)


LIBRARIES = {
    "glam_spark": glam_spark,
    "xlogit": xlogit,
    "lcl-choice": lcl,
    "Larch": larch,
    "Biogeme": biogeme,
}


def main(library: str, given: Specification) -> None:
    read = pd.read_parquet if given["path"].endswith(".parquet") else pd.read_csv
    fit = LIBRARIES[library](read(given["path"]).rename(columns=given.get("rename", {})), given)
    if "output" in given:
        print(json.dumps(_fit_and_store(fit, given["output"])))
    else:
        print(json.dumps(_time_warm_fits(fit, given)))


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]))
