"""Lazy queries, and the one SQL statement that each becomes when its rows are wanted.

No text from a study or a file is ever part of a statement. Columns go by position, as c0, c1 and
so on, and names, paths and text constants are bound as parameters.

Within a plan a map is a list of its entries, since DuckDB is slow to check a new map's keys.
"""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from threading import RLock
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from glam_spark.backends.embedded.database import Database, database
from glam_spark.progress import measured_by

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection, DuckDBPyRelation

# The extra column that names each row's file. It costs nothing unless it is read.
FILE = "file"
_numbers = count()


class Parameters(dict[str, Any]):
    """The values that a query binds, under names that no other query uses."""

    def bind(self, value: Any, sql_type: str = "VARCHAR") -> str:
        """Add a value to be bound, and return the SQL placeholder that stands for it."""
        name = f"p{next(_numbers)}"
        self[name] = value
        return f"${name}::{sql_type}"


def positions(width: int) -> list[str]:
    """Return the names c0, c1 and so on, by which a plan refers to its columns."""
    return [f"c{i}" for i in range(width)]


class Plan(ABC):
    """A way to compute some rows."""

    @abstractmethod
    def select_in(self, statement: "Statement", files: frozenset[str] | None) -> str:
        """Return a SELECT of the plan's rows, and add all that it refers to to the statement.

        `files`, if given, are the only files whose rows are wanted.
        """


@dataclass(frozen=True, eq=False)
class Query(Plan):
    """A SELECT that refers to its inputs as {0}, {1} and so on."""

    sql: str
    inputs: Sequence[Plan] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)

    def select_in(self, statement: "Statement", files: frozenset[str] | None) -> str:
        statement.parameters.update(self.parameters)
        return self.sql.format(*(statement.name_of(plan, files) for plan in self.inputs))


class ArrowRows(Plan):
    """The rows of an Arrow table, which is made when it is first needed."""

    def __init__(self, make: Callable[[], pa.Table]) -> None:
        self.table = cache(make)

    def select_in(self, statement: "Statement", files: frozenset[str] | None) -> str:
        table = self.table()
        names = positions(table.num_columns)
        columns = (
            f"map_entries({name}) AS {name}" if pa.types.is_map(kind) else name
            for name, kind in zip(names, table.schema.types, strict=True)
        )
        return f"SELECT {', '.join(columns)} FROM {statement.scan(table.rename_columns(names))}"


class ArrowStream(Plan):
    """Arrow batches that are read afresh for each statement, with columns named by position."""

    def __init__(self, schema: pa.Schema, read: Callable[[], Iterator[pa.RecordBatch]]) -> None:
        self._schema, self._read = schema, read

    def select_in(self, statement: "Statement", files: frozenset[str] | None) -> str:
        name = statement.scan(_Batches(self._schema, self._read, statement.failures))
        return f"SELECT * FROM {name}"


@dataclass(frozen=True, eq=False)
class _Batches:
    """A stream of Arrow batches for DuckDB to scan.

    DuckDB would reduce an error in reading them to text, so the error is also kept in `failures`.
    """

    schema: pa.Schema
    read: Callable[[], Iterator[pa.RecordBatch]]
    failures: list[Exception]

    def __arrow_c_schema__(self) -> object:
        return self.schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return pa.RecordBatchReader.from_batches(self.schema, self._batches()).__arrow_c_stream__()

    def _batches(self) -> Iterator[pa.RecordBatch]:
        try:
            yield from self.read()
        except Exception as error:
            self.failures.append(error)
            raise


class FileRows(Plan):
    """The rows of some files. `build` gives the plan that reads any of them, by their paths."""

    def __init__(self, paths: Sequence[str], build: Callable[[tuple[str, ...]], Plan]) -> None:
        self.paths, self._build = paths, cache(build)

    def select_in(self, statement: "Statement", files: frozenset[str] | None) -> str:
        wanted = tuple(path for path in self.paths if files is None or path in files)
        # With none wanted, the first still gives the columns their types.
        name = statement.name_of(self._build(wanted or (self.paths[0],)), None)
        return f"SELECT * FROM {name}" if wanted else f"SELECT * FROM {name} WHERE false"


@dataclass(frozen=True, eq=False)
class SomeFiles(Plan):
    """A plan that reads only some of its files."""

    plan: Plan
    files: frozenset[str]

    def select_in(self, statement: "Statement", files: frozenset[str] | None) -> str:
        return self.plan.select_in(statement, self.files if files is None else self.files & files)


