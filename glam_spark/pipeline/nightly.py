"""The nightly run: every job on a window of days, published only if it passes the gates."""

import logging
from typing import Any

import pyarrow as pa
from pyspark.sql import SparkSession

from glam_spark.engine.arrow_table import ArrowTable
from glam_spark.engine.hadoop import blaming, blaming_files
from glam_spark.errors import InputError, counted
from glam_spark.pipeline.drift import DRIFT, accuracies, drift
from glam_spark.pipeline.outcome import Outcome
from glam_spark.pipeline.plan import plan, warehouse_path
from glam_spark.pipeline.runner import Runner, Summaries
from glam_spark.pipeline.window import Window
from glam_spark.study.loading import check_study
from glam_spark.study.schema import Study
from glam_spark.version import __version__
from glam_spark.warehouse.retention import expire
from glam_spark.warehouse.store import Run, Warehouse, new_run_id

log = logging.getLogger(__name__)


def nightly(spark: SparkSession, study: Study) -> Summaries:
    """Each job's summary, and the night's own. One night runs at a time."""
    settings, jobs = study.nightly, plan(study)
    assert settings
    with Runner(spark, study, jobs) as runner, blaming_files():
        warehouse = runner.warehouse
        with blaming(f"warehouse: cannot write to {warehouse.path}"):
            lock = runner.enter_context(warehouse.lock("nightly"))
        current, nights = warehouse.current(study.name), _nights(warehouse, study)
        window = runner.window = Window.of(runner.open("data.path"), study)
        runner.inputs["data.path"] = window.fingerprint
        if nights and _unchanged(nights[0], runner):
            log.info("nightly: nothing has changed since run %s", nights[0].run_id)
            return {"nightly": _idle(nights[0], current)}
        before = current.summary if current else {}
        runner.previous = before.get("estimate")
        runner.do_all()
        after = runner.summaries
        failures, moved = _failures(before, after, settings.max_accuracy_drop), drift(before, after)
        summary: dict[str, Any] = {
            "status": "rejected" if failures else "published",
            "current": (current and current.run_id) if failures else runner.run_id,
            "previous": current and current.run_id,
            "first_day": window.first.isoformat(),
            "last_day": window.last.isoformat(),
            "days": len(window.digests),
            "failed_gates": failures,
            "drift": moved,
            "warnings": _warnings(window, before, after),
        }
        table = ArrowTable(pa.Table.from_pylist(moved, DRIFT))
        runner.done["nightly"] = Outcome(summary, {"drift": table})
        summaries = runner.commit(publish=not failures, holding=[lock])
        if settings.keep:
            summaries["nightly"]["removed_runs"] = expire(warehouse, study.name, settings.keep)
    return summaries


def rollback(spark: SparkSession, study: Study, to: str | None) -> dict[str, Any]:
    """Make current the named nightly run, or else the last one published before the current."""
    warehouse = Warehouse(spark, warehouse_path(study))
    with blaming(f"warehouse: cannot write to {warehouse.path}"), warehouse.lock("nightly") as lock:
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
        summary = {"current": found[0].run_id, "previous": current and current.run_id}
        warehouse.commit(
            new_run_id(), found[0].study, {}, {"rollback": summary}, {}, found[0].run_id, [lock]
        )
    return summary


def _nights(warehouse: Warehouse, study: Study) -> list[Run]:
    return [run for run in warehouse.of_study(study.name) if "nightly" in run.summary]


def _unchanged(last: Run, runner: Runner) -> bool:
    def essence(of: Study) -> dict[str, Any]:
        record = of.record()  # the window's days are among the inputs
        return record | {"warehouse": None, "nightly": record["nightly"] | {"until": None}}

    same = essence(check_study(last.study)) == essence(runner.study)
    if not same or last.package_version != __version__:
        return False
    for key in last.inputs.keys() - {"data.path", "days"}:
        runner.open(key)
    return all(last.inputs[key] == found for key, found in runner.inputs.items())


def _idle(last: Run, current: Run | None) -> dict[str, Any]:
    """A night that was rejected stays so, unless someone has since made it current."""
    failures = [] if last is current else last.summary["nightly"]["failed_gates"]
    return {
        "status": "unchanged",
        "current": current and current.run_id,
        "last_run": last.run_id,
        "failed_gates": failures,
    }


def _failures(before: Summaries, after: Summaries, most: float) -> list[str]:
    found = [f"{job} did not converge" for job, s in after.items() if s.get("converged") is False]
    then, now = accuracies(before), accuracies(after)
    for sample in [sample for sample in now if sample in then][:1]:
        if then[sample] - now[sample] > most:
            found.append(
                f"accuracy {sample.replace('_', ' ')} fell from {then[sample]:.4f} to "
                f"{now[sample]:.4f}, by more than nightly.max_accuracy_drop"
            )
    return found


def _warnings(window: Window, before: Summaries, after: Summaries) -> list[str]:
    found = []
    if missing := (window.last - window.first).days + 1 - len(window.digests):
        found.append(f"{counted(missing, 'day')} of the window without trips")
    if not before:
        return found
    then, now = before["estimate"], after["estimate"]
    if len(then["priors"]) != len(now["priors"]):
        found.append("the number of clusters has changed, so their labels start afresh")
    for way, a, b in (("added", now, then), ("removed", then, now)):
        if names := [name for name in a["parameters"] if name not in b["parameters"]]:
            found.append(f"parameters {way} since the current run: {', '.join(names)}")
    return found
