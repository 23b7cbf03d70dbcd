"""The models of `compare` that have one set of parameters for all markets."""

from functools import partial

import numpy as np

from glam_spark.engine.cases import Array, Cases, training
from glam_spark.engine.hashing import hash_text, uniform
from glam_spark.errors import counted, listed
from glam_spark.models.instruments import Instruments
from glam_spark.models.inversion.equations import Equations
from glam_spark.models.inversion.nests import nests_of
from glam_spark.models.inversion.random_coefficients import fit_random, load_pyblp
from glam_spark.models.inversion.two_stage import Products, checked_products, fit_two_stage
from glam_spark.models.logit.model import ChoiceModel
from glam_spark.models.regression import WEAK
from glam_spark.pipeline.contest import Contest, Entry
from glam_spark.pipeline.logit import logit
from glam_spark.pipeline.markets import bounds_of, controlled
from glam_spark.pipeline.reporting import estimate_rows, number
from glam_spark.study.choice_sections import Logit
from glam_spark.study.glam_sections import Estimate

_SAMPLE_STREAM = 4


def inverted(name: str, contest: Contest) -> Entry:
    """`mnl`, `nested` on the first dimension of groups, or `ipdl` on them all."""
    dimensions = contest.settings.nests or list(contest.study.groups)
    equations = _equations(contest, dimensions[: {"mnl": 0, "nested": 1}.get(name)])
    cases = contest.markets.packed.cases
    fit = fit_two_stage(cases.flat_map(training), equations)
    model, count = fit.model, len(equations.names)
    scores, warnings = contest.score(cases, model.predict, count)
    warnings += _data_warnings(contest, equations, fit.sums, contest.markets.packed.census.training)
    if weak := [f"{n} (F = {f:.1f})" for n, f in fit.f_statistics.items() if f < WEAK]:
        warnings.append(f"weak instruments for {', '.join(weak)}")
    nesting = dict(zip(equations.dimensions, model.nesting.tolist(), strict=True))
    if not model.valid:
        values = ", ".join(f"{dimension} {value:.3g}" for dimension, value in nesting.items())
        warnings.append(
            f"nesting parameters outside the valid range ({values}): utility maximisation needs "
            "each to be at least 0, and their sum under 1"
        )
    kinds = ["taste"] * (count - len(nesting)) + ["nesting"] * len(nesting)
    labels = [{"kind": kind, "name": n} for kind, n in zip(kinds, equations.names, strict=True)]
    rows = [
        {k: v for k, v in row.items() if k != "status"}
        for row in estimate_rows(fit.estimates, labels)
    ]
    details = _details(equations, fit.sums) | {"f_statistics": fit.f_statistics}
    details |= {"nesting": nesting, "valid_nesting": model.valid} if nesting else {}
    return Entry(
        {None: scores},
        rows,
        details,
        warnings + _bound_warning(contest, model.tastes),
        model.to_json(),
    )


def random_coefficients(contest: Contest) -> Entry:
    load_pyblp()
    equations, settings, packed = (
        _equations(contest, []),
        contest.settings.rcl,
        contest.markets.packed,
    )
    usable = packed.cases.flat_map(training).flat_map(equations.usable)
    whole = checked_products(usable, equations)
    # Somewhat more than enough come to the driver, where those with the least draws are kept.
    reach = (settings.markets + 6 * np.sqrt(settings.markets) + 10) / whole.markets
    draws = partial(_draws, contest.study.seed)
    drawn = Cases.concatenate(usable.total(lambda cases: [cases.take(draws(cases) < reach)]))
    sample = drawn.take(np.argsort(draws(drawn))[: settings.markets])
    random = settings.random or equations.names[len(equations.exogenous) :]
    fit = fit_random(sample, equations, random, contest.study.seed)
    scores, warnings = contest.score(packed.cases, fit.model.predict, len(fit.values))
    warnings += _data_warnings(contest, equations, whole, packed.census.training)
    if len(sample) < whole.markets:
        warnings.append(
            f"estimated on a sample of {len(sample):,} of {counted(whole.markets, 'market')} "
            "(compare.rcl.markets), and scored on all"
        )
    if none := listed(random, fit.values[-len(random) :] == 0):
        warnings.append(f"no spread was found for {none}; it is on its bound, so without an error")
    if not fit.converged:
        warnings.append("PyBLP did not converge")
    labels = [*(("taste", name) for name in equations.names), *(("spread", n) for n in random)]
    rows = [
        {"kind": kind, "name": name, "estimate": number(value), "robust_error": number(error)}
        for (kind, name), value, error in zip(labels, fit.values, fit.errors, strict=True)
    ]
    details = _details(equations, fit.sums) | {"converged": fit.converged}
    warnings += _bound_warning(contest, fit.model.weights @ fit.model.tastes)
    return Entry({None: scores}, rows, details, warnings, fit.model.to_json())


