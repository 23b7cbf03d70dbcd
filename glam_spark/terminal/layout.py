"""How each job's summary reads on a terminal: which keys are lines, and which make tables."""

from collections.abc import Iterator, Mapping
from typing import Any

from rich.table import Table

from glam_spark.errors import counted
from glam_spark.terminal.cells import beside, records_table, table_of
from glam_spark.terminal.policy import policy_tables

Summary = Mapping[str, Any]
_ERRORS = ("standard", "robust", "clustered")
_METRICS = {"mae": "mae", "accuracy": "accuracy", "adjusted_r2": "adj. R²"}


def arrange(job: str, summary: Summary) -> tuple[dict[str, Any], list[Table]]:
    """The keys to print a line each, and tables of the rest."""
    rest = {key: value for key, value in summary.items() if value not in (None, [], {})}
    for key in ("warnings", "segments", "failed_segments", "figures"):
        rest.pop(key, None)
    maker = {
        "estimate": _glam,
        "compare": _compared,
        "logit": _logit,
        "latent_class": _classes,
        "policy": policy_tables,
        "route_choice": _logit,
    }
    tables = (
        list(maker[job](rest))
        if job in maker and {"parameters", "models", "model"} & {*rest}
        else []
    )
    if equations := rest.pop("first_stage", None):
        rows = [row | {"first_stage": row["attribute"]} for row in equations]
        tables.append(
            records_table(rows, ["first_stage", "alternative", "markets", "r2", "f_statistic"])
        )
    if rows := [row for row in rest.pop("drift", ()) if row["before"] is not None]:
        tables.append(
            records_table(rows, ["measure", "name", "cluster", "before", "after", "change"])
        )
    if tests := rest.pop("tests", None):
        tables.append(
            records_table(tests, ["test", "model", "against", "statistic", "p_value", "note"])
        )
    return rest, tables


# Each of these takes out of the summary the keys that it shows.


def _glam(summary: dict[str, Any]) -> Iterator[Table]:
    if tuning := summary.pop("tuning", None):
        summary["tuned"] = tuning["best"]
        yield _grid(tuning)
    keys, bootstrap = ("mean_tastes", "taste_spreads"), summary.pop("bootstrap", None)
    columns, errors = [*map(summary.pop, keys), *summary.pop("priors")], None
    summary.pop("posterior_model", None)
    if spreads := summary.pop("prior_spreads", None):
        errors = [*[dict.fromkeys(columns[0])] * 2, *summary.pop("prior_errors")]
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


def _grid(tuning: Summary) -> Table:
    """As the GLAM paper's Table 7."""
    rows: dict[str, list[Any]] = {}
    for point in tuning["grid"]:
        label = counted(point["neighbours"], "neighbour") if point["neighbours"] else "spatial"
        label = (
            label if point["tolerance"] is None else f"tolerance {point['tolerance']:g}, {label}"
        )
        rows.setdefault(label, [label]).append(point[tuning["metric"]])
    clusters = dict.fromkeys(counted(point["clusters"], "cluster") for point in tuning["grid"])
    return table_of([f"validation {tuning['metric']}", *clusters], rows.values())


def _compared(summary: dict[str, Any]) -> Iterator[Table]:
    """As its Tables 5 and 6."""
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
            scores.append([label, *metrics, model["seconds"]])
    if fitted := [name for name, model in models.items() if model.get("parameters")]:
        labels = sorted(cells, key=lambda label: ": " in label)
        rows = [[label, *(cells[label].get(name, "") for name in fitted)] for label in labels]
        yield table_of(["(errors)", *fitted], rows)
    headings = (f"{sample}: {metric}" for sample in ("in", "out") for metric in _METRICS.values())
    yield table_of(["model", *headings, "seconds"], scores)


def _logit(summary: dict[str, Any]) -> Iterator[Table]:
    errors = {k: summary.pop(f"{k}_errors") for k in _ERRORS if f"{k}_errors" in summary}
    rows = [
        [name, value, *(e[name] for e in errors.values())]
        for name, value in summary.pop("parameters").items()
    ]
    for name, found in summary.pop("value_of_time", {}).items():
        rows.append(
            [
                f"value of time: {name}",
                found["estimate"],
                *(found[f"{kind}_error"] for kind in errors),
            ]
        )
    yield table_of(["parameter", "estimate", *(f"{kind} error" for kind in errors)], rows)
    if externality := summary.pop("externality", None):
        summary |= {"eta": externality["eta"], "unique_fixed_point": externality["unique"]}
        if found := [
            row | row.get("tastes", {}) | {"slope_multiple": row["multiple"]}
            for row in externality["sensitivity"]
        ]:
            yield records_table(
                found,
                ["slope_multiple", "log_likelihood", *externality["plain_parameters"], "failure"],
            )


def _classes(summary: dict[str, Any]) -> Iterator[Table]:
    if len(fits := summary.pop("comparison")) > 1:
        likelihoods = [
            f"{kind}log_likelihood" for kind in ("", "joint_", "validation_", "holdout_")
        ]
        yield records_table(
            fits, ["classes", *likelihoods, "bic", "sample_bic", "starts_at_best", "chosen"]
        )
    del summary["standard_errors"], summary["membership"]
    tastes, errors = summary.pop("parameters"), summary.pop("robust_errors")
    rows = [["size", *summary.pop("class_sizes")]]
    rows += [
        [name, *(beside(t[name], e[name]) for t, e in zip(tastes, errors, strict=True))]
        for name in tastes[0]
    ]
    values = summary.pop("value_of_time")
    rows += [
        [
            f"value of time: {name}",
            *(beside(v[name]["estimate"], v[name]["robust_error"]) for v in values),
        ]
        for name in values[0]
    ]
    for label, key in (("mean", "profiles"), ("share", "class_shares")):
        each = summary.pop(key)
        rows += [[f"{label}: {name}", *(found[name] for found in each)] for name in each[0]]
    yield table_of(["(robust errors)", *(f"class {s}" for s in range(len(tastes)))], rows)
