"""Stored tables pivoted for people: a column for each key, parameter and alternative."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, parquet

from glam_spark.data.attributes import Attributes
from glam_spark.engine import expr as x
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.study.policy_sections import BY_ALTERNATIVE, QUANTILES, Policy
from glam_spark.study.schema import Study

# table: the columns that order its rows; none for a small one that is written in order
TABLES = {
    "markets": ("market", "alternative"),
    "tastes": ("market",),
    "priors": ("pass", "cluster"),
    "assignments": ("sample", "market"),
    "drift": (),
    "bootstrap": (),
    "tuning": (),
    "comparison": (),
    "comparison_parameters": (),
    "policy_responses": (),
    "policy_values": (),
    "policy_scenarios": (),
    "policy_discounts": (),
    "policy_intervals": (),
    "policy_markets": ("sample", "market"),
    "route_parameters": (),
    "route_tests": (),
    "route_holdouts": (),
    "route_flows": (),
    "route_paths": ("trip",),
    "route_skims": ("origin", "destination"),
    "route_simulated": ("trip", "step"),
    "logit_sensitivity": (),
    "logit_fits": (),
    "logit_parameters": (),
    "logit_tests": (),
    "logit_predictions": ("sample", "market"),
    "class_fits": (),
    "class_parameters": (),
    "class_profiles": (),
    "class_elasticities": (),
    "class_trace": (),
    "class_tests": (),
    "class_memberships": ("sample", "decision_maker"),
    "class_predictions": ("sample", "market"),
}
_JOBS = {"logit": "logit", "class": "latent_class"}  # by the first word of a table's name


def alternatives_of(summaries: Mapping[str, Any]) -> list[str]:
    return next((s["alternatives"] for s in summaries.values() if "alternatives" in s), [])


def widen(which: str, table: Table, study: Study, summaries: Mapping[str, Any]) -> Table:
    """Spread each map of the named table over columns, for the study and the run that made it."""
    alternatives, fitted = alternatives_of(summaries), summaries.get("latent_class", {})
    classes = max(fit.get("classes", 0) for fit in fitted.get("segments", {"": fitted}).values())
    traits = study.latent_class.traits if study.latent_class else []
    attributes = Attributes.of(study, alternatives)
    parameters = list(dict.fromkeys(name for terms in attributes.terms.values() for name in terms))
    spread = {
        "keys": ("", study.keys),
        "attributes": ("", list(attributes.own)),
        "market_attributes": ("", list(attributes.shared)),
        "tastes": ("taste_", parameters),
        "errors": (
            "error_",
            parameters * bool(study.estimate and study.estimate.method == "posterior"),
        ),
        "baseline": ("", []),
        "priors": ("prior_", parameters),
        **{
            name: (f"{name}_", alternatives)
            for name in ("observed", "fitted", "predicted", "contribution", "elasticity")
        },
        "shares": ("share_", alternatives),
        "means": ("mean_", [trait.text for trait in traits]),
        **{name: (f"{name}_", list(map(str, range(classes)))) for name in ("prior", "posterior")},
    }
    if which.startswith("policy") and study.policy:
        spread |= _policy_maps(study.policy, alternatives)
    if routes := study.route_choice:
        spread |= {
            "labels": ("", list(routes.skim_labels)),
            "expected": ("expected_", list(routes.utility)),
        }
    # The segment stands among the keys, or after them, or nowhere if the study has none.
    segmented = study.segment_key not in (None, *study.keys)
    if job := _JOBS.get(which.split("_")[0]):
        segmented = "segments" in summaries[job]
    hidden = {
        "place",
        "fitted_model",
        *["model"] * which.endswith("_fits"),
        *["segment"] * (not segmented),
    }
    plain = {
        name
        for name in table.schema.names
        if name not in hidden and not pa.types.is_map(table.schema.field(name).type)
    }
    columns = {}
    for name in table.schema.names:
        if name in plain:
            columns[name] = table[name]
        elif name not in hidden:
            prefix, entries = spread[name]
            for entry in entries:
                label = prefix + entry
                if name == "market_attributes" and entry in study.keys:
                    continue
                while label in plain or label in columns:
                    label = f"{'key' if name == 'keys' else name}_{label}"
                columns[label] = x.entry(
                    table[name], entry, "text" if name in ("keys", "labels") else "number"
                )
    return table.select(columns)


def _policy_maps(policy: Policy, alternatives: list[str]) -> dict[str, tuple[str, list[str]]]:
    levels = [f"{level:g}" for level in QUANTILES]
    entries = {
        "own_elasticity": list(policy.responses),
        "value_of_time": policy.value_of_time,
        "compensating_variation": policy.compensating_variation,
        "surplus_change": list(policy.scenarios),
        "below_toll": [f"{toll:g}" for toll in policy.tolls],
        **dict.fromkeys(("quantiles", "weighted_quantiles"), levels),
        **dict.fromkeys(BY_ALTERNATIVE, alternatives),
    }
    return {name: (f"{name}_", names) for name, names in entries.items()}


def write_file(table: Table, order: tuple[str, ...], path: Path) -> int:
    """Write one local file, whole or not at all, a part at a time. Returns the number of rows."""
    as_csv, rows = path.suffix.lower() == ".csv", 0
    schema = _flat(table.schema.empty_table()).schema if as_csv else table.schema
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with (csv.CSVWriter if as_csv else parquet.ParquetWriter)(str(partial), schema) as writer:
            for part in table.stream(order):
                writer.write_table((_flat(part) if as_csv else part).cast(schema))
                rows += len(part)
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error}") from None
    finally:
        partial.unlink(missing_ok=True)
    return rows


def _flat(table: pa.Table) -> pa.Table:
    """Lists as text, which CSV can hold; and text that no spreadsheet takes for a formula."""
    columns = [pc.binary_join(c, "; ") if pa.types.is_list(c.type) else c for c in table.columns]
    columns = [_inert(c) if pa.types.is_string(c.type) else c for c in columns]
    return pa.table(columns, _inert(pa.array(table.column_names, pa.string())).to_pylist())


def _inert(texts: Any) -> Any:
    number = pc.match_substring_regex(texts, r"^[-+]?[0-9]+\.?[0-9]*$")
    return pc.if_else(
        number, texts, pc.replace_substring_regex(texts, r"^(\s*[-+=@]|[\t\r])", r"'\1")
    )
