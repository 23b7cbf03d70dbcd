"""Opening a user's files as a table, on either engine."""

import logging
import operator
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from hashlib import sha256
from itertools import zip_longest
from typing import Any, Literal
from urllib.parse import quote

from glam_spark.data.archives import unpack
from glam_spark.data.dialect import USUAL_CODE_PAGE, Dialect, aligned, column_names, dialect_of
from glam_spark.data.formats import MOST_WHOLE, binary_file, form_of, parquet_meanings
from glam_spark.data.matrices import Matrices, OpenMatrices
from glam_spark.data.numerals import plainly
from glam_spark.data.spreadsheet import read_sheet
from glam_spark.engine import expr as x
from glam_spark.engine.base import MALFORMED, Engine, Parts, TextFormat
from glam_spark.engine.expr import Expr
from glam_spark.engine.files import Entry, FileSystem
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, counted
from glam_spark.paths import CATALOG, CONTAINER, split_version
from glam_spark.progress import NOTICE
from glam_spark.study.file_section import Files

log = logging.getLogger(__name__)

_HEADS, _LEAST_HEAD = 1 << 18, 1 << 14  # bytes to tell dialects by, in all and for each part
_TELLING_CELLS = 20
_WHOLE_FORMS = ("zip", "Stata", "SPSS", "R")
_EDGES = '\ufeff" \t'  # a byte-order mark stays in a file's first cell, with any quotation marks


@dataclass(frozen=True)
class Source:
    """A user's table, and the files behind it."""

    table: Table
    kind: Literal["text", "parquet", "delta", "whole", "catalog"]
    files: Sequence[Entry]
    read_whole: Sequence[Entry] = ()  # workbooks and the like, whose rows do not know their file
    # For some Delta files, by location: which of their rows survive any deletions.
    surviving_rows: Callable[[Collection[Entry]], Mapping[str, Any]] = lambda files: {}
    contents: str = ""  # for a table that has no files of its own: what changes with its rows

    @property
    def fingerprint(self) -> dict[str, Any]:
        """A digest of the files' names, sizes and times, which is the same on either engine.

        Warehouses hold these digests, so each name is spelt as in the first release.
        """
        named = {file.path if self.kind == "delta" else _uri(file): file for file in self.files}
        named |= {quote(file.path): file for file in self.read_whole}
        surviving = sorted(self.surviving_rows(self.files).items())
        return _fingerprint(named, self.contents + "".join(map(repr, surviving)))


def open_source(engine: Engine, path: str, kind: str | None, key: str, settings: Files) -> Source:
    """Open a file, a folder of parts, a pattern or a catalog's table as a source.

    CSV columns are read as text, so that ids stay as typed.
    """
    system = engine.files
    with engine.reporting_failure(f"{key}: cannot read {path}"):
        if path.startswith(CATALOG):
            return _from_catalog(engine, *split_version(path.removeprefix(CATALOG)), key)
        folder, version = split_version(path)
        if version is not None and not system.status(path):
            if not system.is_delta(folder):
                raise InputError(f"{key}: {folder} is no Delta table, so it has no versions")
            return _from_delta(engine, folder, version)
        if kind == "delta" or (kind is None and system.is_delta(path)):
            return _from_delta(engine, path, None)
        literal = system.status(path)
        matches = [literal] if literal else system.matching(path)
        if not matches and (within := _container(system, path)):
            return _read_whole(engine, *within, key, settings)
        files = list(_data_files(system, matches))
        if not files:
            raise InputError(f"{key}: there is no data at {path}")
        base = matches[0].path if len(matches) == 1 and matches[0].is_folder else None
        form = kind or form_of(system, files[0])
        if form == "parquet":
            files = _parquet_parts(files, matches, key)
            table = engine.read_parquet(path, Parts(files, base))
            return Source(table.meaning(parquet_meanings(files[0])), "parquet", files)
        if form == "omx":
            raise InputError(f"{key}: {path} holds matrices; name it under data.join")
        if (form := form_of(system, files[0])) in _WHOLE_FORMS:
            if len(files) > 1:
                raise InputError(f"{key}: {_shown(files[0])} cannot be one of several parts")
            return _read_whole(engine, files[0], "", key, settings)
        return _text_and_workbooks(engine, Parts(files, base), key, settings)


def _from_delta(engine: Engine, path: str, version: int | None) -> Source:
    table, paths = engine.delta.read(path, None, version), engine.delta.data_files(path, version)
    surviving = partial(engine.delta.surviving_rows, path, version)
    return Source(table, "delta", _existing(engine.files, paths), surviving_rows=surviving)


