"""The report: one page of the committed results that belong together."""

import logging
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from glam_spark.data.zones import read_zones
from glam_spark.engine.base import Engine
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.study.loading import check_study
from glam_spark.study.report_section import Report
from glam_spark.study.schema import Study
from glam_spark.summaries import JobSummary, JobWarning
from glam_spark.warehouse.runs import Run
from glam_spark.warehouse.store import REPORTS, Warehouse
from glam_spark.workflow.briefs import briefs_of
from glam_spark.workflow.plan import warehouse_path
from glam_spark.workflow.registry import JOBS, NIGHTLY
from glam_spark.workflow.staleness import without_paths

if TYPE_CHECKING:
    from glam_spark.report.panels import Section

log = logging.getLogger(__name__)


class ReportSummary(JobSummary):
    path: str | None  # None if the report could not be written
    bytes: int
    figures: list[str]


def sections_of(job: str) -> "list[Section]":
    """List what a job, or a nightly run, shows in the report."""
    from glam_spark.workflow.drift_figures import SECTIONS

    return list(SECTIONS if job == NIGHTLY else JOBS[job].report_sections())


def report_run(engine: Engine, study: Study, run_id: str | None) -> ReportSummary:
    """Do the `report` command: report on a named run, or on the newest results."""
    warehouse = Warehouse(engine, warehouse_path(study))
    with warehouse.reading(), engine.reporting_damage():
        return report(warehouse, study, run_id, {})


def report(
    warehouse: Warehouse, study: Study, run_id: str | None, at_hand: Mapping[str, Table]
) -> ReportSummary:
    """Report on a run and those that it read, or else on each job's newest.

    Tables that are `at_hand` are not read again from the warehouse.
    """
    from glam_spark.report.page import page  # slow to import
    from glam_spark.report.panels import Findings

    candidates = _with_sources(warehouse, run_id) if run_id else warehouse.standing(study.name)
    if not candidates:
        which = f"run '{run_id}'" if run_id else f"run of the study '{study.name}'"
        raise InputError(f"{warehouse.path} has no {which} to report on; see `glam-spark runs`")
    log.info("report: drawing")
    chosen, notes = _together(candidates)
    newest, settings = candidates[0], study.report or Report()
    nights = [run for run in warehouse.of_study(study.name) if NIGHTLY in run.summary]
    shown = [(section, run) for job, run in chosen.items() for section in sections_of(job)]
    summaries = {job: run.summary[job] for job, run in chosen.items()}
    studies = {job: check_study(run.study) for job, run in chosen.items()}
    findings = Findings(
        summaries,
        studies,
        {
            name: at_hand.get(name) or warehouse.read(name, run)
            for section, run in shown
            for name in section.reads
            if name in run.tables
        },
        {job: run.run_id for job, run in chosen.items()},
        [
            run.summary[NIGHTLY]
            for run in nights[::-1]
            if NIGHTLY in chosen and run.committed_at <= chosen[NIGHTLY].committed_at
        ],
        notes,
        briefs_of(summaries, studies),
        read_zones(settings, warehouse.engine.files.read),
    )
    text, figures = page(findings, [section for section, _ in shown], settings, study.name)
    path = settings.path or f"{warehouse.path}/{REPORTS}/{newest.run_id}.html"
    content = text.encode()
    warehouse.confirm_reads()
    with warehouse.engine.reporting_failure(f"cannot write the report to {path}"):
        warehouse.engine.files.write(path, content)
    warnings = [JobWarning("left_out_of_report", note) for note in notes]
    return {"path": path, "bytes": len(content), "figures": figures, "warnings": warnings}


def after_commit(
    warehouse: Warehouse, study: Study, run_id: str, at_hand: Mapping[str, Table]
) -> ReportSummary:
    """Report on a run that stands whatever becomes of its report, so a failure is a warning."""
    try:
        return report(warehouse, study, run_id, at_hand)
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else repr(error)[:300]
        text = (
            f"the run is committed, but has no report: {cause}. To try again: "
            f"glam-spark report STUDY --run {run_id}"
        )
        log.warning("report: %s", text)
        return {
            "path": None,
            "bytes": 0,
            "figures": [],
            "warnings": [JobWarning("no_report", text)],
        }


def _with_sources(warehouse: Warehouse, run_id: str) -> list[Run]:
    """Find a run, and the earlier runs whose results it read."""
    wanted, found = {run_id}, []
    for run in warehouse.runs:
        if run.run_id in wanted:
            found.append(run)
            wanted |= {_source(run, job) or run_id for job in JOBS}
    return found


def _source(run: Run, job: str) -> str | None:
    """Name the run that made the result of a job which this run has, or read."""
    if job in run.summary:
        return run.run_id
    return run.inputs.get(str(JOBS[job].main_table), {}).get("run_id")


def _together(runs: list[Run]) -> tuple[dict[str, Run], list[str]]:
    """Choose each job's newest run, with a note for any that rests on other data or models."""
    chosen: dict[str, Run] = {}
    notes: dict[str, str] = {}
    data = next((_data(run) for run in runs if "data.path" in run.inputs), None)
    for run in runs:
        study = check_study(run.study)
        for job in run.summary.keys() - chosen.keys() - notes.keys():
            newer = [
                other
                for other in (JOBS[job].needs(study) if job in JOBS else ())
                if other in chosen and _source(run, other) not in (None, chosen[other].run_id)
            ]
            uses_data = job not in JOBS or JOBS[job].uses_markets
            if uses_data and "data.path" in run.inputs and _data(run) != data:
                notes[job] = f"`{job}` is left out: the data has changed since it ran"
            elif newer:
                notes[job] = f"`{job}` is left out: `{newer[0]}` has run since it did"
            else:
                chosen[job] = run
    return {job: chosen[job] for job in (*JOBS, NIGHTLY) if job in chosen}, sorted(notes.values())


def _data(run: Run) -> list[Any]:
    """Describe the files that a run read, and how it made markets of them."""
    study = check_study(run.study).record()
    files = {key: read for key, read in run.inputs.items() if key.startswith("data.")}
    return [files, without_paths(study["data"]), study.get("aggregate")]
