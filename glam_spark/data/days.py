"""The days of a table of trips, each with a digest that changes whenever its rows may have."""

import re
from collections import defaultdict
from collections.abc import Collection
from datetime import date
from hashlib import sha256
from urllib.parse import unquote

from pyspark.sql import Column
from pyspark.sql import functions as F

from glam_spark.data.files import fingerprint
from glam_spark.data.scope import Scope
from glam_spark.engine.hadoop import locate
from glam_spark.engine.spark_expr import named
from glam_spark.engine.spark_table import SparkTable
from glam_spark.errors import InputError

_DAY = r"^\s*(\d{4})-?(\d\d)-?(\d\d)(?:[T ].*)?$"  # for both Python and Java


class Days:
    """Where the date names the folders, no trip is read to find the days; else only that column."""

    def __init__(self, source: SparkTable, column: str, name: str) -> None:
        scope = Scope(source, name)
        self._source, self._column = source, scope.column(column, "nightly.date").value
        scope.verify()
        self.files: dict[date, set[str]] = defaultdict(set)
        for file, text in self._by_folder() or self._by_scan():
            self.files[self._parsed(text, file or name)].add(file)

    @property
    def day(self) -> Column:
        """Each row's, as text."""
        return F.regexp_replace(named(self._column).cast("string"), _DAY, "$1-$2-$3")

    def rows(self, days: Collection[date]) -> SparkTable:
        frame, column = self._source.frame, named(self._column)
        if dict(frame.dtypes)[self._column] in ("date", "timestamp", "timestamp_ntz"):
            return SparkTable(frame.where(column.cast("date").isin(*days)))  # lets files be skipped
        return SparkTable(frame.where(self.day.isin([day.isoformat() for day in days])))

    def digests(self, days: Collection[date], counting: bool) -> dict[date, str]:
        """Of the names, sizes and times of each day's files.

        Delta can delete rows and leave their file as it was, so its rows need `counting`.
        """
        counts: dict[str, int] = {}
        if counting:
            counts = dict(self.rows(days).frame.groupBy(self.day).count().collect())
        states = {
            file: self._state(file) for file in set().union(*map(self.files.__getitem__, days))
        }
        return {
            day: sha256(
                repr(
                    [counts.get(day.isoformat()), *sorted(map(states.__getitem__, self.files[day]))]
                ).encode()
            ).hexdigest()[:32]
            for day in days
        }

    def _state(self, file: str) -> str:
        if not file:  # a spreadsheet's rows do not know theirs
            return repr(fingerprint(self._source))
        system, path = locate(self._source.frame.sparkSession, unquote(file))
        status = system.getFileStatus(path)
        return f"{path.toUri().getPath()} {status.getLen()} {status.getModificationTime()}"

    def _by_folder(self) -> list[tuple[str, str | None]]:
        pattern, files = f"/{re.escape(self._column)}=([^/]*)/", self._source.frame.inputFiles()
        found = [re.search(pattern, unquote(unquote(file))) for file in files]
        return [(f, m[1]) for f, m in zip(files, found, strict=True) if m] if all(found) else []

    def _by_scan(self) -> list[tuple[str, str | None]]:
        pairs = self._source.frame.select(F.input_file_name(), named(self._column).alias("day"))
        pairs = pairs.toDF("file", "day").withColumn("day", F.trim(F.col("day").cast("string")))
        # A time of day would make every row distinct.
        return [
            tuple(row)
            for row in pairs.select("file", F.regexp_replace("day", _DAY, "$1$2$3"))
            .distinct()
            .collect()
        ]

    def _parsed(self, text: str | None, where: str) -> date:
        try:
            return date(*map(int, re.findall(_DAY, text or "")[0]))
        except (IndexError, ValueError):
            shown = "no date" if text in (None, "__HIVE_DEFAULT_PARTITION__") else f"'{text}'"
            raise InputError(
                f"nightly.date: {unquote(where)} has rows with {shown} in '{self._column}'; "
                "write days like 2026-01-31"
            ) from None
