"""A run: some jobs of a study in one Spark session, committed together or not at all."""

import logging
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from hashlib import sha256
from types import SimpleNamespace
from typing import Any

from pyspark.sql import SparkSession

from glam_spark.data.attributes import Attributes
from glam_spark.data.files import fingerprint, read_bytes, read_table
from glam_spark.data.levers import Levers
from glam_spark.data.offers import Offers, stored_offers
from glam_spark.data.tntp import is_tntp, read_tntp
from glam_spark.engine.hadoop import blaming_files
from glam_spark.engine.spark_table import SparkTable
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, counted
from glam_spark.pipeline.aggregate import aggregate
from glam_spark.pipeline.assign import assign
from glam_spark.pipeline.choice import Task
from glam_spark.pipeline.compare import compare
from glam_spark.pipeline.estimate import estimate, require_markets
from glam_spark.pipeline.latent_class import check_people, latent_class
from glam_spark.pipeline.logit import logit
from glam_spark.pipeline.markets import Markets, controlled, from_new, from_offers, from_source
from glam_spark.pipeline.outcome import Outcome
from glam_spark.pipeline.plan import new_markets_job, plan, stale_key, warehouse_path
from glam_spark.pipeline.policy import policy
from glam_spark.pipeline.route_choice import check_network, route_choice
from glam_spark.study.loading import check_study
from glam_spark.study.route_sections import TABLES
from glam_spark.study.schema import Study
from glam_spark.warehouse.export import widen
from glam_spark.warehouse.store import Run, Warehouse

log = logging.getLogger(__name__)
_MAIN_TABLES = {
    "route_choice": "route_skims",
    "aggregate": "markets",
    "estimate": "tastes",
    "assign": "assignments",
    "compare": "comparison",
    "logit": "logit_fits",
    "latent_class": "class_fits",
}
Summaries = dict[str, dict[str, Any]]


def run_jobs(spark: SparkSession, study: Study, jobs: Sequence[str]) -> Summaries:
    """Do the jobs and commit their tables. Returns each job's summary."""
    with _Runner(spark, study, jobs) as runner, blaming_files():
        earlier = runner.warehouse.runs  # read first, so that a newer format stops the run at once
        log.info("warehouse: %s holds %s", runner.warehouse.path, counted(len(earlier), "run"))
        for job in jobs:
            runner.do(job)
        tables = {
            name: table for done in runner.done.values() for name, table in done.tables.items()
        }
        summaries = {job: done.summary for job, done in runner.done.items()}
        log.info("warehouse: writing %s", ", ".join(tables))
        run = runner.warehouse.commit(study.record(), runner.inputs, summaries, tables)
    log.info("warehouse: committed run %s", run.run_id)
    return {job: summary | {"run_id": run.run_id} for job, summary in summaries.items()}


def validate_data(spark: SparkSession, study: Study) -> dict[str, Any]:
    """Read and check all the study's data, estimating and storing nothing."""
    with _Runner(spark, study, plan(study)) as runner, blaming_files():
        routes = check_network(runner.network_tables(), study) if study.route_choice else {}
        if not study.has_data:
            return routes
        if study.aggregate:
            if (skims := study.aggregate.fill.skims) and not skims.path:
                runner.do("route_choice")
            runner.do("aggregate")
        packed = runner.markets.packed
        if study.estimate:
            require_markets(packed, study.estimate)
            controlled(runner.markets, study)
        for job in study.choice_jobs:
            Task.of(job, runner.markets, study)
        if study.latent_class:
            check_people(runner.markets, study.latent_class)
        alternatives = list(packed.design.alternatives)
        if study.policy:
            Levers.of(study, alternatives)
        new = [runner.new_markets(job, alternatives) for job in ("assign", *study.choice_jobs)]
        census = packed.census
        return {
            **routes,
            "markets": census.markets,
            "training_markets": census.training,
            "holdout_markets": census.held_out,
            "uninformative_markets": census.markets - census.training - census.held_out,
            "new_markets": sum(found.packed.census.markets for found in new if found),
            "alternatives": alternatives,
            "parameters": list(packed.design.parameters),
            "warnings": [
                w
                for s in (routes, *(d.summary for d in runner.done.values()))
                for w in s.get("warnings", ())
            ],
        }


