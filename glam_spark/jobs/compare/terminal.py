"""A comparison in full, as the tables that `--verbose` prints.

Each function takes out of the summary the keys that it shows.
"""

from collections.abc import Iterator
from typing import Any

from glam_spark.jobs.compare.comparison import TOTALS, total_error
from glam_spark.report.text import TextTable, beside, table_of

_METRICS = {"mae": "mae", "accuracy": "accuracy", "adjusted_r2": "adj. R²"}


def comparison_tables(summary: dict[str, Any]) -> Iterator[TextTable]:
    """Lay out the parameters and the scores as in the GLAM paper's Tables 5 and 6."""
    models = {name: summary.pop(name) for name in summary.pop("models")}
    cells: dict[str, dict[str, str]] = {}
    scores = []
    for name, model in models.items():
        if model["failure"]:
            continue
        # Counts make the logit's choices look far more independent than they are.
        errors = model.get("clustered_errors" if name == "logit" else "robust_errors", {})
        tastes = [
            {
                "kind": "",
                "name": key,
                "estimate": value,
                "robust_error": errors[key] or model["robust_errors"][key],
            }
            for key, value in model["parameters"].items()
        ]
        for row in (*tastes, *model["other_parameters"]):
            label = f"{row['kind']}: {row['name']}".removeprefix(": ")
            cells.setdefault(label, {})[name] = beside(row["estimate"], row["robust_error"])
        for found in model["by_neighbours"] or [model]:
            label = f"{name}, K = {found['neighbours']}" if "neighbours" in found else name
            metrics = (
                (found[s] or {}).get(m) for s in ("in_sample", "out_of_sample") for m in _METRICS
            )
            totals = (total_error(found.get(key)) for key in TOTALS.values())
            scores.append([label, *metrics, *totals, model["seconds"]])
    if fitted := [name for name, model in models.items() if model.get("parameters")]:
        labels = sorted(cells, key=lambda label: ": " in label)
        rows = [[label, *(cells[label].get(name, "") for name in fitted)] for label in labels]
        yield table_of(["(errors)", *fitted], rows)
    headings = (f"{sample}: {metric}" for sample in ("in", "out") for metric in _METRICS.values())
    yield table_of(["model", *headings, "in: total error", "out: total error", "seconds"], scores)
