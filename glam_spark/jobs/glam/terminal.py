"""GLAM's estimates in full, as the tables that `--verbose` prints.

Each function takes out of the summary the keys that it shows.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

from glam_spark.errors import counted
from glam_spark.report.text import TextTable, beside, table_of


def taste_tables(summary: dict[str, Any]) -> Iterator[TextTable]:
    if tuning := summary.pop("tuning", None):
        summary["tuned"] = tuning["best"]
        yield _grid(tuning)
    keys, bootstrap = ("mean_tastes", "taste_spreads"), summary.pop("bootstrap", None)
    columns, errors = [*map(summary.pop, keys), *summary.pop("priors")], None
    summary.pop("posterior_model", None)
    if spreads := summary.pop("prior_spreads", None):
        errors = [
            dict.fromkeys(columns[0]),
            dict.fromkeys(columns[1]),
            *summary.pop("prior_errors"),
        ]
    if bootstrap:
        summary["bootstrap_replicates"] = bootstrap["replicates"]
        errors = [*map(bootstrap["errors"].get, keys), *bootstrap["errors"]["priors"]]
    rows = [
        [
            name,
            *(
                beside(c[name], errors[i][name]) if errors else f"{c[name]:.4f}"
                for i, c in enumerate(columns)
            ),
        ]
        for name in summary.pop("parameters")
    ]
    rows += [
        [f"prior spread: {name}", "", "", *(s[name] for s in spreads)]
        for name in (spreads[0] if spreads else ())
    ]
    rows.append(["(markets)", summary["markets"], "", *summary.pop("cluster_markets")])
    summary.pop("on_bound", None)  # a warning has it
    priors = (f"prior {m}" for m in range(len(columns) - 2))
    yield table_of(["parameter", "mean taste", "spread", *priors], rows)
    for m, matrix in enumerate(summary.pop("prior_correlations", ())):
        if strongest := _strongest(matrix):
            summary[f"prior_{m}_correlations"] = strongest


def _strongest(correlations: Mapping[str, Mapping[str, float]]) -> str:
    """List a prior's three strongest correlations; --json has them all."""
    pairs = sorted(combinations(correlations, 2), key=lambda p: -abs(correlations[p[0]][p[1]]))
    return ", ".join(f"{a} and {b} {correlations[a][b]:.2f}" for a, b in pairs[:3])


def _grid(tuning: Mapping[str, Any]) -> TextTable:
    """Lay out the validation scores as in the GLAM paper's Table 7."""
    rows: dict[str, list[Any]] = {}
    for point in tuning["grid"]:
        label = counted(point["neighbours"], "neighbour") if point["neighbours"] else "spatial"
        label = (
            label if point["tolerance"] is None else f"tolerance {point['tolerance']:g}, {label}"
        )
        rows.setdefault(label, [label]).append(point[tuning["metric"]])
    clusters = dict.fromkeys(counted(point["clusters"], "cluster") for point in tuning["grid"])
    return table_of([f"validation {tuning['metric']}", *clusters], rows.values())