def files_of(plan: Plan) -> list[str]:
    """The paths of the files that a plan may read; a blank stands for rows that have none."""
    if isinstance(plan, FileRows):
        return list(plan.paths)
    if isinstance(plan, Query):
        return [path for part in plan.inputs for path in files_of(part)]
    return files_of(plan.plan) if isinstance(plan, SomeFiles) else [""]


class Cached(Plan):
    """Rows that go into a table of the database when first computed, until they are released."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._lock, self._released = plan, RLock(), False
        self._stored: _StoredRows | None = None

    def select_in(self, statement: "Statement", files: frozenset[str] | None) -> str:
        with self._lock:
            if self._stored and self._stored.database is not database():  # in a forked child
                self._stored = None
            if not self._stored and not self._released and statement.fills_caches:
                self._stored = _StoredRows(self._plan)
            stored = self._stored
        if stored is None:
            return self._plan.select_in(statement, files)
        statement.held.append(stored)
        return f"SELECT * FROM {stored.name}"

    def release(self) -> None:
        with self._lock:
            self._stored, self._released = None, True


class _StoredRows:
    """A table in the database, which is dropped once nothing refers to this object."""

    def __init__(self, plan: Plan) -> None:
        self.name, self.database = f"t{next(_numbers)}", database()
        statement = Statement(plan)
        with statement.connected() as cursor:
            cursor.execute(f"CREATE TABLE {self.name} AS {statement.sql}", statement.parameters)
        weakref.finalize(self, _drop, self.database, self.name).atexit = False


def _drop(owner: Database, name: str) -> None:
    if owner.is_ours:
        with closing(owner.cursor()) as cursor:
            cursor.execute(f"DROP TABLE {name}")


class Statement:
    """A plan compiled to one SQL statement, with the parameters and Arrow sources that it needs.

    With a `limit` it fills no cache, since that would mean computing every row.
    """

    def __init__(self, plan: Plan, order: Sequence[str] = (), limit: int | None = None) -> None:
        self.fills_caches = limit is None
        self.parameters: dict[str, Any] = {}
        self.failures: list[Exception] = []  # errors raised by the streams that it reads
        self.held: list[_StoredRows] = []
        self._scanned: dict[str, object] = {}
        self._names: dict[tuple[Plan, frozenset[str] | None], str] = {}
        self._parts: list[str] = []
        last = self.name_of(plan, None)
        self.sql = f"WITH {', '.join(self._parts)} SELECT * FROM {last}"
        if order:
            self.sql += f" ORDER BY {', '.join(order)}"
        if limit is not None:
            self.sql += f" LIMIT {limit:d}"

    def name_of(self, plan: Plan, files: frozenset[str] | None) -> str:
        """Add a plan to the statement's WITH clause, unless it is there, and return its name."""
        if (plan, files) not in self._names:
            select, name = plan.select_in(self, files), f"q{len(self._parts)}"
            self._parts.append(f"{name} AS NOT MATERIALIZED ({select})")
            self._names[plan, files] = name
        return self._names[plan, files]

    def scan(self, source: object) -> str:
        """Add an Arrow table or stream to the statement's sources, and return its name."""
        name = f"s{len(self._scanned)}"
        self._scanned[name] = source
        return name

    @contextmanager
    def connected(self) -> Iterator["DuckDBPyConnection"]:
        """Open a connection on which the statement's Arrow sources are registered."""
        with closing(database().cursor()) as cursor, measured_by(lambda: _progress(cursor)):
            for name, source in self._scanned.items():
                cursor.register(name, source)
            try:
                yield cursor
            except Exception as error:
                if self.failures:
                    raise self.failures[0] from None
                if str(error) == "Query interrupted":  # how DuckDB reports Ctrl-C
                    raise KeyboardInterrupt from None
                raise

    @contextmanager
    def relation(self) -> Iterator["DuckDBPyRelation"]:
        with self.connected() as cursor:
            yield cursor.sql(self.sql, params=self.parameters)


def _progress(cursor: "DuckDBPyConnection") -> float | None:
    import duckdb

    with suppress(duckdb.ConnectionException):  # the statement has just ended
        if (percent := cursor.query_progress()) >= 0:
            return percent / 100
    return None
