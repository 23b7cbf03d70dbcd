"""Paths and URIs, through Hadoop's file systems."""

import secrets
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from glam_spark.backends.embedded.files import LocalFiles
from glam_spark.backends.spark.failures import first_line, with_connector
from glam_spark.engine.files import Entry, FileSystem


def locate(spark: SparkSession, path: str, conf: Any = None) -> tuple[Any, Any]:
    """Return a path's Hadoop FileSystem and Path, for which PySpark has no public API."""
    jvm: Any = spark._jvm
    located = jvm.org.apache.hadoop.fs.Path(path)
    return located.getFileSystem(conf or _hadoop_conf(spark)), located


def _hadoop_conf(spark: SparkSession) -> Any:
    """Hadoop's settings as Spark's own readers have them, with any that the session adds."""
    return spark._jsparkSession.sessionState().newHadoopConf()


class HadoopFiles(FileSystem):
    """The files of every store that Spark's session has a connector for."""

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark

    @cached_property
    def _conf(self) -> Any:
        return _hadoop_conf(self._spark)

    @property
    def _hadoop(self) -> Any:
        jvm: Any = self._spark._jvm
        return jvm.org.apache.hadoop

    @contextmanager
    def _at(self, path: str) -> Iterator[tuple[Any, Any]]:
        try:
            yield locate(self._spark, path, self._conf)
        except (Py4JJavaError, PySparkException) as error:
            version = self._hadoop.util.VersionInfo.getVersion()
            raise OSError(with_connector(first_line(error), version)) from error

    def is_local(self, path: str) -> bool:
        """Whether a path is on this machine. One without a scheme is on Hadoop's default store."""
        with self._at(path) as (system, _):
            return bool(system.getUri().getScheme() == "file")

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
            if self.is_local(path):
                LocalFiles().write(located.toUri().getPath(), content)
                return
            draft = self._beside(located)
            try:
                with closing(system.create(draft)) as stream:
                    stream.write(content)
                self._replace(system, draft, located)
            finally:
                system.delete(draft, False)

    def _beside(self, file: Any) -> Any:
        return self._hadoop.fs.Path(file.getParent(), f".{secrets.token_hex(4)}")

    def _replace(self, system: Any, draft: Any, file: Any) -> None:
        """Rename a draft to `file`, replacing any older file.

        Only HDFS can overwrite in a rename. Elsewhere the older file is first moved aside, and is
        put back if the rename fails.
        """
        if system.getUri().getScheme() == "hdfs":
            gateway: Any = self._spark.sparkContext._gateway
            how = getattr(self._hadoop.fs, "Options$Rename")
            options = gateway.new_array(how, 1)
            options[0] = how.OVERWRITE
            system.rename(draft, file, options)
            return
        older = self._beside(file)
        is_aside = system.exists(file) and system.rename(file, older)
        try:
            if not system.rename(draft, file):
                raise OSError(f"the store would not rename a file to {file.toString()}")
        except BaseException:
            if is_aside:
                system.rename(older, file)
            raise
        if is_aside:
            system.delete(older, False)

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
