"""A logit's estimates in full, as the tables that `--verbose` prints.

Each function takes out of the summary the keys that it shows.
"""

from collections.abc import Iterator
from typing import Any

from glam_spark.report.parameters import errors_table
from glam_spark.report.text import TextTable, records_table


def logit_tables(summary: dict[str, Any]) -> Iterator[TextTable]:
    if "parameters" in summary:  # with `by`, only each segment's own summary has them
        yield errors_table(summary)
    if tastes := summary.pop("random_tastes", None):
        rows = [{"random_taste": name} | found for name, found in tastes.items()]
        yield records_table(rows, list(rows[0]))
    if values := summary.pop("value_of_time_distribution", None):
        rows = [
            found | {"value_of_time": name, "5%": quantiles["0.05"], "95%": quantiles["0.95"]}
            for name, found in values.items()
            for quantiles in [found["quantiles"]]
        ]
        yield records_table(
            rows, ["value_of_time", "mean", "5%", "median", "95%", "negative_share"]
        )
    if simulation := summary.get("simulation"):
        summary["simulation"] = {key: value for key, value in simulation.items() if key != "errors"}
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
