"""Checking whether an earlier job's result is outdated, by the rules that its family declares."""

from collections.abc import Mapping, Sequence
from typing import Any

from glam_spark.errors import InputError
from glam_spark.jobs.declaration import Job
from glam_spark.jobs.outcome import Earlier
from glam_spark.study.loading import check_study
from glam_spark.study.schema import Study
from glam_spark.workflow.registry import JOBS


def changed_key(job: Job, earlier: Earlier, study: Study, keys: Sequence[str]) -> str | None:
    """The first of some study keys whose value is not what it was when the job ran."""
    then, now = check_study(earlier.study).for_jobs(job.name, "assign").record(), study.record()
    return next((key for key in keys if _value(job, then, key) != _value(job, now, key)), None)


def require_same_inputs(job: Job, earlier: Earlier, inputs: Mapping[str, Any]) -> None:
    """Refuse a result that was made from other files, or other results, than this run has read."""
    for source in job.derived_from:
        table = str(JOBS[source].main_table)
        if earlier.inputs.get(table, {"run_id": earlier.run_id}) != inputs.get(table):
            raise InputError(f"`{source}` has run since `{job.name}` did; run `{job.name}` again")
    joins = [key for key in inputs if key.startswith("data.join.")]
    for key in (*job.fingerprinted, *(joins if "data.path" in job.fingerprinted else ())):
        if key in inputs and inputs[key] != earlier.inputs.get(key):
            change = f"{key} has changed since `{job.name}` ran"
            if key == "data.path":
                change = f"the data has changed since `{job.name}` ran, and the holdout with it"
            raise InputError(f"{change}; run that job again")


def without_paths(data: Mapping[str, Any]) -> dict[str, Any]:
    """Copy the record of a `data` section, with the paths of its files blanked."""
    return {**data, "path": None, "join": [join | {"path": None} for join in data["join"]]}


def _value(job: Job, record: Any, key: str) -> Any:
    for part in key.split("."):
        record = (record or {}).get(part)
    if key == "data":  # the data may move, and a fraction is drawn only once the markets are made
        drawn_later = job.makes_markets and isinstance(record.get("holdout"), float)
        record = without_paths(record) | {"holdout": None if drawn_later else record.get("holdout")}
    return record or None
