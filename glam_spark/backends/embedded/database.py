"""The one DuckDB database of this process, and the memory and disk that the engine may use."""

import atexit
import os
import re
import shutil
import tempfile
from functools import cache
from threading import Lock
from typing import TYPE_CHECKING

from glam_spark.engine.blocks import cores
from glam_spark.errors import InputError

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_MEMORY_KEY = "GLAM_SPARK_MEMORY"
_BYTES_A_CORE = 3 << 29  # 1.5 GiB: DuckDB takes all that it may, and gains little from more
_LEAST_BYTES_A_CORE = 1 << 27  # below this, some of its operators cannot even spill
_UNITS = {"KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30, "TiB": 1 << 40}

_opening = Lock()


class Database:
    """A database in memory that spills to a private temporary folder and uses no network."""

    def __init__(self) -> None:
        import duckdb  # here, since Spark's executors import this package and need no DuckDB

        self.scratch = tempfile.mkdtemp(prefix="glam_spark-")
        self._owner = os.getpid()
        self._connection = duckdb.connect(
            config={
                "autoinstall_known_extensions": False,
                "autoload_known_extensions": False,
                "python_enable_replacements": False,
                "temp_directory": self.scratch,
                "max_expression_depth": 100_000,
            }
        )
        atexit.register(self._close)
        self.memory = _memory_asked_for() or self._memory_of_machine() // 2  # bytes
        limit = max(min(self.memory // 2, cores() * _BYTES_A_CORE), _LEAST_BYTES_A_CORE)
        threads = min(cores(), limit // _LEAST_BYTES_A_CORE)
        self._connection.execute(
            f"SET memory_limit = '{limit}B'; SET threads = {threads}; SET GLOBAL TimeZone = 'UTC'"
        )

    @property
    def is_ours(self) -> bool:
        """Whether this process opened it, and did not just inherit it in a fork."""
        return os.getpid() == self._owner

    def cursor(self) -> "DuckDBPyConnection":
        """Open a separate connection for one statement, so that any thread may run one."""
        cursor = self._connection.cursor()
        return cursor.execute(
            "SET enable_progress_bar = true; SET enable_progress_bar_print = false"
        )

    def _memory_of_machine(self) -> int:
        """Return the bytes of memory that this machine, or its container, has.

        They are worked out from DuckDB's own limit, which starts at four fifths of them.
        """
        (setting,) = self._connection.sql("SELECT current_setting('memory_limit')").fetchall()[0]
        amount, unit = setting.split()
        return int(float(amount) * _UNITS[unit] / 0.8)

    def _close(self) -> None:
        if self.is_ours:
            shutil.rmtree(self.scratch, ignore_errors=True)


def database() -> Database:
    """This process's database, opened on first use. A forked child opens its own."""
    with _opening:
        return _database_of(os.getpid())


@cache
def _database_of(process: int) -> Database:
    return Database()


def _memory_asked_for() -> int | None:
    if not (given := os.getenv(_MEMORY_KEY)):
        return None
    if not (found := re.fullmatch(r"([1-9]\d*)([mMgG])", given)):
        raise InputError(f"{_MEMORY_KEY} is '{given}'; write it like 4g or 500m")
    return int(found[1]) * _UNITS[f"{found[2].upper()}iB"]
