"""Gives each job its inputs, from this run or the warehouse, and commits what the jobs make."""

import json
import logging
import time
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from functools import cached_property, partial, reduce
from hashlib import sha256
from typing import Any

from pyspark.sql import SparkSession

from glam_spark.data.attributes import Attributes
from glam_spark.data.files import fingerprint, read_bytes, read_table
from glam_spark.data.offers import Offers, stored_offers
from glam_spark.data.tntp import is_tntp, read_tntp
from glam_spark.engine.rounds import journaled
from glam_spark.engine.spark_table import SparkTable
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.pipeline.aggregate import aggregate
from glam_spark.pipeline.assign import assign
from glam_spark.pipeline.compare import compare
from glam_spark.pipeline.estimate import estimate
from glam_spark.pipeline.latent_class import latent_class
from glam_spark.pipeline.logit import logit
from glam_spark.pipeline.markets import Markets, from_new, from_offers, from_source
from glam_spark.pipeline.outcome import Outcome
from glam_spark.pipeline.plan import MAIN_TABLES, new_markets_job, stale_key, warehouse_path
from glam_spark.pipeline.policy import policy
from glam_spark.pipeline.report import after_commit
from glam_spark.pipeline.route_choice import route_choice
from glam_spark.pipeline.window import Window
from glam_spark.study.loading import check_study
from glam_spark.study.route_sections import TABLES
from glam_spark.study.schema import Study
from glam_spark.version import __version__
from glam_spark.warehouse.checkpoint import Checkpoint
from glam_spark.warehouse.export import widen
from glam_spark.warehouse.lock import Lock
from glam_spark.warehouse.store import Run, Warehouse, new_run_id

log = logging.getLogger(__name__)
Summaries = dict[str, dict[str, Any]]


