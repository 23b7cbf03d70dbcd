"""Latent classes in full, as the tables that `--verbose` prints.

Each function takes out of the summary the keys that it shows.
"""

from collections.abc import Iterator
from typing import Any

from glam_spark.report.text import TextTable, beside, records_table, table_of


def class_tables(summary: dict[str, Any]) -> Iterator[TextTable]:
    if "parameters" not in summary:  # with `by`, only each segment's own summary has them
        return
    if len(fits := summary.pop("comparison")) > 1:
        likelihoods = [
            f"{kind}log_likelihood" for kind in ("", "joint_", "validation_", "holdout_")
        ]
        yield records_table(
            fits, ["classes", *likelihoods, "bic", "sample_bic", "starts_at_best", "chosen"]
        )
    del summary["standard_errors"], summary["membership"]
    summary.pop("wrong_signs", None)  # a warning names them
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
