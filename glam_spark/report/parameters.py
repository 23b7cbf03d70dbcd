"""A logit's further parameters, under the names by which its summary gives their errors."""

from collections.abc import Mapping
from typing import Any

from glam_spark.study.logit_extensions import allocation_name, correlation_name, spread_name

FURTHER_KEYS = ("nests", "allocations", "scales", "spreads", "correlations")


def further_parameters(summary: Mapping[str, Any]) -> dict[str, tuple[str, float | None]]:
    """Return what each one is, and its estimate, by name."""
    nests, allocations, scales, spreads, correlations = (summary.get(k, {}) for k in FURTHER_KEYS)
    return {
        **{name: ("log-sum coefficient", value) for name, value in nests.items()},
        **{
            allocation_name(member, nest): ("allocation", value)
            for member, shares in allocations.items()
            for nest, value in shares.items()
        },
        **{name: ("scale", value) for name, value in scales.items()},
        **{spread_name(name): ("spread", value) for name, value in spreads.items()},
        **{
            correlation_name(first, second): ("correlation", value)
            for first, others in correlations.items()
            for second, value in others.items()
        },
    }


def taste_forms(summary: Mapping[str, Any]) -> dict[str, str]:
    """Say what an estimate is, for each taste where it is not simply the taste or its mean."""
    forms = dict.fromkeys(summary.get("willingness_to_pay", ()), "willingness to pay")
    for name, found in summary.get("random_tastes", {}).items():
        if found["distribution"].endswith("lognormal"):
            forms[name] = f"logarithm of {forms.get(name, 'its size')}"
    return forms
