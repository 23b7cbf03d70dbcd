"""How each job's summary reads on a terminal: which keys are lines, and which make tables."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from rich.table import Table

Summary = Mapping[str, Any]
_ERRORS = ("standard", "robust", "clustered")


def arrange(job: str, summary: Summary) -> tuple[dict[str, Any], list[Table]]:
    """The keys to print a line each, and tables of the rest."""
    rest = {key: value for key, value in summary.items() if value not in (None, [], {})}
    for key in ("warnings", "segments", "failed_segments"):
        rest.pop(key, None)
    maker = {"estimate": _priors, "logit": _logit, "latent_class": _classes}.get(job)
    tables = list(maker(rest)) if maker and "parameters" in rest else []
    if tests := rest.pop("tests", None):
        tables.append(_records(tests, ["test", "model", "against", "statistic", "p_value", "note"]))
    return rest, tables


# Each of these takes out of the summary the keys that it shows.


def _priors(summary: dict[str, Any]) -> Iterator[Table]:
    priors, means = summary.pop("priors"), summary.pop("mean_tastes")
    rows = [
        [name, *(f"{tastes[name]:.4f}" for tastes in (means, *priors))]
        for name in summary.pop("parameters")
    ]
    rows.append(["(markets)", summary["markets"], *summary.pop("cluster_markets")])
    summary.pop("on_bound", None)  # a warning has it
    yield _table(["parameter", "mean taste", *(f"prior {m}" for m in range(len(priors)))], rows)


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
    yield _table(["parameter", "estimate", *(f"{kind} error" for kind in errors)], rows)


def _classes(summary: dict[str, Any]) -> Iterator[Table]:
    if len(fits := summary.pop("comparison")) > 1:
        likelihoods = [
            f"{kind}log_likelihood" for kind in ("", "joint_", "validation_", "holdout_")
        ]
        yield _records(
            fits, ["classes", *likelihoods, "bic", "sample_bic", "starts_at_best", "chosen"]
        )
    del summary["standard_errors"], summary["membership"]
    tastes, errors = summary.pop("parameters"), summary.pop("robust_errors")
    rows = [["size", *summary.pop("class_sizes")]]
    rows += [
        [name, *(_beside(t[name], e[name]) for t, e in zip(tastes, errors, strict=True))]
        for name in tastes[0]
    ]
    values = summary.pop("value_of_time")
    rows += [
        [
            f"value of time: {name}",
            *(_beside(v[name]["estimate"], v[name]["robust_error"]) for v in values),
        ]
        for name in values[0]
    ]
    for label, key in (("mean", "profiles"), ("share", "class_shares")):
        each = summary.pop(key)
        rows += [[f"{label}: {name}", *(found[name] for found in each)] for name in each[0]]
    yield _table(["(robust errors)", *(f"class {s}" for s in range(len(tastes)))], rows)


def _beside(estimate: float | None, error: float | None) -> str:
    return f"{_cell(estimate)} ({_cell(error)})"


def _records(records: Sequence[Summary], keys: Sequence[str]) -> Table:
    """Without the columns that no record fills."""
    keys = [key for key in keys if any(record.get(key) is not None for record in records)]
    rows = [[record.get(key) for key in keys] for record in records]
    return _table([key.replace("_", " ") for key in keys], rows)


def _table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
    table = Table(box=None, padding=(0, 0, 0, 2))
    for i, heading in enumerate(headings):
        table.add_column(heading, justify="right" if i and heading != "note" else "left")
    for row in rows:
        table.add_row(*map(_cell, row))
    return table


def _cell(value: Any) -> str:
    return "-" if value is None else text(value)


def text(value: Any) -> str:
    """Any value of a summary, on one line."""
    match value:
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case float():
            return f"{value:,.2f}".removesuffix(".00") if abs(value) >= 100 else f"{value:.4g}"
        case dict():
            return ", ".join(f"{key.replace('_', ' ')} {text(item)}" for key, item in value.items())
        case list():
            return ", ".join(map(text, value))
    return "undefined" if value is None else str(value)
