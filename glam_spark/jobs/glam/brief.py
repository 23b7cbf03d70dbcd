"""GLAM's estimates in brief."""

from collections.abc import Mapping
from typing import Any

from glam_spark.errors import counted
from glam_spark.report import checks
from glam_spark.report.brief import Brief, Check, Part, adjustments_in, cautions_in
from glam_spark.report.parameters import Estimate, digits
from glam_spark.report.text import TextTable, some_of, table_of, text
from glam_spark.study.schema import Study
from glam_spark.summaries import Summaries

_TITLE = "GLAM logit"
_MANY_BOUND = 0.25  # of the markets
_FOLDED = 8  # a narrow table of more rows than this is set in two halves, side by side
_MENDED_BY_POSTERIOR = {"many_zeros", "few_trips", "units_matter", "wrong_totals"}


def brief(summaries: Summaries, study: Study) -> Brief:
    fit = summaries["estimate"]
    clusters, found, advice = len(fit["priors"]), [checks.convergence(fit, _TITLE)], []
    found += [*checks.identification(fit), *_bounds(fit)]
    found += checks.totals(fit, "totals", is_held_out=False)
    kinds = {warning.kind for warning in fit["warnings"]}
    if fit["method"] == "projection" and study.data.sized and kinds & _MENDED_BY_POSTERIOR:
        advice.append("For sounder forecasts, and errors, set estimate.method to posterior.")
    elif fit["method"] == "projection" and "bootstrap" not in fit:
        advice.append("For standard errors, set estimate.bootstrap.")
    if not study.data.holdout:
        found.append(checks.NO_HOLDOUT)
        advice.append(checks.HOLD_OUT)
    elif not {"assign", "compare"} & summaries.keys():
        found.append(
            Check("untested", "The holdout is not scored here.", "the holdout is unscored")
        )
        advice.append("To score the holdout, run `assign`, with its section in the study.")
    grouped = f" in {clusters} clusters" if clusters > 1 else ""
    return Brief(
        _TITLE,
        f"GLAM logit fitted to {counted(fit['markets'], 'market')}{grouped}, by the "
        f"{fit['method']} method.",
        found,
        [*_tuned(fit), *_tastes(fit)],
        checks.totals_table(fit, "totals", "trips in sample"),
        cautions_in(fit, _TITLE),
        adjustments_in(fit),
        advice,
        is_model=True,
    )


def _bounds(fit: Mapping[str, Any]) -> list[Check]:
    """Doubt the tastes that a bound, and not the data, sets in many markets."""
    held = [name for name, n in fit["on_bound"].items() if n > _MANY_BOUND * fit["markets"]]
    if not held:
        return []
    finding = f"A bound sets the taste in over {_MANY_BOUND:.0%} of markets: {some_of(held)}."
    return [Check("doubtful", finding, f"bounds decide {some_of(held)}")]


def _tuned(fit: Mapping[str, Any]) -> list[str]:
    if "tuning" not in fit:
        return []
    best = fit["tuning"]["best"]
    chosen = [
        f"{key} {text(best[key])}"
        for key in ("clusters", "neighbours", "tolerance")
        if best.get(key)
    ]
    return [f"Tuning chose {some_of(chosen)}."]


def _tastes(fit: Mapping[str, Any]) -> list[Part]:
    """Set out each taste's mean and its spread between markets, with any errors of the mean."""
    names, means, spreads = fit["parameters"], fit["mean_tastes"], fit["taste_spreads"]
    if "bootstrap" in fit:
        errors = fit["bootstrap"]["errors"]["mean_tastes"]
        return [
            _with_errors(["parameter", "mean", "bootstrap error"], names, means, errors, spreads)
        ]
    if "prior_errors" in fit:
        tables: list[Part] = []
        for m, markets in enumerate(fit["cluster_markets"]):
            heading = "parameter"
            if len(fit["priors"]) > 1:
                heading = f"cluster {m} ({counted(markets, 'market')})"
            own = (fit[key][m] for key in ("priors", "prior_errors", "prior_spreads"))
            tables.append(_with_errors([heading, "prior mean", "standard error"], names, *own))
        return tables
    headings = ["parameter", "mean", "spread"]
    rows = [[name, digits(means[name]), digits(spreads[name])] for name in names]
    if len(rows) <= _FOLDED:
        return [table_of(headings, rows)]
    half = (len(rows) + 1) // 2
    right = [*rows[half:], ["", "", ""]]
    folded = [[*row, "", *right[n]] for n, row in enumerate(rows[:half])]
    return [table_of([*headings, " ", *headings], folded, words=["parameter"])]


def _with_errors(
    headings: list[str],
    names: list[str],
    means: Mapping[str, float],
    errors: Mapping[str, float | None],
    spreads: Mapping[str, float],
) -> TextTable:
    rows = [
        [name, *Estimate(name, means[name], errors[name]).cells(), digits(spreads[name])]
        for name in names
    ]
    return table_of([*headings, "t", "p", "spread"], rows)
