"""Sums over spans of several days, so that a night need not add up every day of its window.

Spans lie on a fixed grid of dates, so each is reused until its first day leaves the window. Nothing
is ever subtracted: a day that has left the window leaves no rounding error behind.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import date
from functools import reduce
from math import isqrt

from glam_spark.data.aggregation import merged
from glam_spark.engine import expr as x
from glam_spark.engine.table import Table
from glam_spark.warehouse.store import DAY_SUMS, Warehouse

Spans = Mapping[str, Collection[str]]  # by each span's name, its days that have trips


def spans_within(first: date, last: date, days: Collection[str]) -> Spans:
    """Find the spans that lie wholly within a window and hold more than one of its days.

    Their length is the square root of the window's, which leaves about the fewest tables to add.
    """
    length, found = isqrt((last - first).days + 1), defaultdict(list)
    for day in days:
        start = date.fromisoformat(day).toordinal() // length * length
        end = start + length - 1
        if first.toordinal() <= start and end <= last.toordinal():
            found[f"{date.fromordinal(start)}_to_{date.fromordinal(end)}"].append(day)
    return {name: held for name, held in found.items() if len(held) > 1}


class WindowSums:
    """The partial sums of a window: those that are stored, and those that tonight adds.

    `holders` names the run that has each stored day or span. `new` has the sums of any other
    days, and is cached. Of the `columns` that every part has, one is `day`.
    """

    def __init__(
        self,
        warehouse: Warehouse,
        holders: Mapping[str, str],
        spans: Spans,
        new: Table | None,
        columns: Sequence[str],
    ) -> None:
        self._warehouse, self._holders, self._spans = warehouse, holders, spans
        self._columns, self._made = columns, [new] if new else []

    def whole(self, days: Collection[str]) -> Table:
        """Return sums that cover each day once, first making any span that is not stored."""
        span_of = {day: span for span, held in self._spans.items() for day in held}
        if unmade := {day: span for day, span in span_of.items() if span not in self._holders}:
            apart = self._of(unmade)
            names = {day: x.literal(span) for day, span in unmade.items()}
            renamed = apart.extend({"day": x.lookup(apart["day"], names, x.null("text"))})
            self._made.append(merged(renamed).cache())
        sums = self._of({span_of.get(day, day) for day in days})
        return sums.select(sums.pick(name for name in self._columns if name != "day"))

    def to_store(self) -> dict[str, Table]:
        """Return the table of the days and spans that `whole` has made, if there are any."""
        return {DAY_SUMS: self._union(self._made)} if self._made else {}

    def release(self) -> None:
        for table in self._made:
            table.release()

    def _of(self, labels: Collection[str]) -> Table:
        """Gather the sums of some days and spans, from tonight's tables and from the warehouse."""
        stored = {label: run_id for label, run_id in self._holders.items() if label in labels}
        parts = [table.where(x.among(table["day"], sorted(labels))) for table in self._made]
        return self._union([*parts, self._warehouse.read_days(stored)] if stored else parts)

    def _union(self, tables: list[Table]) -> Table:
        alike = (table.select(table.pick(self._columns)) for table in tables)
        return reduce(lambda a, b: a.union(b), alike)
