"""What the reader of a policy's answers must know of the model that gave them.

The model may have been fitted in an earlier run, whose own warnings are long out of sight.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from glam_spark.jobs.model_names import MODEL_NAMES
from glam_spark.report.parameters import error_kind, taste_forms
from glam_spark.study.policy_sections import Policy
from glam_spark.summaries import JobWarning

Summary = Mapping[str, Any]

_CLEAR = 1.96  # a taste within this many errors of zero may be none


def model_warnings(model: str, summary: Summary, policy: Policy) -> Iterator[JobWarning]:
    """Warn of a model that did not converge, or whose cost taste cannot value anything."""
    if summary.get("converged") is False:
        text = (
            f"the {MODEL_NAMES[model]} did not converge, so its answers are unsound; fit it again"
        )
        yield JobWarning("unconverged_model", f"{text} with more `max_passes`")
    is_valued = policy.value_of_time or policy.compensating_variation
    if not policy.cost_parameter or not (is_valued or policy.scenarios or policy.sweeps):
        return
    costs = list(_cost_tastes(summary, policy.cost_parameter))
    if weak := sum(1 for taste, error in costs if error and abs(taste) <= _CLEAR * error):
        some = f" in {weak} of {len(costs)} groups of tastes" if len(costs) > 1 else ""
        yield JobWarning(
            "weak_cost",
            f"the taste for '{policy.cost_parameter}' is not clearly other than zero{some}, so "
            "values of time and surplus mean little; check the cost term, or use data in which "
            "costs vary more",
        )


def _cost_tastes(summary: Summary, cost: str) -> Iterator[tuple[float, float | None]]:
    """Yield the cost taste of each segment, class or cluster, with its error, where it has one."""
    if "segments" in summary:
        for fit in summary["segments"].values():
            yield from _cost_tastes(fit, cost)
    elif "prior_errors" in summary:
        for prior, errors in zip(summary["priors"], summary["prior_errors"], strict=True):
            yield prior[cost], errors[cost]
    elif "bootstrap" in summary:
        yield summary["mean_tastes"][cost], summary["bootstrap"]["errors"]["mean_tastes"][cost]
    elif "class_sizes" in summary:
        for tastes, errors in zip(summary["parameters"], summary["robust_errors"], strict=True):
            yield tastes[cost], errors[cost]
    elif "robust_errors" in summary and cost not in taste_forms(summary):
        yield summary["parameters"][cost], summary[f"{error_kind(summary)}_errors"][cost]