def _from_catalog(engine: Engine, name: str, version: int | None, key: str) -> Source:
    """Open a table of Spark's catalog.

    A Delta table is read from its own folder, so that its files show which of its days changed.
    """
    location = engine.delta_location(name)
    with suppress(OSError):  # some catalogs let nobody see their files
        if location and engine.files.is_delta(location):
            return _from_delta(engine, location, version)
    if version is not None:
        raise InputError(f"{key}: {name} is no Delta table within reach, so it has no versions")
    table, contents = engine.read_catalog(name)
    return Source(table, "catalog", [], contents=contents)


def _container(system: FileSystem, path: str) -> tuple[Entry, str] | None:
    """The file that a path such as survey.zip/trips.csv leads through, and the rest of the path."""
    for found in re.finditer(CONTAINER, path):
        entry = system.status(path[: found.end() - 1])
        if entry and not entry.is_folder:
            return entry, path[found.end() :]
    return None


def _read_whole(engine: Engine, file: Entry, member: str, key: str, settings: Files) -> Source:
    """Read a zip archive, or a file of Stata, SPSS or R, whole in this process."""
    form, name = form_of(engine.files, file), f"{key}: {_shown(file)}"
    if form == "zip":
        with binary_file(engine.files, file) as opened:
            folder = unpack(opened, member, name)
        local = engine.on_this_machine()
        if any(form_of(local.files, part) == "zip" for part in local.files.entries(folder)):
            raise InputError(f"{name} holds another zip file; unpack the outer one")
        if any(form_of(local.files, part) == "omx" for part in local.files.entries(folder)):
            raise InputError(f"{name} holds an OMX file, which is read by parts; unpack it")
        table = open_source(local, folder, None, f"{name}, unpacked", settings).table
        return Source(engine.adopt(table), "whole", [], [file])
    if form not in _WHOLE_FORMS:
        raise InputError(f"{name} is no archive, so it has no '{member}'; is it whole?")
    if file.size > MOST_WHOLE:
        raise InputError(f"{name} is over 2 GB, the limit for files of {form}; save it as Parquet")
    from glam_spark.data.statistical import read_statistical  # which imports pandas

    rows, meanings = read_statistical(form, engine.files.read(file.path), member, name)
    return Source(engine.from_arrow(rows).meaning(meanings), "whole", [], [file])


def open_matrices(engine: Engine, path: str, key: str) -> tuple[Matrices, dict[str, Any]] | None:
    """Open an OMX file and return it with its fingerprint; None if the path is anything else."""
    system = engine.files
    with engine.reporting_failure(f"{key}: cannot read {path}"):
        file = None if path.startswith(CATALOG) else system.status(path)
        if not file or file.is_folder or form_of(system, file) != "omx":
            return None
        matrices = OpenMatrices(partial(binary_file, system, file), f"{key}: {_shown(file)}")
        return matrices, _fingerprint({quote(file.path): file})


def _fingerprint(named: dict[str, Entry], more: str = "") -> dict[str, Any]:
    lines = (f"{name} {named[name].size} {named[name].modified}\n" for name in sorted(named))
    return {
        "files": len(named),
        "bytes": sum(file.size for file in named.values()),
        "sha256": sha256(("".join(lines) + more).encode()).hexdigest(),
    }


def read_bytes(engine: Engine, path: str, key: str) -> bytes:
    """Read the whole of a small file."""
    with engine.reporting_failure(f"{key}: cannot read {path}"):
        return engine.files.read(path)


def _existing(system: FileSystem, paths: Iterable[str]) -> list[Entry]:
    entries = []
    for path in paths:
        if (entry := system.status(path)) is None:
            raise FileNotFoundError(f"its file {path} is missing")
        entries.append(entry)
    return entries


def _data_files(system: FileSystem, entries: Iterable[Entry]) -> Iterator[Entry]:
    """Yield the data files under some entries, skipping what Spark skips and Excel's lock files."""
    for entry in sorted(entries, key=lambda entry: entry.name):
        names_a_column = entry.is_folder and "=" in entry.name
        if entry.name.startswith((".", "~$")) or (entry.name[:1] == "_" and not names_a_column):
            continue
        if entry.is_folder:
            yield from _data_files(system, system.entries(entry.path))
        elif entry.size:
            yield entry


