"""Estimates and tests, as summaries and as rows of tables."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.engine.cases import Array
from glam_spark.models.likelihood.covariance import Estimates
from glam_spark.models.likelihood.hypotheses import HypothesisTest
from glam_spark.models.likelihood.newton import Box
from glam_spark.study.choice_sections import Ratio
from glam_spark.summaries import JobWarning

TESTS = pa.schema(
    [
        *((name, pa.string()) for name in ("segment", "model", "against", "test")),
        ("statistic", pa.float64()),
        ("degrees_of_freedom", pa.int32()),
        ("p_value", pa.float64()),
        ("note", pa.string()),
    ]
)
ESTIMATE_COLUMNS = [
    *((name, pa.string()) for name in ("kind", "name", "status")),
    *((name, pa.float64()) for name in ("estimate", "standard_error", "robust_error")),
]
_WEAK = 1.96  # a cost taste within this many errors of zero leaves a ratio without bounds


def number(value: float) -> float | None:
    """Convert a number for JSON, in which one that is not finite becomes None."""
    return float(value) if math.isfinite(value) else None


def named(names: Iterable[str], values: Array) -> dict[str, float | None]:
    return dict(zip(names, map(number, values), strict=True))


def estimate_rows(found: Estimates, labels: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """A row for each quantity: its label, estimate and errors."""
    errors = {f"{kind}_error": found.errors(kind) for kind in found.covariances}
    return [
        {"status": "unidentified" if found.unidentified[i] else "estimated"}
        | label
        | {"estimate": number(found.values[i])}
        | {column: number(values[i]) for column, values in errors.items()}
        for i, label in enumerate(labels)
    ]


def taste_labels(names: Sequence[str], tastes: Array, box: Box) -> list[dict[str, Any]]:
    """Label each taste's row, with the status `fixed` or `on_bound` where that applies."""
    held = np.select([~box.free, ~box.inside(tastes)], ["fixed", "on_bound"], "")
    return [
        {"kind": "taste", "name": name} | ({"status": str(status)} if status else {})
        for name, status in zip(names, held, strict=True)
    ]


def value_of_time_rows(
    found: Estimates, names: Sequence[str], offset: int, wanted: Mapping[str, Ratio]
) -> list[dict[str, Any]]:
    """Make a row for each value of time in `wanted`, which is a ratio of two tastes.

    The tastes `names` start at position `offset` among the estimates.
    """
    at = {name: offset + k for k, name in enumerate(names)}
    ratios = found.ratios([(at[r.time], at[r.cost], r.scale) for r in wanted.values()])
    rows = estimate_rows(ratios, [{"kind": "value_of_time", "name": name} for name in wanted])
    weak = np.abs(found.values) <= _WEAK * np.nan_to_num(found.errors("robust"))
    for row, ratio in zip(rows, wanted.values(), strict=True):
        if weak[at[ratio.cost]] and row["status"] == "estimated":
            row["status"] = "weak_cost"
    return rows


def column(rows: Iterable[dict[str, Any]], kind: str, key: str) -> dict[str, Any]:
    """Map the name of each row of one `kind` to its value under `key`."""
    return {row["name"]: row[key] for row in rows if row["kind"] == kind}


def errors_of(rows: Iterable[dict[str, Any]], kind: str) -> dict[str, Any]:
    """Collect one kind of error for every parameter, by name."""
    return {row["name"]: row[f"{kind}_error"] for row in rows if row["kind"] != "value_of_time"}


def values_of_time(rows: Iterable[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    return {
        row["name"]: {key: row[key] for key in row if key == "estimate" or key.endswith("_error")}
        for row in rows
        if row["kind"] == "value_of_time"
    }


def status_warnings(rows: Sequence[dict[str, Any]]) -> list[JobWarning]:
    """Warn of estimates that are unidentified, on a bound, or divided by a weak cost taste."""
    messages = {
        "unidentified": (
            "the Hessian is singular, as from perfect separation or redundant terms or classes, so "
            "these have arbitrary values and no errors",
            "drop what is redundant, or hold them with `fixed` or `bounds`",
        ),
        "on_bound": (
            "on a bound, so without errors, and held there for the others' errors",
            "if the limit is one in `bounds`, check the term or widen the limit",
        ),
        "weak_cost": (
            "the cost taste is not clearly other than zero, so these values of time and their "
            "errors mean little",
            "check the cost term, or estimate on data in which costs vary more",
        ),
    }
    found = []
    for status, (meaning, remedy) in messages.items():
        if names := [_label(row) for row in rows if row["status"] == status]:
            found.append(JobWarning(status, f"{meaning}: {', '.join(names)}; {remedy}"))
    return found


def weighted_sample(trusted: str) -> str:
    """Say which kind of errors to trust under sampling weights."""
    return (
        f"the sample is weighted; rely on {trusted} errors, since standard ones, tests, AIC "
        "and BIC take the weights as counts"
    )


def test_row(model: str, against: str, test: HypothesisTest) -> dict[str, Any]:
    return {"model": model, "against": against, **vars(test)}


def _label(row: Mapping[str, Any]) -> str:
    name = row["name"]
    if "class" in row and row["kind"] not in ("taste", "value_of_time"):
        name = f"membership {name}" if name == row["kind"] else f"{row['kind']} of {name}"
    return f"{name} in class {row['class']}" if "class" in row else name