class Runner(ExitStack):
    """It frees its caches on exit."""

    def __init__(self, spark: SparkSession, study: Study, jobs: Sequence[str]) -> None:
        super().__init__()
        # Aggregation keeps what any job of the study may later need.
        later = ["assign", *study.modelling] if "aggregate" in jobs else []
        self.spark, self.study = spark, study.serving(*jobs, *later)
        self._whole, self._jobs = study, jobs
        self.warehouse = Warehouse(spark, warehouse_path(study))
        self.inputs: dict[str, Any] = {}
        self.done: dict[str, Outcome] = {}
        if ":/" not in self.warehouse.path[2:] and not str(spark.sparkContext.master).startswith(
            "local"
        ):
            log.warning("warehouse: every executor must see the same %s", self.warehouse.path)
        self.run_id = new_run_id()
        self.window: Window | None = None  # the days to aggregate, if not all the data
        self.previous: dict[str, Any] | None = None  # the summary of an estimate to start from
        self._offers: Offers | None = None
        self._checkpoints: list[Checkpoint] = []

    def do_all(self) -> None:
        for job in self._jobs:
            if job != "report":  # which follows the commit
                self.do(job)

    def do(self, job: str) -> None:
        start, root = time.perf_counter(), self.warehouse.folder / "_checkpoints"
        checkpoint = Checkpoint(root, partial(self._key, job), self.study.spark.checkpoint_seconds)
        with journaled(checkpoint):
            outcome = self.done[job] = getattr(self, f"_{job}")()
        self.callback(outcome.release)
        checkpoint.finish()
        self._checkpoints.append(checkpoint)
        if checkpoint.resumed:
            outcome.summary["resumed_rounds"] = checkpoint.resumed
        outcome.summary["seconds"] = round(time.perf_counter() - start, 2)

    @property
    def summaries(self) -> Summaries:
        return {job: done.summary for job, done in self.done.items()}

    def commit(self, publish: bool = False, holding: Collection[Lock] = ()) -> Summaries:
        tables = {name: table for done in self.done.values() for name, table in done.tables.items()}
        log.info("warehouse: writing %s", ", ".join(tables))
        record, publishes = self.study.record(), self.run_id if publish else None
        self.warehouse.commit(
            self.run_id, record, self.inputs, self.summaries, tables, publishes, holding
        )
        log.info("warehouse: committed run %s", self.run_id)
        for checkpoint in self._checkpoints:
            checkpoint.remove()
        summaries = self.summaries
        if "report" in self._jobs:
            summaries["report"] = after_commit(self.warehouse, self._whole, self.run_id, tables)
        return {job: summary | {"run_id": self.run_id} for job, summary in summaries.items()}

    def open(self, key: str) -> SparkTable:
        """The input at a key of the study, whose fingerprint goes among the run's."""
        *sections, name = key.split(".")
        section = reduce(getattr, sections, self._whole)
        path = getattr(section, name)
        if sections == ["network"] and is_tntp(path):
            content = read_bytes(self.spark, path, key)
            digest = sha256(content).hexdigest()
            self.inputs[key] = {"files": 1, "bytes": len(content), "sha256": digest}
            return SparkTable(self.spark.createDataFrame(read_tntp(name, content, path)))
        table = read_table(
            self.spark, path, getattr(section, "format", None), key, self.study.files
        )
        self.inputs[key] = fingerprint(table)
        return table

    def _key(self, job: str) -> str:
        """Of a checkpoint."""
        inputs = {key: found for key, found in self.inputs.items() if key != "days"}
        start = self.previous and self.previous["priors"]
        text = json.dumps([__version__, self.study.record(), inputs, start])
        return f"{job}-{sha256(text.encode()).hexdigest()[:24]}"

    def _aggregate(self) -> Outcome:
        assert self.study.aggregate
        given = self.study.aggregate.fill.skims
        skims: Table | None = (
            self.open("aggregate.fill.skims.path") if given and given.path else None
        )
        if given and not given.path:
            routed = self._required("route_choice", settings=False).tables["route_skims"]
            skims = widen("route_skims", routed, self._whole, {})
        if self.window:
            outcome, self._offers, self.inputs["days"] = self.window.aggregate(
                skims, self.study, self.warehouse, self.run_id
            )
        else:
            source, name = self.open("data.path"), str(self.study.data.path)
            outcome, self._offers = aggregate(source, skims, self.study, name)
        return outcome

    def _route_choice(self) -> Outcome:
        return route_choice(self.network_tables(), self.study)

    def network_tables(self) -> dict[str, Table]:
        return {n: self.open(f"network.{n}") for n in TABLES if getattr(self.study.network, n)}

    def _estimate(self) -> Outcome:
        return estimate(self.markets, self.study, self.previous)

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
        job = self.study.policy_job
        with self.warehouse.opening([] if job in self.done else [MAIN_TABLES[job]]):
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
            found = from_source(self.open("data.path"), study, str(study.data.path))
        self.callback(found.packed.release)
        return found

    def new_markets(self, job: str, alternatives: list[str], serving: str = "") -> Markets | None:
        section = getattr(self._whole, job)
        if not section or not section.path:
            return None
        source = self.open(f"{job}.path")
        found = from_new(source, self._whole.serving(serving or job), section.path, alternatives)
        self.callback(found.packed.release)
        return found

    def _earlier(self, job: str, settings: bool = True) -> Outcome | None:
        """A job's summary and main table: from this run, or else the newest stored."""
        if job in self.done:
            return self.done[job]
        table, run = MAIN_TABLES[job], self._stored(job, settings)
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
        run = self.warehouse.find(MAIN_TABLES[job], self.study.name)
        if run is None:
            return None
        if key := stale_key(
            job, run.study, self.study if job == "aggregate" else self._whole, settings
        ):
            raise InputError(
                f"{key} has changed since `{job}` ran ({run.run_id}); run that job again"
            )
        self.inputs[MAIN_TABLES[job]] = {"run_id": run.run_id}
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