def _parquet_parts(files: list[Entry], matches: list[Entry], key: str) -> list[Entry]:
    """Select the files that make up a Parquet table, and warn of any that are left out.

    Like Spark, it takes those in the folder itself and in partition folders such as `day=7`.
    """
    tops = {match.location for match in matches}

    def is_part(file: Entry) -> bool:
        folder = file.location.rpartition("/")[0]
        while folder not in tops and "=" in folder.rpartition("/")[2]:
            folder = folder.rpartition("/")[0]
        return file.location in tops or folder in tops

    parts, others = list(filter(is_part, files)), [file for file in files if not is_part(file)]
    mend = "to read subfolders, end the path in /*"
    if not parts:
        raise InputError(
            f"{key}: all its files are in subfolders, as is {_shown(others[0])}; {mend}"
        )
    if others:
        count = counted(len(others), "file")
        log.warning(
            "%s: %s in subfolders not read, such as %s; %s", key, count, _shown(others[0]), mend
        )
    return parts


def _text_and_workbooks(engine: Engine, parts: Parts, key: str, settings: Files) -> Source:
    """Read text files and workbooks as one table, although each may be saved in another way."""
    size, workbooks = max(_HEADS // len(parts.files), _LEAST_HEAD), []
    groups: dict[Dialect, list[Entry]] = defaultdict(list)
    unseen: set[Dialect] = set()  # the dialects with a file that is longer than was read
    for file in parts.files:
        head = engine.files.read(file.path, size)
        if head.startswith(b"PK\x03\x04"):
            workbooks.append(file)
        else:
            dialect = dialect_of(head, len(head) < size, settings, f"{key}: {_shown(file)}")
            groups[dialect].append(file)
            if not dialect.is_seen:
                unseen.add(dialect)
    tables = {
        files[0]: _read_text(engine, Parts(files, parts.base), dialect, dialect not in unseen, key)
        for dialect, files in groups.items()
    }
    for file in workbooks:
        sheet = read_sheet(engine.files.read(file.path), settings.sheet, f"{key}: {_shown(file)}")
        tables[file] = engine.from_arrow(sheet)
    (_, whole), *others = tables.items()
    for file, table in others:
        names = aligned(table.schema.names, whole.schema.names, f"{key}: {_shown(file)}")
        columns = table.pick(table.schema.names).values()
        whole = whole.union(table.select(dict(zip(names, columns, strict=True))))
    return Source(whole, "text", [file for files in groups.values() for file in files], workbooks)


def _read_text(engine: Engine, parts: Parts, dialect: Dialect, is_seen: bool, key: str) -> Table:
    """Read the rows below the header of text files, with numbers rewritten like 1234.5.

    A line with the wrong number of fields is kept, in the column MALFORMED, for the checks.
    """
    name = f"{key}: {_shown(parts.files[0])}"
    names = column_names(dialect.header, name)
    for notice, holds in {
        f"as {USUAL_CODE_PAGE}, which files.encoding changes": dialect.encoding == USUAL_CODE_PAGE,
        "with decimal commas": "," in dialect.marks,
        f"below {counted(len(dialect.titles), 'row')} of titles": bool(dialect.titles),
    }.items():
        if holds:
            log.info("%s is read %s", name, notice, extra=NOTICE)
    fields = [f"\x01{i}" for i in range(len(names))]
    form = TextFormat(dialect.encoding, dialect.separator, fields, dialect.multiline, is_seen)
    table = engine.read_text(parts, form)
    cells = list(table.pick(fields).values())
    if dialect.padded:
        cells = [x.stripped(cell, " \u00a0") for cell in cells]
    # Spark has no way to skip rows, so the titles and the header are known by their cells.
    unwanted = x.is_null(x.coalesce(*cells))
    for record in (*dialect.titles, dialect.header):
        texts = zip_longest(
            cells[:_TELLING_CELLS], record[: len(cells)][:_TELLING_CELLS], fillvalue=""
        )
        unwanted |= reduce(operator.and_, (_is(cell, text) for cell, text in texts))
    columns = {
        title: plainly(cell, mark) if mark else cell
        for title, cell, mark in zip(names, cells, dialect.marks, strict=True)
    }
    folders = [column for column in table.schema.names[len(fields) + 1 :] if column not in names]
    return table.where(~unwanted).select(columns | table.pick([MALFORMED, *folders]))


def _is(cell: Any, text: Any) -> Expr:
    found = x.coalesce(x.stripped(cell, _EDGES), "")
    return x.compare("equal", found, x.literal(text.strip(_EDGES)))


def _shown(file: Entry) -> str:
    return file.path.removeprefix("file:")


def _uri(file: Entry) -> str:
    """A file's URI as Spark lists it. Java leaves letters beyond ASCII as they are."""
    store = "file://" if file.store == "file:" else file.store
    return store + "".join(
        letter if not letter.isascii() and letter.isprintable() else quote(letter, "/!$&'()*+,:;=@")
        for letter in file.location
    )
