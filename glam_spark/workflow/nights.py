"""The nightly run: every job on a window of days, published only if it passes the gates."""

import logging
from functools import partial
from typing import Any, NotRequired

import pyarrow as pa

from glam_spark.engine.base import Engine
from glam_spark.errors import InputError, counted
from glam_spark.jobs.aggregate import AggregateSummary
from glam_spark.jobs.aggregate.job import skims_of
from glam_spark.jobs.outcome import Outcome, small_table
from glam_spark.study.loading import check_study
from glam_spark.study.schema import Study
from glam_spark.summaries import JobSummary, JobWarning, Summaries
from glam_spark.version import __version__
from glam_spark.warehouse.retention import expire
from glam_spark.warehouse.runs import Run, new_run_id
from glam_spark.warehouse.store import Warehouse
from glam_spark.workflow.drift import SCHEMA, accuracies, drift
from glam_spark.workflow.plan import plan, warehouse_path
from glam_spark.workflow.registry import DRIFT, NIGHTLY, TABLES
from glam_spark.workflow.run import PendingRun, pending_run
from glam_spark.workflow.runner import Runner
from glam_spark.workflow.sources import StudyFiles
from glam_spark.workflow.window import Window

log = logging.getLogger(__name__)


class NightSummary(JobSummary):
    status: str  # published or rejected
    current: str | None
    previous: str | None
    first_day: str
    last_day: str
    days: int
    failed_gates: list[str]
    drift: list[dict[str, Any]]
    removed_runs: NotRequired[list[str]]


def run_night(engine: Engine, study: Study, engine_reason: str | None = None) -> dict[str, Any]:
    """Run a night; return each job's summary, and the night's own. One night runs at a time."""
    settings = study.nightly
    assert settings
    with (
        pending_run(engine, study, plan(study), engine_reason) as pending,
        pending.warehouse.locked("nightly") as lock,
    ):
        runner, warehouse = pending.runner, pending.warehouse
        current, nights = warehouse.current(study.name), _nights(warehouse, study)
        window = Window.of(StudyFiles(engine, study).source("data.path"), study)
        runner.read["data.path"] = window.fingerprint
        if nights and _unchanged(nights[0], runner):
            log.info("nightly: nothing has changed since run %s", nights[0].run_id)
            return {NIGHTLY: _idle(nights[0], current)}
        before = runner.previous = current.summary if current else {}
        for job in runner.jobs:
            runner.run(
                job.name, partial(_aggregate, window, pending) if job.makes_markets else None
            )
        after, previous = runner.summaries, current.run_id if current else None
        failures, moved = _failures(before, after, settings.max_accuracy_drop), drift(before, after)
        summary = NightSummary(
            status="rejected" if failures else "published",
            current=previous if failures else pending.run_id,
            previous=previous,
            first_day=window.first.isoformat(),
            last_day=window.last.isoformat(),
            days=len(window.digests),
            failed_gates=failures,
            drift=moved,
            warnings=_warnings(window, before, after),
        )
        table = small_table(pa.Table.from_pylist(moved, SCHEMA))
        runner.done[NIGHTLY] = Outcome(summary, {DRIFT: table})
        summaries = pending.commit(publish=not failures, holding=[lock])
        if settings.keep:
            summaries[NIGHTLY]["removed_runs"] = expire(
                warehouse, study.name, settings.keep, TABLES
            )
    return summaries


def roll_back(
    engine: Engine, study: Study, to: str | None, engine_reason: str | None = None
) -> dict[str, Any]:
    """Make current the named nightly run, or else the last one published before the current."""
    warehouse = Warehouse(engine, warehouse_path(study))
    with warehouse.locked("nightly") as lock:
        current, nights = warehouse.current(study.name), _nights(warehouse, study)
        if to:
            found = [run for run in nights if run.run_id == to]
        else:
            published = {run.publishes for run in warehouse.runs}
            earlier = nights[nights.index(current) + 1 :] if current else []
            found = [run for run in earlier if run.run_id in published]
        if not found:
            which = f"nightly run '{to}'" if to else "earlier published run"
            raise InputError(
                f"{warehouse.path} has no {which} of '{study.name}'; see `glam-spark runs`"
            )
        summary = {"current": found[0].run_id, "previous": current.run_id if current else None}
        run = Run(
            new_run_id(),
            found[0].study,
            {},
            {"rollback": summary},
            publishes=found[0].run_id,
            engine=engine.name,
            engine_reason=engine_reason,
        )
        warehouse.commit(run, {}, [lock])
    return summary


def _aggregate(window: Window, pending: PendingRun) -> Outcome[AggregateSummary]:
    """Do a night's `aggregate` job on its window, reusing the stored sums of unchanged days."""
    runner = pending.runner
    assert runner.study.aggregate
    skims = skims_of(runner.study.aggregate, runner)
    outcome, runner.read["days"] = window.aggregate(
        skims, runner, pending.warehouse, pending.run_id
    )
    return outcome


def _nights(warehouse: Warehouse, study: Study) -> list[Run]:
    return [run for run in warehouse.of_study(study.name) if "nightly" in run.summary]


def _unchanged(last: Run, runner: Runner) -> bool:
    """Whether the study, the package's version and every input are as on the `last` night."""

    def essence(of: Study) -> dict[str, Any]:
        record = of.record()  # the window's days are among the inputs
        return record | {"warehouse": None, "nightly": record["nightly"] | {"until": None}}

    same = essence(check_study(last.study)) == essence(runner.study)
    if not same or last.package_version != __version__:
        return False
    for key in last.inputs.keys() - {"data.path", "days"}:
        runner.opened(key)
    return all(last.inputs[key] == found for key, found in runner.read.items())


def _idle(last: Run, current: Run | None) -> dict[str, Any]:
    """Summarise a night on which nothing has changed since the `last`.

    If that one was rejected, its failed gates still stand, unless it has since been made current.
    """
    failures = [] if last is current else last.summary["nightly"]["failed_gates"]
    return {
        "status": "unchanged",
        "current": current.run_id if current else None,
        "last_run": last.run_id,
        "failed_gates": failures,
    }


def _failures(before: Summaries, after: Summaries, most: float) -> list[str]:
    """Describe each gate that a night fails: convergence, and a fall in accuracy of over `most`."""
    found = [f"{job} did not converge" for job, s in after.items() if s.get("converged") is False]
    then, now = accuracies(before), accuracies(after)
    sample = next((sample for sample in now if sample in then), None)
    if sample and then[sample] - now[sample] > most:
        found.append(
            f"accuracy {sample.replace('_', ' ')} fell from {then[sample]:.4f} to "
            f"{now[sample]:.4f}, by more than nightly.max_accuracy_drop"
        )
    return found


def _warnings(window: Window, before: Summaries, after: Summaries) -> list[JobWarning]:
    found = []
    if missing := (window.last - window.first).days + 1 - len(window.digests):
        text = (
            f"{counted(missing, 'day')} of the window without trips; if some were expected, check "
            "that their files are under data.path"
        )
        found.append(JobWarning("missing_days", text))
    if not before:
        return found
    then, now = before["estimate"], after["estimate"]
    if len(then["priors"]) != len(now["priors"]):
        text = "the number of clusters has changed, so their labels start afresh"
        found.append(JobWarning("clusters_changed", text))
    for way, a, b in (("added", now, then), ("removed", then, now)):
        if names := [name for name in a["parameters"] if name not in b["parameters"]]:
            text = f"parameters {way} since the current run: {', '.join(names)}"
            found.append(JobWarning("parameters_changed", text))
    return found
