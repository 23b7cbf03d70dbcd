"""The checks that several families make of their results: convergence, totals and the holdout."""

from collections.abc import Mapping, Sequence
from typing import Any

from glam_spark.errors import counted
from glam_spark.report.brief import Check
from glam_spark.report.text import TextTable, amount, table_of
from glam_spark.summaries import TripTotals

Summary = Mapping[str, Any]

WEAK_COST = "the cost taste is too uncertain to give values in money"
_UNTOLD = {
    "unidentified": "some parameters are not identified",
    "weak_cost": WEAK_COST,
}
NO_HOLDOUT = Check("untested", "No data was held out.", "nothing was held out")
HOLD_OUT = "To test the model on data that it has not seen, set data.holdout, such as to 0.2."


def convergence(summary: Summary, model: str) -> Check:
    """Check that a fit converged."""
    if not summary["converged"]:
        return Check("failed", "The fit did NOT converge.", f"{model} did NOT converge")
    if passes := summary.get("passes"):
        return Check("passed", f"The fit converged by pass {passes:,}.")
    return Check("passed", "The fit converged.")


def identification(summary: Summary) -> list[Check]:
    """Doubt a fit that has warned of parameters or values of time which the data cannot tell."""
    kinds = {warning.kind for warning in summary["warnings"]}
    return [Check.of_fault("doubtful", fault) for kind, fault in _UNTOLD.items() if kind in kinds]


def totals(summary: Summary, key: str, is_held_out: bool) -> list[Check]:
    """Check the predicted totals under a key of a summary, if it has them.

    They fail where the job has warned of them, which takes a miss both large and beyond chance.
    """
    found: TripTotals = summary.get(key) or {}
    misses = {
        name: ratio - 1 for name, trips in found.items() if (ratio := trips["ratio"]) is not None
    }
    if not misses:
        return []
    worst = max(misses, key=lambda name: abs(misses[name]))
    way = "high" if misses[worst] > 0 else "low"
    which = "Held-out totals" if is_held_out else "Totals in sample"
    if abs(misses[worst]) < 1e-6 and not is_held_out:
        finding = f"{which} match, as the constants ensure."
    elif abs(misses[worst]) < 0.005:
        finding = f"{which} match the observed trips."
    else:
        finding = f"{which} miss by up to {abs(misses[worst]):.0%} ({worst} too {way})."
    kind = "wrong_holdout_totals" if is_held_out else "wrong_totals"
    if any(warning.kind == kind for warning in summary["warnings"]):
        return [Check("doubtful", finding, "predicted totals miss the observed trips")]
    if abs(misses[worst]) > 0.1:
        finding = f"{finding.removesuffix('.')}, which could be chance."
    return [Check("passed", finding)]


def totals_table(summary: Summary, key: str, heading: str) -> list[TextTable]:
    """Set each alternative's predicted trips beside its observed ones, if the summary has them."""
    rows = [
        [name, *(amount(trips[column]) for column in ("observed", "predicted", "ratio"))]
        for name, trips in (summary.get(key) or {}).items()
    ]
    return [table_of([heading, "observed", "predicted", "ratio"], rows)] if rows else []


def holdout_likelihood(summary: Summary) -> Check:
    """Check that a model of choices predicts those held out better than equal shares would."""
    if not summary.get("holdout_cases"):
        return NO_HOLDOUT
    cases, rho2 = counted(summary["holdout_cases"], "held-out case"), summary.get("holdout_rho2")
    if "segments" in summary:
        rho2 = _pooled_rho2([fit for fit in summary["segments"].values() if fit["holdout_cases"]])
    if rho2 is None:
        return Check("doubtful", "The holdout could not be scored.", "the holdout has no score")
    finding = f"On {cases} rho² is {rho2:.3f}, against {summary['rho2']:.3f} in sample"
    if rho2 > 0:
        return Check("passed", f"{finding}; equal shares score 0.")
    fault = "equal shares predict the holdout better"
    return Check("doubtful", f"{finding}, so {fault}.", fault)


def _pooled_rho2(fits: Sequence[Summary]) -> float | None:
    """Combine segments' held-out rho², each of which is one minus a ratio of log-likelihoods."""
    if any(fit["holdout_rho2"] in (None, 1) for fit in fits):
        return None
    found = sum(fit["holdout_log_likelihood"] for fit in fits)
    equal_shares = sum(fit["holdout_log_likelihood"] / (1 - fit["holdout_rho2"]) for fit in fits)
    return 1 - found / equal_shares
