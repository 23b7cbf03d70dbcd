"""The Python API: models and results, on pandas frames (with no JVM) or on Spark frames."""

from glam_spark.api.benchmarks import Comparison, compare
from glam_spark.api.choice import LatentClass, LatentClassResult, Logit, LogitResult
from glam_spark.api.figures import write_report
from glam_spark.api.glam import Aggregation, Glam, GlamResult, aggregate
from glam_spark.api.hypotheses import hausman_test, horowitz_test, likelihood_ratio_test
from glam_spark.api.model_table import ModelTable, side_by_side
from glam_spark.api.questions import PolicyResult, ask
from glam_spark.api.routes import RouteChoice, RouteChoiceResult
from glam_spark.models.likelihood.hypotheses import HypothesisTest

__all__ = [
    "Aggregation",
    "Comparison",
    "Glam",
    "GlamResult",
    "HypothesisTest",
    "LatentClass",
    "LatentClassResult",
    "Logit",
    "LogitResult",
    "ModelTable",
    "PolicyResult",
    "RouteChoice",
    "RouteChoiceResult",
    "aggregate",
    "ask",
    "compare",
    "hausman_test",
    "horowitz_test",
    "likelihood_ratio_test",
    "side_by_side",
    "write_report",
]
