"""Which jobs a run does, and the mistakes that show before Spark starts."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from glam_spark.errors import InputError, suggest
from glam_spark.study.loading import check_study
from glam_spark.study.route_sections import TABLES
from glam_spark.study.schema import Study

JOBS = {
    "route_choice": "Estimate a recursive logit on a network, and load demand onto it.",
    "aggregate": "Group trips into markets.",
    "estimate": "Estimate GLAM logit: a taste vector for each market.",
    "assign": "Give held-out or new markets the tastes of their neighbours.",
    "compare": "Score GLAM against benchmark models and baselines.",
    "logit": "Estimate a multinomial logit by maximum likelihood.",
    "latent_class": "Estimate a latent class choice model.",
    "policy": "Put questions to a fitted model: elasticities, values, scenarios, discounts.",
    "report": "Write an HTML page of the results.",
}
MAIN_TABLES = {
    "route_choice": "route_skims",
    "aggregate": "markets",
    "estimate": "tastes",
    "assign": "assignments",
    "compare": "comparison",
    "logit": "logit_fits",
    "latent_class": "class_fits",
}
# The keys of a job's own section that shape its model.
_SETTINGS = {
    "estimate": ("method", "clusters", "tolerance", "share_floor", "update", "tune"),
    "assign": ("neighbours",),
    "compare": ("reference", "nests", "rcl"),
    "logit": ("by", "fixed", "population_shares", "externality"),
    "latent_class": ("by", "fixed", "population_shares", "classes", "membership", "select"),
}


def plan(study: Study, only: Sequence[str] = ()) -> list[str]:
    """The jobs to run, in order: those named, or else all that have a section in the study."""
    for job in only:
        if job not in JOBS:
            raise InputError(f"there is no job '{job}': {suggest(job, JOBS)}")
        if job not in ("estimate", "compare", "logit", "report") and getattr(study, job) is None:
            raise InputError(f"the study has no `{job}` section; add one to run that job")
    jobs = [job for job in JOBS if (job in only if only else getattr(study, job) is not None)]
    if not jobs:
        raise InputError("the study has no job to run; add a section such as `estimate: {}`")
    choices = [job for job in jobs if job not in ("route_choice", "report")]
    if choices and not study.has_data:
        raise InputError(f"`{choices[0]}` needs the study to have `data` and `utilities`")
    if "route_choice" in jobs:
        for table in TABLES:
            if table == "links" or getattr(study.network, table):
                require_file(getattr(study.network, table), f"network.{table}")
    if "aggregate" in jobs or (
        choices and study.aggregate is None and (choices != ["assign"] or study.data.holdout)
    ):
        require_file(study.data.path, "data.path")
    if "aggregate" in jobs and study.aggregate and (skims := study.aggregate.fill.skims):
        routed = study.route_choice and study.network.demand
        if skims.path or not routed:
            require_file(skims.path, "aggregate.fill.skims.path")
    if "assign" in jobs and study.assign:
        if study.assign.path:
            require_file(study.assign.path, "assign.path")
        elif study.data.holdout is None:
            raise InputError(
                "assign: there is nothing to assign; set data.holdout, or assign.path for new "
                "markets"
            )
    for job, section in study.choice_jobs.items():
        if job in jobs and section.path:
            require_file(section.path, f"{job}.path")
    if "policy" in jobs and study.policy and study.policy.trips:
        job = new_markets_job(study)
        require_file(getattr(getattr(study, job), "path", None), f"{job}.path, for policy.trips")
    return jobs


def new_markets_job(study: Study) -> str:
    """The job whose `path` has the new markets that the policy may cover."""
    return study.policy_job if study.policy_job in study.choice_jobs else "assign"


def require_file(path: str | None, key: str) -> None:
    """That a path is given and, if it is a plain local one, exists."""
    if path is None:
        raise InputError(f"{key}: name the CSV, Parquet or Delta data to read")
    if ":/" not in path[2:] and not set(path) & set("*?[{") and not Path(path).exists():
        raise InputError(f"{key}: {path} does not exist; relative paths start at the study file")


def warehouse_path(study: Study) -> str:
    """A study's name is one folder's, whatever it holds."""
    folder = re.sub(r'[\x00-\x1f/\\:*?"<>|{}\[\]]|^\.*$', "_", study.name)
    return study.warehouse or str(Path("warehouse", folder).resolve())


def stale_key(job: str, stored: dict[str, Any], study: Study, settings: bool = False) -> str | None:
    """The first study key that has changed so that an earlier job's tables no longer serve.

    With `settings`, they must also be what that job would make now.
    """
    keys = ["network", "route_choice"] if job == "route_choice" else ["data", "aggregate"]
    keys.append("files")
    if job in ("estimate", "assign") or (job == "aggregate" and study.assign):
        keys += ["assign.locations", "assign.features"]
        keys += ["assign.method"] if job != "aggregate" else []
    if job not in ("aggregate", "route_choice"):
        keys += ["utilities", "bounds", "seed", "instruments"]
        keys += ["groups"] if study.instruments.from_groups or job == "compare" else []
    if settings and getattr(study, job):
        keys += [f"{job}.{name}" for name in _SETTINGS[job]]
    then, now = check_study(stored).serving(job, "assign").record(), study.record()

    def value(record: Any, key: str) -> Any:
        for part in key.split("."):
            record = (record or {}).get(part)
        if key == "data":  # the data may move, and a fraction is drawn after aggregation
            drawn = job == "aggregate" and isinstance(record.get("holdout"), float)
            record = record | {"path": None, "holdout": None if drawn else record.get("holdout")}
        return record or None

    return next((key for key in keys if value(then, key) != value(now, key)), None)
