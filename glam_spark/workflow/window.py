"""Aggregation over a window of days, from the stored sums of those that have not changed."""

import json
import logging
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from hashlib import sha256
from typing import Any

from glam_spark.data.aggregation import sums_of
from glam_spark.data.attributes import Attributes
from glam_spark.data.days import Days
from glam_spark.data.files import Source
from glam_spark.data.offers import SQUARED
from glam_spark.data.rows import read_rows
from glam_spark.engine import expr as x
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, counted
from glam_spark.jobs.aggregate import AggregateSummary
from glam_spark.jobs.aggregate.job import engine_for_sums, from_sums
from glam_spark.jobs.outcome import Outcome
from glam_spark.study.schema import Study
from glam_spark.version import __version__
from glam_spark.warehouse.runs import Run
from glam_spark.warehouse.store import Warehouse
from glam_spark.workflow.runner import Runner
from glam_spark.workflow.spans import WindowSums, spans_within
from glam_spark.workflow.staleness import without_paths

log = logging.getLogger(__name__)
_DAY = "\x01day"


@dataclass(frozen=True)
class Window:
    """The days that a nightly run covers."""

    days: Days
    first: date
    last: date
    digests: dict[date, str]  # of the days that have trips

    @classmethod
    def of(cls, source: Source, study: Study) -> "Window":
        settings, name = study.nightly, str(study.data.path)
        assert settings
        days, today = Days(source, settings.date, name), datetime.now(UTC).date()
        last = settings.until or max(
            (day for day in days.files if day < today), default=today - timedelta(1)
        )
        first = date.fromordinal(max(last.toordinal() - settings.days + 1, 1))
        if not (within := sorted(day for day in days.files if first <= day <= last)):
            span = (
                f"; its days run from {min(days.files)} to {max(days.files)}" if days.files else ""
            )
            raise InputError(f"nightly: {name} has no trips from {first} to {last}{span}")
        return cls(days, first, last, days.digests(within))

    @property
    def fingerprint(self) -> dict[str, Any]:
        return {
            "days": len(self.digests),
            "sha256": _digest([(str(day), found) for day, found in self.digests.items()]),
        }

    def aggregate(
        self, skims: Table | None, inputs: Runner, warehouse: Warehouse, run_id: str
    ) -> tuple[Outcome[AggregateSummary], dict[str, Any]]:
        """Do the `aggregate` job on the window, summing only the days that are new or changed.

        Returns its outcome, and a record of each day's and span's digest and the run with its sums.
        """
        study, data = inputs.study, inputs.dataset(self.days.rows(self.digests))
        whole_window = rows = read_rows(data, study, skims=skims)
        alternatives = list(rows.attributes.alternatives)
        joined = [inputs.read[key] for key in study.data_keys[1:]]
        recipe = [*_recipe(study, rows.attributes, skims), joined]
        digests = {day.isoformat(): _digest([recipe, found]) for day, found in self.digests.items()}
        spans = spans_within(self.first, self.last, digests)
        digests |= {span: _digest([digests[day] for day in days]) for span, days in spans.items()}
        holders = _holders(warehouse.of_study(study.name), digests)
        fresh = [day for day in self.digests if day.isoformat() not in holders]
        stored = len(self.digests) - len(fresh)
        log.info("aggregate: %s new or changed, %d stored", counted(len(fresh), "day"), stored)
        if fresh:
            dated = inputs.dataset(self.days.rows(fresh))
            day_of_row = x.literal(fresh[0].isoformat()) if len(fresh) == 1 else self.days.day
            dated = replace(dated, table=dated.table.extend({_DAY: day_of_row}))
            rows = read_rows(dated, study, alternatives, skims=skims)
        new = sums_of(rows, study, {"day": rows.table[_DAY] if fresh else x.literal("")})
        engine = engine_for_sums(inputs, skims)
        tonight = inputs.moved(new, engine).cache() if fresh else None
        sums = WindowSums(
            Warehouse(engine, warehouse.path), holders, spans, tonight, new.schema.names
        )
        inputs.callback(sums.release)
        whole = sums.whole([day.isoformat() for day in self.digests])
        done = from_sums(whole, rows, data, skims, study)
        inputs.note_levels(whole_window)
        done.summary["aggregated_days"], done.summary["stored_days"] = len(fresh), stored
        record = {
            day: {"sha256": digests[day], "run_id": holders.get(day, run_id)} for day in digests
        }
        return replace(done, tables=done.tables | sums.to_store()), record


def _recipe(study: Study, attributes: Attributes, skims: Table | None) -> Any:
    """List everything that a day's sums depend on, other than its trips."""
    record, drawn = study.record(), isinstance(study.data.holdout, float)
    return [
        __version__,
        without_paths(record["data"]) | ({"holdout": None} if drawn else {}),
        record["files"],
        record["nightly"]["date"],
        study.keys,
        attributes.alternatives,
        list(attributes.users.items()),
        list(attributes.shared),
        skims.schema.names if skims else None,
        *([SQUARED] if study.data.weight else []),
    ]


def _holders(runs: list[Run], digests: dict[str, str]) -> dict[str, str]:
    """Find the newest run that holds up-to-date sums for each day or span, where any does."""
    return {
        day: stored["run_id"]
        for run in reversed(runs)
        for day, stored in run.inputs.get("days", {}).items()
        if digests.get(day) == stored["sha256"]
    }


def _digest(value: Any) -> str:
    return sha256(json.dumps(value).encode()).hexdigest()[:32]
