"""Stored tables laid out for people: a column for each key, parameter and alternative."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from glam_spark.engine import expr as x
from glam_spark.engine.table import Table
from glam_spark.jobs.declaration import Job, Spreads
from glam_spark.study.schema import Study


def widen(job: Job, name: str, table: Table, study: Study, summary: Mapping[str, Any]) -> Table:
    """Spread each map of a job's table over columns, for the study and summary that made it."""
    spreads = _shared_spreads(
        study, [*summary.get("alternatives", []), *summary.get("new_alternatives", [])]
    ) | job.spreads(study, summary)
    hidden = set(job.tables[name].hidden)
    if not job.shows_segment(study, summary):
        hidden.add("segment")
    shown = [field for field in table.schema if field.name not in hidden]
    plain = {field.name for field in shown if not pa.types.is_map(field.type)}
    columns = {}
    for field in shown:
        if field.name in plain:
            columns[field.name] = table[field.name]
            continue
        prefix, entries = spreads[field.name]
        kind: x.Kind = "number" if pa.types.is_floating(field.type.item_type) else "text"
        for entry in entries:
            label = prefix + entry
            while label in plain or label in columns:
                label = f"{'key' if field.name == 'keys' else field.name}_{label}"
            columns[label] = x.entry(table[field.name], entry, kind)
    return table.select(columns)


def parameters_of(study: Study, alternatives: list[str]) -> list[str]:
    """The parameters of a model with these alternatives, controls included, in their order."""
    return list(dict.fromkeys(name for each in alternatives for name in study.terms(each)))


def _shared_spreads(study: Study, alternatives: list[str]) -> Spreads:
    """The column prefix and the entries of each map that several families' tables have."""
    return {
        "keys": ("", study.keys),
        "tastes": ("taste_", parameters_of(study, alternatives)),
        **{name: (f"{name}_", alternatives) for name in ("observed", "fitted", "predicted")},
        "named": ("name_", alternatives),
    }
