"""The days of a table of trips, each with a digest that changes whenever its rows may have."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from datetime import date
from hashlib import sha256
from typing import Any
from urllib.parse import unquote, urlsplit

from glam_spark.data.files import Source
from glam_spark.data.scope import Scope
from glam_spark.engine import expr as x
from glam_spark.engine.expr import Expr
from glam_spark.engine.files import Entry
from glam_spark.engine.table import Table
from glam_spark.errors import InputError

_FILE = "\x01file"
_Found = list[tuple[Entry | None, str | None]]  # each file, with the text of each day in it


class Days:
    """The days in a table of trips, and the files that hold each.

    If the files are in folders named by date, no trip is read to find the days. Otherwise only the
    date column is read.
    """

    def __init__(self, source: Source, column: str, name: str) -> None:
        scope = Scope(source.table.schema, name)
        self._source, self._column = source, scope.column(column, "nightly.date")
        scope.verify()
        self.files: dict[date, set[Entry | None]] = defaultdict(set)  # None: rows without a file
        for file, text in self._by_folder() or self._by_scan():
            self.files[self._parsed(text, file.path if file else name)].add(file)

    @property
    def day(self) -> Expr:
        """Each row's day, as text."""
        return x.day_of(self._column)

    def rows(self, days: Collection[date]) -> Table:
        """The trips of some days, reading only the files that hold them."""
        paths = {file.path for day in days for file in self.files[day] if file}
        table = self._source.table.skipping_all_but(paths)
        kept = table.where(x.on_days(self._column, [day.isoformat() for day in days]))
        return kept.meaning(self._source.table.meanings)

    def digests(self, days: Collection[date]) -> dict[date, str]:
        """Return each day's digest, made from the names, sizes and times of its files.

        Delta can delete rows and leave their file as it was, so the rows that survive count too.
        """
        files = {file for day in days for file in self.files[day]}
        surviving = self._source.surviving_rows([file for file in files if file])
        states = {file: self._state(file, surviving) for file in files}
        texts = {day: repr(sorted(states[file] for file in self.files[day])) for day in days}
        return {day: sha256(text.encode()).hexdigest()[:32] for day, text in texts.items()}

    def _state(self, file: Entry | None, surviving: Mapping[str, Any]) -> str:
        if file is None:
            return repr(self._source.fingerprint)
        return f"{file.location} {file.size} {file.modified} {surviving.get(file.location)}"

    def _by_folder(self) -> _Found:
        pattern, files = f"/{re.escape(self._column.value)}=([^/]*)/", self._source.files
        found = [re.search(pattern, unquote(file.location)) for file in files]
        if self._source.read_whole or not all(found):
            return []
        return [(file, match[1]) for file, match in zip(files, found, strict=True) if match]

    def _by_scan(self) -> _Found:
        table = self._source.table.with_file_names(_FILE)
        pairs = table.group({"file": table[_FILE], "day": self.day}, {}).collect().to_pylist()
        known = {file.location: file for file in self._source.files}
        return [(known.get(unquote(urlsplit(pair["file"]).path)), pair["day"]) for pair in pairs]

    def _parsed(self, text: str | None, where: str) -> date:
        try:
            return date(*map(int, re.findall(x.DAY, text or "")[0]))
        except (IndexError, ValueError):
            shown = "no date" if text in (None, "__HIVE_DEFAULT_PARTITION__") else f"'{text}'"
            raise InputError(
                f"nightly.date: {where.removeprefix('file:')} has rows with {shown} in "
                f"'{self._column.value}'; write days like 2026-01-31"
            ) from None
