"""Paths and URIs, through Hadoop's file systems."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from glam_spark.errors import InputError


def locate(spark: SparkSession, path: str) -> tuple[Any, Any]:
    """A path's Hadoop FileSystem and Path."""
    jvm: Any = spark._jvm
    located = jvm.org.apache.hadoop.fs.Path(path)
    return located.getFileSystem(spark._jsc.hadoopConfiguration()), located


def is_delta(spark: SparkSession, path: str) -> bool:
    """Whether a Delta table with at least one commit is at this path."""
    system, log = locate(spark, f"{path}/_delta_log")
    if not system.isDirectory(log):
        return False
    return any(entry.getPath().getName()[0].isdigit() for entry in system.listStatus(log))


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Report Spark's failure to reach a file or table as the user's mistake, without a trace."""
    try:
        yield
    except (PySparkException, Py4JJavaError) as error:
        cause = error.java_exception.toString() if isinstance(error, Py4JJavaError) else str(error)
        raise InputError(f"{what}: {cause.strip().splitlines()[0]}") from None


@contextmanager
def blaming_files() -> Iterator[None]:
    """Report a data file that Spark finds unreadable only once a job is under way."""
    try:
        yield
    except (PySparkException, Py4JJavaError) as error:
        found = re.search(r"\[FAILED_READ_FILE[^\]]*\] (.*)", str(error))
        if not found:
            raise
        raise InputError(
            f"{found[1].partition(' SQLSTATE')[0].strip()} Check that it is whole, and that it has "
            "the same columns, in the same order and of the same types, as the other parts."
        ) from None
