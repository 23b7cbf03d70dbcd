"""The models of `compare` that have one set of parameters for all markets."""

from functools import partial

import numpy as np

from glam_spark.engine.cases import Array, Cases, training
from glam_spark.engine.hashing import hash_text, uniform
from glam_spark.errors import counted, listed
from glam_spark.jobs.compare.comparison import Comparison, Entry
from glam_spark.jobs.estimates import estimate_rows, number
from glam_spark.jobs.logit.job import logit
from glam_spark.jobs.markets import STRONGER_INSTRUMENTS, bounds_of, controlled
from glam_spark.models.instruments import Instruments
from glam_spark.models.inversion.equations import Equations
from glam_spark.models.inversion.nests import nests_of
from glam_spark.models.inversion.random_coefficients import fit_random, load_pyblp
from glam_spark.models.inversion.two_stage import Products, checked_products, fit_two_stage
from glam_spark.models.logit.model import ChoiceModel
from glam_spark.models.regression import WEAK
from glam_spark.study.choice_sections import Logit
from glam_spark.study.glam_sections import Estimate
from glam_spark.summaries import JobWarning

_SAMPLE_STREAM = 4


def inverted(name: str, comparison: Comparison) -> Entry:
    """Fit and score a model on inverted shares, by two-stage least squares.

    `mnl` has no nests, `nested` has the first dimension of groups, and `ipdl` has them all.
    """
    dimensions = comparison.settings.nests or list(comparison.study.groups)
    by_model = {"mnl": [], "nested": dimensions[:1], "ipdl": dimensions}
    equations = _equations(comparison, by_model[name])
    cases = comparison.markets.packed.cases
    fit = fit_two_stage(cases.flat_map(training), equations)
    model, count = fit.model, len(equations.names)
    scores, warnings = comparison.score(cases, model.predict, count)
    warnings += _data_warnings(
        comparison, equations, fit.sums, comparison.markets.packed.census.training
    )
    if weak := [f"{n} (F = {f:.1f})" for n, f in fit.f_statistics.items() if f < WEAK]:
        text = f"weak instruments for {', '.join(weak)}; {STRONGER_INSTRUMENTS}"
        warnings.append(JobWarning("weak_instruments", text))
    nesting = dict(zip(equations.dimensions, model.nesting.tolist(), strict=True))
    if not model.valid:
        values = ", ".join(f"{dimension} {value:.3g}" for dimension, value in nesting.items())
        warnings.append(
            JobWarning(
                "invalid_nesting",
                f"nesting parameters outside the valid range ({values}): utility maximisation "
                "needs each to be at least 0, and their sum under 1; try other `groups`, or "
                "stronger `instruments`",
            )
        )
    kinds = ["taste"] * (count - len(nesting)) + ["nesting"] * len(nesting)
    labels = [{"kind": kind, "name": n} for kind, n in zip(kinds, equations.names, strict=True)]
    rows = [
        {k: v for k, v in row.items() if k != "status"}
        for row in estimate_rows(fit.estimates, labels)
    ]
    details = _details(equations, fit.sums) | {"f_statistics": fit.f_statistics}
    if nesting:
        details |= {"nesting": nesting, "valid_nesting": model.valid}
    return Entry(
        {None: scores},
        rows,
        details,
        warnings + _bound_warning(comparison, model.tastes),
        model.to_json(),
    )


