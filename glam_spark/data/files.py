"""Opening a user's CSV, Parquet or Delta data, through Spark and Hadoop's file systems."""

import csv
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from hashlib import sha256
from typing import Any
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StringType, StructField, StructType

from glam_spark.data.checks import MALFORMED
from glam_spark.engine.hadoop import blaming, is_delta, locate
from glam_spark.engine.spark_table import SparkTable
from glam_spark.errors import InputError
from glam_spark.study.file_section import Files

_HEAD = 1 << 18  # bytes read to tell the format and the header


def read_table(
    spark: SparkSession, path: str, kind: str | None, key: str, files: Files
) -> SparkTable:
    """A file, a folder of parts or a pattern. CSV columns are text, so that ids stay as typed."""
    with blaming(f"{key}: cannot read {path}"):
        system, root = locate(spark, path)
        if kind == "delta" or (kind is None and is_delta(spark, path)):
            return SparkTable(spark.read.format("delta").load(path))
        literal = system.exists(root)
        matches = [system.getFileStatus(root)] if literal else system.globStatus(root) or []
        first = next(_files(system, matches), None)
        if first is None:
            raise InputError(f"{key}: there is no data at {path}")
        stream = system.open(first)
        head = bytes(stream.readNBytes(_HEAD))
        stream.close()
        pattern = re.sub(r"([*?\[\]{}\\])", r"\\\1", path) if literal else path
        if kind == "parquet" or (kind is None and head.startswith(b"PAR1")):
            return SparkTable(spark.read.parquet(pattern))
        return SparkTable(_read_csv(spark, pattern, head, f"{key}: {path}"))


def read_bytes(spark: SparkSession, path: str, key: str) -> bytes:
    """A small file, whole."""
    with blaming(f"{key}: cannot read {path}"):
        system, located = locate(spark, path)
        stream = system.open(located)
        content = bytes(stream.readAllBytes())
        stream.close()
    return content


def fingerprint(table: SparkTable) -> dict[str, Any]:
    """A digest of the names, sizes and times of the files behind a table."""
    spark, digest, size = table.frame.sparkSession, sha256(), 0
    files = sorted(table.frame.inputFiles())
    for name in files:
        system, path = locate(spark, unquote(name))
        status = system.getFileStatus(path)
        size += status.getLen()
        digest.update(f"{name} {status.getLen()} {status.getModificationTime()}\n".encode())
    return {"files": len(files), "bytes": size, "sha256": digest.hexdigest()}


def _files(system: Any, entries: Any) -> Iterator[Any]:
    """The data files under some entries, passing over what Spark does."""
    for entry in entries:
        if entry.getPath().getName().startswith(("_", ".")):
            continue
        if entry.isDirectory():
            yield from _files(system, system.listStatus(entry.getPath()))
        elif entry.getLen():
            yield entry.getPath()


def _read_csv(spark: SparkSession, path: str, head: bytes, name: str) -> DataFrame:
    if head.startswith(b"\x1f\x8b"):
        head = zlib.decompressobj(31).decompress(head, _HEAD)
    if head.startswith(b"PK\x03\x04"):
        raise InputError(f"{name} is a spreadsheet or an archive; save it as CSV")
    if b"\0" in head:
        raise InputError(f"{name} is not UTF-8 text (it may be UTF-16); save it as CSV in UTF-8")
    lines = [line for line in head.decode("utf-8-sig", "replace").splitlines() if line.strip()]
    if not lines:
        raise InputError(f"{name} is empty")
    separator = max(",;\t|", key=lambda mark: len(next(csv.reader(lines[:1], delimiter=mark))))
    header = next(csv.reader(lines[:1], delimiter=separator))
    if "\ufffd" in lines[0]:
        raise InputError(f"{name} is not UTF-8 text; save it as CSV in UTF-8")
    names = [cell.strip() or f"unnamed_{i}" for i, cell in enumerate(header, 1)]
    if repeated := [cell for cell, count in Counter(names).items() if count > 1]:
        raise InputError(f"{name} has two columns named '{repeated[0]}'; rename one")

    # Spark compares each part's header with the schema, and keeps any line that does not fit it.
    cells = [StructField(cell, StringType()) for cell in header]
    if len(set(header)) < len(header) or "" in header:
        cells = [StructField(cell, StringType()) for cell in names]
    frame = spark.read.csv(
        path,
        schema=StructType([*cells, StructField(MALFORMED, StringType())]),
        sep=separator,
        header=True,
        escape='"',
        enforceSchema=[cell.name for cell in cells] != header,
        columnNameOfCorruptRecord=MALFORMED,
    )
    partitioned_by = frame.columns[len(cells) + 1 :]
    return frame.toDF(*names, MALFORMED, *partitioned_by)
