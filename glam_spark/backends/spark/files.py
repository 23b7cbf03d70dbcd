"""Paths and URIs, through Hadoop's file systems."""

import secrets
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from py4j.protocol import Py4JError, Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from glam_spark.engine.files import Entry, FileSystem


def locate(spark: SparkSession, path: str) -> tuple[Any, Any]:
    """A path's Hadoop FileSystem and Path."""
    jvm: Any = spark._jvm
    located = jvm.org.apache.hadoop.fs.Path(path)
    return located.getFileSystem(spark._jsc.hadoopConfiguration()), located


def first_line(error: Exception) -> str:
    """What an error of Spark's says, without Java's trace."""
    text = error.java_exception.toString() if isinstance(error, Py4JJavaError) else str(error)
    return text.strip().partition("\n")[0]


class HadoopFiles(FileSystem):
    """Every store that Spark's session has a connector for."""

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark

    @contextmanager
    def _at(self, path: str) -> Iterator[tuple[Any, Any]]:
        try:
            yield locate(self._spark, path)
        except (Py4JError, PySparkException) as error:
            raise OSError(first_line(error)) from error

    def status(self, path: str) -> Entry | None:
        with self._at(path) as (system, located):
            return _entry(system.getFileStatus(located)) if system.exists(located) else None

    def entries(self, path: str) -> list[Entry]:
        with self._at(path) as (system, located):
            try:
                found = system.listStatus(located) if system.isDirectory(located) else []
            except Py4JJavaError:
                if system.exists(located):
                    raise
                found = []  # another driver has just removed it
            return list(map(_entry, found))

    def matching(self, pattern: str) -> list[Entry]:
        with self._at(pattern) as (system, located):
            return list(map(_entry, system.globStatus(located) or []))

    def read(self, path: str, limit: int | None = None) -> bytes:
        with self._at(path) as (system, located), closing(system.open(located)) as stream:
            return bytes(stream.readAllBytes() if limit is None else stream.readNBytes(limit))

    def touch(self, path: str) -> None:
        with self._at(path) as (system, located):
            system.create(located, True).close()

    def write(self, path: str, content: bytes) -> None:
        with self._at(path) as (system, located):
            if system.isDirectory(located):
                raise IsADirectoryError("it is a folder")
            draft = locate(self._spark, f"{path.rpartition('/')[0]}/.{secrets.token_hex(4)}")[1]
            with closing(system.create(draft)) as stream:
                stream.write(content)
            system.delete(located, False)
            if not system.rename(draft, located):
                raise OSError(f"the store would not rename a file to {path}")

    def remove(self, path: str) -> None:
        with self._at(path) as (system, located):
            system.delete(located, True)


def _entry(status: Any) -> Entry:
    path = status.getPath()
    location = path.toUri().getPath()
    store = path.toString().removesuffix(location)
    return Entry(
        store, location, status.isDirectory(), status.getLen(), status.getModificationTime()
    )
