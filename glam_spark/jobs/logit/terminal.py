"""A logit's estimates as tables for a terminal.

Each function takes out of the summary the keys that it shows.
"""

from collections.abc import Iterator
from typing import Any

from rich.table import Table

from glam_spark.report.terminal import estimates_table, records_table


def logit_tables(summary: dict[str, Any]) -> Iterator[Table]:
    if "parameters" in summary:  # with `by`, only each segment's own summary has them
        yield estimates_table(summary)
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
