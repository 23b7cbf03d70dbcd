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
    "logit": ("logit_predictions",),
    "latent_class": ("class_trace", "class_parameters", "class_elasticities", "class_predictions"),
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
    with blaming(f"cannot write the report to {path}"):
        Folder(warehouse.spark, folder).write(name, content)
    return {"path": path, "bytes": len(content), "figures": figures, "warnings": notes}


def after_commit(
    warehouse: Warehouse, study: Study, run_id: str, at_hand: Mapping[str, Table]
) -> dict[str, Any]:
    """The run stands whatever becomes of its report, so any failure is only a warning."""
    try:
        return report(warehouse, study, run_id, at_hand)
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else repr(error)[:300]
        warning = (
            f"the run is committed, but has no report: {cause}. To try again: "
            f"glam-spark report STUDY --run {run_id}"
        )
        log.warning("report: %s", warning)
        return {"path": None, "bytes": 0, "figures": [], "warnings": [warning]}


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
    data = next((_data(run) for run in runs if "data.path" in run.inputs), None)
    for run in runs:
        model = check_study(run.study).policy_job
        needs = {
            "policy": [model, *["assign"] * (model == "estimate")],
            "assign": ["estimate"],
            "compare": ["estimate"],
        }
        for job in run.summary.keys() - chosen.keys() - notes.keys():
            newer = [
                other
                for other in needs.get(job, ())
                if other in chosen and _source(run, other) not in (None, chosen[other].run_id)
            ]
            if job != "route_choice" and "data.path" in run.inputs and _data(run) != data:
                notes[job] = f"`{job}` is left out: the data has changed since it ran"
            elif newer:
                notes[job] = f"`{job}` is left out: `{newer[0]}` has run since it did"
            else:
                chosen[job] = run
    return {job: chosen[job] for job in (*JOBS, "nightly") if job in chosen}, sorted(notes.values())


def _data(run: Run) -> list[Any]:
    """The files that a run read, and how it made markets of them."""
    study = check_study(run.study).record()
    return [run.inputs["data.path"], study["data"] | {"path": None}, study.get("aggregate")]
