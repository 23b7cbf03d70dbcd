"""A run on files: some jobs of a study, committed to its warehouse together or not at all."""

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from glam_spark.engine.base import Engine
from glam_spark.errors import counted
from glam_spark.paths import is_uri
from glam_spark.study.schema import Study
from glam_spark.warehouse.lock import Lock
from glam_spark.warehouse.runs import Run, new_run_id
from glam_spark.warehouse.store import Warehouse
from glam_spark.workflow.plan import warehouse_path
from glam_spark.workflow.registry import REPORT
from glam_spark.workflow.reports import after_commit, report
from glam_spark.workflow.runner import Runner
from glam_spark.workflow.sources import StudyFiles
from glam_spark.workflow.stores import WarehouseStore

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PendingRun:
    """A run that has stored nothing yet."""

    runner: Runner
    warehouse: Warehouse
    has_report: bool
    engine_reason: str | None
    run_id: str = field(default_factory=new_run_id)

    def commit(self, publish: bool = False, holding: Collection[Lock] = ()) -> dict[str, Any]:
        """Commit all that the jobs made, then write any report. Returns each one's summary."""
        runner, summaries, tables = self.runner, self.runner.summaries, self.runner.tables
        log.info("warehouse: writing %s", ", ".join(tables))
        run = Run(
            self.run_id,
            runner.study.record(),
            runner.read,
            summaries,
            publishes=self.run_id if publish else None,
            engine=runner.engine.name,
            engine_reason=self.engine_reason,
        )
        self.warehouse.commit(run, tables, holding)
        log.info("warehouse: committed run %s", self.run_id)
        with suppress(OSError):  # what is left is litter, which retention clears
            runner.remove_checkpoints()
        if self.has_report:
            summaries[REPORT] = after_commit(
                self.warehouse, runner.whole_study, self.run_id, tables
            )
        return {job: summary | {"run_id": self.run_id} for job, summary in summaries.items()}


@contextmanager
def pending_run(
    engine: Engine, study: Study, jobs: Sequence[str], engine_reason: str | None
) -> Iterator[PendingRun]:
    """Start a run on the study's files and warehouse, which stores nothing until it commits."""
    warehouse = Warehouse(engine, warehouse_path(study))
    if engine.is_distributed and not is_uri(warehouse.path):
        log.warning("warehouse: every executor must see the same %s", warehouse.path)
    sources, store = StudyFiles(engine, study), WarehouseStore(warehouse, study)
    with (
        Runner(study, jobs, sources, store) as runner,
        warehouse.reading(),
        engine.reporting_damage(),
    ):
        yield PendingRun(runner, warehouse, REPORT in jobs, engine_reason)


def run_jobs(
    engine: Engine, study: Study, jobs: Sequence[str], engine_reason: str | None = None
) -> dict[str, Any]:
    """Do the jobs and commit their tables. Returns each job's summary."""
    with pending_run(engine, study, jobs, engine_reason) as pending:
        warehouse = pending.warehouse
        earlier = warehouse.runs  # read first, so that a newer format stops the run at once
        log.info("warehouse: %s holds %s", warehouse.path, counted(len(earlier), "run"))
        if list(jobs) == [REPORT]:
            return {REPORT: report(warehouse, study, None, {})}
        pending.runner.run_all()
        return pending.commit()
