"""The `report` job: one page of the committed results that belong together."""

import logging
from collections.abc import Mapping
from typing import Any

from glam_spark.engine.hadoop import blaming
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.pipeline.plan import JOBS, MAIN_TABLES
from glam_spark.study.loading import check_study
from glam_spark.study.report_section import Report
from glam_spark.study.schema import Study
from glam_spark.warehouse.folder import Folder
from glam_spark.warehouse.store import REPORTS, Run, Warehouse

log = logging.getLogger(__name__)
_DRAWN = {
    "estimate": ("tastes", "priors"),
    "assign": ("assignments",),
    "route_choice": ("route_flows",),
}


def report(
    warehouse: Warehouse, study: Study, run_id: str | None, at_hand: Mapping[str, Table]
) -> dict[str, Any]:
    """Of a run and those that it read, or else of each job's newest; using any tables at hand."""
    from glam_spark.report.page import page  # slow to import
    from glam_spark.report.panels import Findings

    candidates = _with_sources(warehouse, run_id) if run_id else warehouse.standing(study.name)
    if not candidates:
        which = f"run '{run_id}'" if run_id else f"run of the study '{study.name}'"
        raise InputError(f"{warehouse.path} has no {which} to report on; see `glam-spark runs`")
    log.info("report: drawing")
    chosen, notes = _together(candidates)
    newest, settings = candidates[0], study.report or Report()
    nights = [run for run in warehouse.of_study(study.name) if "nightly" in run.summary]
    findings = Findings(
        {job: run.summary[job] for job, run in chosen.items()},
        {job: check_study(run.study) for job, run in chosen.items()},
        {
            name: at_hand.get(name) or warehouse.read(name, run)
            for job, run in chosen.items()
            for name in _DRAWN.get(job, ())
            if name in run.tables
        },
        {job: run.run_id for job, run in chosen.items()},
        [
            run.summary["nightly"]
            for run in nights[::-1]
            if "nightly" in chosen and run.committed_at <= chosen["nightly"].committed_at
        ],
        notes,
    )
    text, figures = page(findings, settings, study.name)
    path, content = (
        settings.path or f"{warehouse.path}/{REPORTS}/{newest.run_id}.html",
        text.encode(),
    )
    folder, _, name = path.rpartition("/")
    with blaming(f"run {newest.run_id} is committed, but its report cannot be written to {path}"):
        Folder(warehouse.spark, folder).write(name, content)
    return {"path": path, "bytes": len(content), "figures": figures, "warnings": notes}


def _with_sources(warehouse: Warehouse, run_id: str) -> list[Run]:
    wanted, found = {run_id}, []
    for run in warehouse.runs:
        if run.run_id in wanted:
            found.append(run)
            wanted |= {_source(run, job) or run_id for job in MAIN_TABLES}
    return found


def _source(run: Run, job: str) -> str | None:
    """The run whose result of a job this one made or read."""
    return run.run_id if job in run.summary else run.inputs.get(MAIN_TABLES[job], {}).get("run_id")


def _together(runs: list[Run]) -> tuple[dict[str, Run], list[str]]:
    """Each job's first run, unless its data or its model is not that of those before it."""
    chosen: dict[str, Run] = {}
    notes: dict[str, str] = {}
    data = next((run.inputs["data.path"] for run in runs if "data.path" in run.inputs), None)
    for run in runs:
        models = {
            "policy": check_study(run.study).policy_job,
            "assign": "estimate",
            "compare": "estimate",
        }
        for job in run.summary.keys() - chosen.keys() - notes.keys():
            model = models.get(job)
            if job != "route_choice" and run.inputs.get("data.path", data) != data:
                notes[job] = f"`{job}` is left out: the data has changed since it ran"
            elif model in chosen and _source(run, model) not in (None, chosen[model].run_id):
                notes[job] = f"`{job}` is left out: `{model}` has run since it did"
            else:
                chosen[job] = run
    return {job: chosen[job] for job in (*JOBS, "nightly") if job in chosen}, sorted(notes.values())
