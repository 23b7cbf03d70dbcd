"""The runner of jobs, which the command line, spark-submit and the Python API all use."""

import json
import time
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from hashlib import sha256
from importlib import import_module
from typing import Any

from glam_spark.data.matrices import Matrices
from glam_spark.engine.rounds import journaled
from glam_spark.engine.table import Table
from glam_spark.jobs.inputs import Inputs
from glam_spark.jobs.outcome import Outcome
from glam_spark.study.schema import Study
from glam_spark.study.unused import unused_keys
from glam_spark.version import __version__
from glam_spark.warehouse.checkpoint import Checkpoint
from glam_spark.workflow.registry import JOBS
from glam_spark.workflow.sources import Sources
from glam_spark.workflow.staleness import changed_key, require_same_inputs
from glam_spark.workflow.stores import Store


class Runner(Inputs):
    """Runs a study's jobs in order, giving each its inputs from this run or from the store.

    A job in `on_demand` is run only if another asks for its result, which is then not one of the
    run's own. Leaving the `with` frees the caches, except those of results that stay in memory.
    """

    def __init__(
        self,
        study: Study,
        jobs: Sequence[str],
        sources: Sources,
        store: Store,
        on_demand: Collection[str] = (),
    ) -> None:
        super().__init__()
        self.jobs = [JOBS[name] for name in jobs if name in JOBS]
        needed = [*jobs, *on_demand]
        if store.is_lasting and any(job.makes_markets for job in self.jobs):
            needed += ["assign", *study.modelling]  # stored markets must serve later runs too
        self.engine, self.whole_study, self.study = sources.engine, study, study.for_jobs(*needed)
        self.nearby = self.engine if self.engine.is_distributed else store.nearby or self.engine
        self.previous = {}
        self.done: dict[str, Outcome[Any]] = {}
        self.read: dict[str, Any] = {}  # files' fingerprints by key, and earlier runs by table
        self._sources, self._store, self._on_demand = sources, store, on_demand
        self._demanded: dict[str, Outcome[Any]] = {}
        self._checkpoints: list[Checkpoint] = []
        self._joined: dict[str, tuple[str, Table | Matrices]] = {}
        self.unused = unused_keys(study.as_written, [*jobs, *on_demand])

    @property
    def summaries(self) -> dict[str, Any]:
        return {name: done.summary for name, done in self.done.items()}

    @property
    def tables(self) -> dict[str, Table]:
        return {name: table for done in self.done.values() for name, table in done.tables.items()}

    def run_all(self) -> None:
        """Run every job, while a thread starts the workers and imports what later jobs need."""
        with ThreadPoolExecutor(1) as background:
            if any(job.uses_markets and not job.makes_markets for job in self.jobs):
                background.submit(self.engine.start_workers)
            if any(job.makes_markets for job in self.jobs):  # the scan leaves Python idle
                for module in (name for job in self.jobs for name in job.slow_imports):
                    background.submit(import_module, module)
            for job in self.jobs:
                self.run(job.name)

    def run(self, name: str, instead: Callable[[], Outcome[Any]] | None = None) -> None:
        """Run and time one job, under its checkpoint; `instead` is called in its place if given."""
        start, checkpoint = time.perf_counter(), self._store.checkpoint(partial(self._key, name))
        with journaled(checkpoint):
            outcome = self.done[name] = instead() if instead else self._outcome_of(name)
        self._add_what_was_read(name, outcome.summary)
        if self._store.is_lasting:
            self.callback(outcome.release)
        if checkpoint:
            checkpoint.finish()
            self._checkpoints.append(checkpoint)
            if checkpoint.resumed:
                outcome.summary["resumed_rounds"] = checkpoint.resumed
        outcome.summary["seconds"] = round(time.perf_counter() - start, 2)

    def remove_checkpoints(self) -> None:
        """Remove the jobs' checkpoints, which are not needed once the run is committed."""
        for checkpoint in self._checkpoints:
            checkpoint.remove()

    def has(self, key: str) -> bool:
        return self._sources.has(key)

    def name_of(self, key: str) -> str:
        return self._sources.name_of(key)

    def open(self, key: str) -> Table:
        table = self.opened(key)
        assert isinstance(table, Table)
        return table

    def joined(self, key: str) -> tuple[str, Table | Matrices]:
        if key not in self._joined:
            self._joined[key] = self.name_of(key), self.opened(key)
        return self._joined[key]

    def opened(self, key: str) -> Table | Matrices:
        """Open a table or a file of matrices, and record its fingerprint in `read`."""
        found, fingerprint = self._sources.open(key)
        if fingerprint:
            self.read[key] = fingerprint
        return found

    def earlier(self, job: str, same_settings: bool = True) -> Outcome[Any] | None:
        if job in self.done:
            return self.done[job]
        if job in self._on_demand:
            return self._demand(job)
        declared = JOBS[job]
        found = self._store.find(declared)
        if found is None:
            return None
        keys = list(declared.outdated_by(self.study))
        if same_settings and getattr(self.whole_study, job):
            keys += [f"{job}.{setting}" for setting in declared.settings]
        if key := changed_key(declared, found, self.whole_study, keys):
            raise self._store.outdated(declared, found, key)
        require_same_inputs(declared, found, self.read)
        self.read[str(declared.main_table)] = {"run_id": found.run_id}
        if declared.uses_markets:
            self.read |= {k: found.inputs[k] for k in self.study.data_keys if k in found.inputs}
            self.levels = self.levels or found.summary.get("levels", {})
        return found

    def required(self, job: str, same_settings: bool = True) -> Outcome[Any]:
        if found := self.earlier(job, same_settings):
            return found
        raise self._store.missing(JOBS[job])

    def preloading(self, job: str) -> AbstractContextManager[None]:
        return nullcontext() if job in self.done else self._store.preloading(JOBS[job])

    def _add_what_was_read(self, name: str, summary: Any) -> None:
        """Give a job's summary the warnings of its data and the levels that it was fitted on.

        The study's own warnings go to the first job that does more than make markets.
        """
        summary["warnings"], self.warnings = [*summary["warnings"], *self.warnings], []
        if not JOBS[name].makes_markets or name == self.jobs[-1].name:
            summary["warnings"] += self.unused
            self.unused = []
        if self.levels and JOBS[name].uses_markets:
            summary["levels"] = self.levels

    def _outcome_of(self, name: str) -> Outcome[Any]:
        return JOBS[name].run(getattr(self.study, name), self)

    def _demand(self, name: str) -> Outcome[Any]:
        if name not in self._demanded:
            outcome = self._demanded[name] = self._outcome_of(name)
            outcome.summary["seconds"] = 0  # its time counts towards the job that asked for it
            self.callback(outcome.release)
        return self._demanded[name]

    def _key(self, job: str) -> str:
        """The name of a job's checkpoint, which changes with anything that its sums depend on."""
        read = {key: found for key, found in self.read.items() if key != "days"}
        start = self.previous.get(job, {}).get("priors")
        text = json.dumps([__version__, self.study.record(), read, start])
        return f"{job}-{sha256(text.encode()).hexdigest()[:24]}"