def random_coefficients(comparison: Comparison) -> Entry:
    """Fit the random coefficients logit with PyBLP on a sample of markets, and score it on all."""
    load_pyblp()
    equations = _equations(comparison, [])
    settings = comparison.settings.rcl
    packed = comparison.markets.packed
    usable = packed.cases.flat_map(training).flat_map(equations.usable)
    whole = checked_products(usable, equations)
    # A few more markets than needed come to the driver, which keeps those with the lowest draws.
    reach = (settings.markets + 6 * np.sqrt(settings.markets) + 10) / whole.markets
    draws = partial(_draws, comparison.study.seed)
    drawn = Cases.concatenate(usable.total(lambda cases: [cases.take(draws(cases) < reach)]))
    sample = drawn.take(np.argsort(draws(drawn))[: settings.markets])
    random = settings.random or equations.names[len(equations.exogenous) :]
    fit = fit_random(sample, equations, random, comparison.study.seed)
    scores, warnings = comparison.score(packed.cases, fit.model.predict, len(fit.values))
    warnings += _data_warnings(comparison, equations, whole, packed.census.training)
    if len(sample) < whole.markets:
        warnings.append(
            JobWarning(
                "sampled",
                f"estimated on a sample of {len(sample):,} of {counted(whole.markets, 'market')} "
                "(compare.rcl.markets), and scored on all",
            )
        )
    if none := listed(random, fit.values[-len(random) :] == 0):
        warnings.append(
            JobWarning(
                "on_bound",
                f"no spread was found for {none}, which is on its bound, so without an error; "
                "leave it out of compare.rcl.random",
            )
        )
    if not fit.converged:
        text = (
            "PyBLP did not converge; list fewer parameters in compare.rcl.random, or give stronger "
            "`instruments`"
        )
        warnings.append(JobWarning("not_converged", text))
    labels = [*(("taste", name) for name in equations.names), *(("spread", n) for n in random)]
    rows = [
        {"kind": kind, "name": name, "estimate": number(value), "robust_error": number(error)}
        for (kind, name), value, error in zip(labels, fit.values, fit.errors, strict=True)
    ]
    details = _details(equations, fit.sums) | {"converged": fit.converged}
    warnings += _bound_warning(comparison, fit.model.weights @ fit.model.tastes)
    return Entry({None: scores}, rows, details, warnings, fit.model.to_json())


def pooled_logit(comparison: Comparison) -> Entry:
    """Fit and score the default `logit` job, which uses the bounds and any control function."""
    study = comparison.study.model_copy(update={"logit": Logit()})
    done = logit(comparison.markets, study)
    (fit,), rows = (done.tables[f"logit_{t}"].collect().to_pylist() for t in ("fits", "parameters"))
    markets, _ = controlled(comparison.markets, study, done.summary["first_stage"])
    model = ChoiceModel.from_json(fit["model"])
    scores, _ = comparison.score(markets.packed.cases, model.predict, fit["free_parameters"])
    rows = [{k: v for k, v in row.items() if k not in ("status", "segment")} for row in rows]
    details = {
        "log_likelihood": done.summary["log_likelihood"],
        "converged": done.summary["converged"],
        "first_stage": done.summary["first_stage"],
    }
    return Entry({None: scores}, rows, details, done.summary["warnings"], fit["model"])


def _equations(comparison: Comparison, dimensions: list[str]) -> Equations:
    study, packed = comparison.study, comparison.markets.packed
    design, instruments = packed.design, Instruments.of(study, packed.design)
    lower, upper = bounds_of(study, design)
    fixed = np.where(lower == upper, lower, np.nan)
    fixed[design.parameter[instruments.control]] = 0
    # The default reference is the most available alternative; a tie goes to one with no constant.
    reference = (
        comparison.settings.reference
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
    comparison: Comparison, equations: Equations, sums: Products, markets: int
) -> list[JobWarning]:
    found = []
    if sums.floored:
        found.append(
            JobWarning(
                "floored_shares",
                f"{counted(sums.floored, 'zero share')} raised to {equations.share_floor:g} "
                "(estimate.share_floor), which sways the estimates; make larger markets, or rely "
                "on the model `logit`, which takes zeros as they are",
            )
        )
    if lacking := markets - sums.markets:
        reference = comparison.markets.packed.design.alternatives[equations.reference]
        found.append(
            JobWarning(
                "no_reference",
                f"{counted(lacking, 'market')} without the reference, {reference}, not fitted on; "
                "if some alternative is in every market, make it compare.reference",
            )
        )
    return found


def _bound_warning(comparison: Comparison, tastes: Array) -> list[JobWarning]:
    design = comparison.markets.packed.design
    lower, upper = bounds_of(comparison.study, design)
    beyond = (lower < upper) & ((tastes < lower) | (tastes > upper))
    names = [
        n
        for n, out in zip(design.parameters, beyond, strict=True)
        if out and n in comparison.study.parameters
    ]
    text = (
        f"beyond their bounds, which this estimator cannot impose: {', '.join(names)}; fix them "
        "with equal `bounds`, or rely on the model `logit`, which imposes any"
    )
    return [JobWarning("beyond_bounds", text)] if names else []
