"""Discrete choice estimation for large travel data.

The names in `__all__` are the public API. The subpackages are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from glam_spark.errors import InputError
from glam_spark.version import __version__

if TYPE_CHECKING:
    from glam_spark.api import (
        Aggregation,
        Comparison,
        Glam,
        GlamResult,
        HypothesisTest,
        LatentClass,
        LatentClassResult,
        Logit,
        LogitResult,
        ModelTable,
        PolicyResult,
        RouteChoice,
        RouteChoiceResult,
        aggregate,
        ask,
        compare,
        hausman_test,
        horowitz_test,
        likelihood_ratio_test,
        side_by_side,
        write_report,
    )

__all__ = [
    "Aggregation",
    "Comparison",
    "Glam",
    "GlamResult",
    "HypothesisTest",
    "InputError",
    "LatentClass",
    "LatentClassResult",
    "Logit",
    "LogitResult",
    "ModelTable",
    "PolicyResult",
    "RouteChoice",
    "RouteChoiceResult",
    "__version__",
    "aggregate",
    "ask",
    "compare",
    "hausman_test",
    "horowitz_test",
    "likelihood_ratio_test",
    "side_by_side",
    "write_report",
]


def __getattr__(name: str) -> Any:
    # The API is imported on first use, so the command line and executors load only what they need.
    if name in __all__:
        return getattr(import_module("glam_spark.api"), name)
    raise AttributeError(f"module 'glam_spark' has no attribute '{name}'")
