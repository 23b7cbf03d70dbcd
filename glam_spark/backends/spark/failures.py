"""Which of Spark's errors are the fault of a file or a table, and how to say so in a line."""

import re

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException, PythonException

_OF_THE_CLUSTER = re.compile(
    "OutOfMemoryError|ExecutorLostFailure|FetchFailed|PythonException|Python worker"
    "|SparkContext (was|has been) shut ?down|stopped SparkContext|SPARK_JOB_CANCELLED"
)
_OF_THE_INPUT = re.compile(
    r"\[(PATH_NOT_FOUND|UNABLE_TO_INFER_SCHEMA|TABLE_OR_VIEW_NOT_FOUND|SCHEMA_NOT_FOUND"
    r"|REQUIRES_SINGLE_PART_NAMESPACE|INVALID_IDENTIFIER|COLUMN_ALREADY_EXISTS|FAILED_READ_FILE"
    r"|CANNOT_READ_FILE_FOOTER|CANNOT_MERGE_\w+|CONFLICTING_\w+|PARQUET_\w+|DELTA_\w+)"
    r"|Cannot time travel|java\.(io|net|nio\.file)\.\w+Exception|Wrong FS|URISyntaxException"
    r"|org\.apache\.hadoop\.(fs|security|ipc|hdfs|net)\.[\w.]*Exception"
)
_NO_CONNECTOR = re.compile(r'No FileSystem for scheme "?(\w+)|Class \S+\.fs\.(\w+)\.\S+ not found')
_CONNECTORS = {"s3a": "aws", "azure": "azure", "azurebfs": "azure", "gs": "gcp"}


def first_line(error: Exception) -> str:
    """Return the first line of a Spark error's message, without Java's trace."""
    text = error.java_exception.toString() if isinstance(error, Py4JJavaError) else str(error)
    return text.strip().partition("\n")[0]


def is_of_the_input(error: Exception) -> bool:
    """Whether an error is the fault of a file, a table or its store, not of Spark or this code."""
    if not isinstance(error, PySparkException | Py4JJavaError) or isinstance(
        error, PythonException
    ):
        return False
    text = _with_trace(error)
    if _OF_THE_CLUSTER.search(text):
        return False
    return bool(_OF_THE_INPUT.search(text) or _NO_CONNECTOR.search(text))


def damaged_file(error: Exception) -> str | None:
    """Describe in a sentence the data file that a running job could not read; else return None."""
    if not is_of_the_input(error):
        return None
    found = re.search(r"\[FAILED_READ_FILE[^\]]*\] (.*)", str(error))
    return found[1].partition(" SQLSTATE")[0].strip() if found else None


def with_connector(line: str, hadoop: str) -> str:
    """Return an error's line, or advice in its place if a store's connector is missing."""
    found = _NO_CONNECTOR.search(line)
    if not found:
        return line
    store = found[1] or found[2]
    if store in ("s3", "s3n"):
        return "Spark reaches S3 by s3a://, so start the path with that"
    if store not in _CONNECTORS:
        return f"Spark has no connector for {store}; add its jar with spark.jars"
    return (
        f"Spark has no connector for {store}; under spark.conf, or with spark-submit --conf, set "
        f"spark.jars.packages to org.apache.hadoop:hadoop-{_CONNECTORS[store]}:{hadoop}"
    )


def _with_trace(error: Exception) -> str:
    """Return an error's text with Java's trace, which PySpark leaves out of some errors."""
    return f"{error}\n{getattr(error, '_stackTrace', None) or ''}"