def pooled_logit(contest: Contest) -> Entry:
    """The `logit` job with its defaults, and so with the bounds and any control function."""
    study = contest.study.model_copy(update={"logit": Logit()})
    done = logit(contest.markets, study)
    (fit,), rows = (done.tables[f"logit_{t}"].collect().to_pylist() for t in ("fits", "parameters"))
    markets, _ = controlled(contest.markets, study, done.summary["first_stage"])
    model = ChoiceModel.from_json(fit["model"])
    scores, _ = contest.score(markets.packed.cases, model.predict, fit["free_parameters"])
    rows = [{k: v for k, v in row.items() if k not in ("status", "segment")} for row in rows]
    details = {key: done.summary[key] for key in ("log_likelihood", "converged", "first_stage")}
    return Entry({None: scores}, rows, details, done.summary["warnings"], fit["model"])


def _equations(contest: Contest, dimensions: list[str]) -> Equations:
    study, packed = contest.study, contest.markets.packed
    design, instruments = packed.design, Instruments.of(study, packed.design)
    lower, upper = bounds_of(study, design)
    fixed = np.where(lower == upper, lower, np.nan)
    fixed[design.parameter[instruments.control]] = 0
    # By default the most available alternative; of several, one without a constant.
    reference = (
        contest.settings.reference
        or study.data.outside
        or min(
            design.alternatives,
            key=lambda name: (
                -packed.census.offered[design.alternatives.index(name)],
                not all(term.columns for term in study.utility(name).values()),
            ),
        )
    )
    return Equations(
        instruments,
        design.alternatives.index(reference),
        nests_of([study.groups[name] for name in dimensions], design.alternatives),
        dimensions,
        fixed,
        (study.estimate or Estimate()).share_floor,
    )


def _draws(seed: int, cases: Cases) -> Array:
    return uniform(hash_text(cases.labels["market"]), seed, _SAMPLE_STREAM)


def _details(equations: Equations, sums: Products) -> dict[str, object]:
    return {
        "reference": equations.instruments.design.alternatives[equations.reference],
        "markets": sums.markets,
        "floored_shares": sums.floored,
    }


def _data_warnings(
    contest: Contest, equations: Equations, sums: Products, markets: int
) -> list[str]:
    found = []
    if sums.floored:
        found.append(
            f"{counted(sums.floored, 'zero share')} raised to {equations.share_floor:g} "
            "(estimate.share_floor), which sways the estimates"
        )
    if lacking := markets - sums.markets:
        reference = contest.markets.packed.design.alternatives[equations.reference]
        found.append(
            f"{counted(lacking, 'market')} without the reference, {reference}, not fitted on"
        )
    return found


def _bound_warning(contest: Contest, tastes: Array) -> list[str]:
    design = contest.markets.packed.design
    lower, upper = bounds_of(contest.study, design)
    beyond = (lower < upper) & ((tastes < lower) | (tastes > upper))
    names = [
        n
        for n, out in zip(design.parameters, beyond, strict=True)
        if out and n in contest.study.parameters
    ]
    return [f"beyond their bounds, which this estimator cannot impose: {', '.join(names)}"] * bool(
        names
    )
