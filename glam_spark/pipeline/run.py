"""A run: some jobs of a study in one Spark session, committed together or not at all."""

import logging
from collections.abc import Sequence
from typing import Any

from pyspark.sql import SparkSession

from glam_spark.data.levers import Levers
from glam_spark.engine.hadoop import blaming_files
from glam_spark.errors import counted
from glam_spark.pipeline.choice import Task
from glam_spark.pipeline.estimate import require_markets
from glam_spark.pipeline.latent_class import check_people
from glam_spark.pipeline.markets import controlled
from glam_spark.pipeline.plan import plan
from glam_spark.pipeline.report import report
from glam_spark.pipeline.route_choice import check_network
from glam_spark.pipeline.runner import Runner, Summaries
from glam_spark.study.schema import Study

log = logging.getLogger(__name__)


def run_jobs(spark: SparkSession, study: Study, jobs: Sequence[str]) -> Summaries:
    """Do the jobs and commit their tables. Returns each job's summary."""
    with Runner(spark, study, jobs) as runner, blaming_files():
        earlier = runner.warehouse.runs  # read first, so that a newer format stops the run at once
        log.info("warehouse: %s holds %s", runner.warehouse.path, counted(len(earlier), "run"))
        if list(jobs) == ["report"]:
            return {"report": report(runner.warehouse, study, None, {})}
        runner.do_all()
        return runner.commit()


def validate_data(spark: SparkSession, study: Study) -> dict[str, Any]:
    """Read and check all the study's data, estimating and storing nothing."""
    with Runner(spark, study, plan(study)) as runner, blaming_files():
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