class _Runner(ExitStack):
    """Gives each job its inputs, from this run or the warehouse, and frees caches on exit."""

    def __init__(self, spark: SparkSession, study: Study, jobs: Sequence[str]) -> None:
        super().__init__()
        # Aggregation keeps what any job of the study may later need.
        later = ["assign", *study.modelling] if "aggregate" in jobs else []
        self.spark, self.study = spark, study.serving(*jobs, *later)
        self._whole = study
        self.warehouse = Warehouse(spark, warehouse_path(study))
        self.inputs: dict[str, Any] = {}
        self.done: dict[str, Outcome] = {}
        self._offers: Offers | None = None

    def do(self, job: str) -> None:
        start = time.perf_counter()
        outcome = self.done[job] = getattr(self, f"_{job}")()
        self.callback(outcome.release)
        outcome.summary["seconds"] = round(time.perf_counter() - start, 2)

    def _aggregate(self) -> Outcome:
        assert self.study.aggregate
        given = self.study.aggregate.fill.skims
        skims = self._read(given, "aggregate.fill.skims.path") if given and given.path else None
        if given and not given.path:
            routed = self._required("route_choice", settings=False).tables["route_skims"]
            skims = widen("route_skims", routed, self._whole, {})
        data = self.study.data
        outcome, self._offers = aggregate(
            self._read(data, "data.path"), skims, self.study, str(data.path)
        )
        return outcome

    def _route_choice(self) -> Outcome:
        return route_choice(self.network_tables(), self.study)

    def network_tables(self) -> dict[str, Table]:
        tables: dict[str, Table] = {}
        for name in TABLES:
            path, key = getattr(self.study.network, name), f"network.{name}"
            if path and is_tntp(path):
                content = read_bytes(self.spark, path, key)
                self.inputs[key] = {
                    "files": 1,
                    "bytes": len(content),
                    "sha256": sha256(content).hexdigest(),
                }
                tables[name] = SparkTable(
                    self.spark.createDataFrame(read_tntp(name, content, path))
                )
            elif path:
                tables[name] = self._read(SimpleNamespace(path=path, format=None), key)
        return tables

    def _estimate(self) -> Outcome:
        return estimate(self.markets, self.study)

    def _assign(self) -> Outcome:
        held = self.markets if self.study.data.holdout else None
        done = self._required("estimate", settings=False)
        new = self.new_markets("assign", done.summary["alternatives"])
        return assign(done.tables["tastes"], done.summary, self.study, held, new)

    def _compare(self) -> Outcome:
        return compare(self.markets, self.study, partial(self._required, "estimate"))

    def _logit(self) -> Outcome:
        new = self.new_markets("logit", list(self.markets.packed.design.alternatives))
        return logit(self.markets, self.study, new)

    def _latent_class(self) -> Outcome:
        new = self.new_markets("latent_class", list(self.markets.packed.design.alternatives))
        return latent_class(self.markets, self.study, new)

    def _policy(self) -> Outcome:
        assert self.study.policy
        markets, new = self.markets, None
        if self.study.policy.trips:
            alternatives = list(markets.packed.design.alternatives)
            new = self.new_markets(new_markets_job(self._whole), alternatives, "policy")
        return policy(markets, self.study, self._earlier, new)

    @cached_property
    def markets(self) -> Markets:
        study = self.study
        if study.aggregate:
            found = from_offers(self._offers or self._stored_offers(), study)
        else:
            found = from_source(self._read(study.data, "data.path"), study, str(study.data.path))
        self.callback(found.packed.release)
        return found

    def new_markets(self, job: str, alternatives: list[str], serving: str = "") -> Markets | None:
        section = getattr(self._whole, job)
        if not section or not section.path:
            return None
        source = self._read(section, f"{job}.path")
        found = from_new(source, self._whole.serving(serving or job), section.path, alternatives)
        self.callback(found.packed.release)
        return found

    def _read(self, section: Any, key: str) -> Table:
        table = read_table(self.spark, section.path, section.format, key, self.study.files)
        self.inputs[key] = fingerprint(table)
        return table

    def _earlier(self, job: str, settings: bool = True) -> Outcome | None:
        """A job's summary and main table: from this run, or else the newest stored."""
        if job in self.done:
            return self.done[job]
        table, run = _MAIN_TABLES[job], self._stored(job, settings)
        if run is None:
            return None
        if job == "assign" and self.inputs.get("assign.path") not in (
            None,
            run.inputs.get("assign.path"),
        ):
            raise InputError("assign.path has changed since `assign` ran; run that job again")
        if job == "assign" and run.inputs.get("tastes", {"run_id": run.run_id}) != self.inputs.get(
            "tastes"
        ):
            raise InputError("`estimate` has run since `assign` did; run `assign` again")
        if job != "route_choice" and run.inputs.get("data.path") != self.inputs.get(
            "data.path", run.inputs.get("data.path")
        ):
            raise InputError(
                f"the data has changed since `{job}` ran, and the holdout with it; "
                "run that job again"
            )
        return Outcome(run.summary[job], {table: self.warehouse.read(table, run)})

    def _required(self, job: str, settings: bool = True) -> Outcome:
        if done := self._earlier(job, settings):
            return done
        raise self._missing(job)

    def _missing(self, job: str) -> InputError:
        return InputError(
            f"{self.warehouse.path} has no `{job}` run of this study; run that job first"
        )

    def _stored(self, job: str, settings: bool = False) -> Run | None:
        """A job's newest run, unless the study has since changed under it."""
        run = self.warehouse.find(_MAIN_TABLES[job], self.study.name)
        if run is None:
            return None
        if key := stale_key(
            job, run.study, self.study if job == "aggregate" else self._whole, settings
        ):
            raise InputError(
                f"{key} has changed since `{job}` ran ({run.run_id}); run that job again"
            )
        self.inputs[_MAIN_TABLES[job]] = {"run_id": run.run_id}
        return run

    def _stored_offers(self) -> Offers:
        if (run := self._stored("aggregate")) is None:
            raise self._missing("aggregate")
        table = self.warehouse.read("markets", run)
        self.inputs["data.path"] = run.inputs["data.path"]
        alternatives = run.summary["aggregate"]["alternatives"]
        then, now = (
            Attributes.of(check_study(run.study), alternatives),
            Attributes.of(self.study, alternatives),
        )
        if set(self.study.alternatives or alternatives) != set(alternatives) or not then.covers(
            now
        ):
            raise InputError(
                f"the terms need more than `aggregate` stored ({run.run_id}); run that job again"
            )
        return stored_offers(table, self.study, self.study.alternatives or alternatives)
