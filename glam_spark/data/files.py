"""Opening a user's CSV, Excel, Parquet or Delta data, through Spark and Hadoop's file systems."""

import logging
import operator
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from hashlib import sha256
from itertools import zip_longest
from typing import Any
from urllib.parse import quote, unquote

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from glam_spark.data.checks import MALFORMED
from glam_spark.data.dialect import (
    USUAL_CODE_PAGE,
    UTF8,
    Dialect,
    aligned,
    column_names,
    dialect_of,
)
from glam_spark.data.numerals import plainly
from glam_spark.data.spreadsheet import read_sheet
from glam_spark.engine.hadoop import blaming, is_delta, locate
from glam_spark.engine.spark_expr import named
from glam_spark.engine.spark_table import SparkTable
from glam_spark.errors import InputError, counted
from glam_spark.study.file_section import Files

log = logging.getLogger(__name__)
_HEADS, _LEAST_HEAD = 1 << 18, 1 << 14  # bytes to tell dialects by, in all and for each part


_TELLING_CELLS = 20


class _Source(SparkTable):
    workbooks: Sequence[str] = ()  # Spark does not know the files behind these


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
        found = _files(system, matches)
        if (first := next(found, None)) is None:
            raise InputError(f"{key}: there is no data at {path}")
        if kind == "parquet" or (kind is None and _head(system, first, 4) == b"PAR1"):
            return SparkTable(spark.read.parquet(_escaped(path) if literal else path))

        parts = [first, *found]
        size, workbooks = max(_HEADS // len(parts), _LEAST_HEAD), []
        groups: dict[Dialect, list[str]] = defaultdict(list)
        for part in parts:
            head, uri = _head(system, part, size), part.toString()
            if head.startswith(b"PK\x03\x04"):
                workbooks.append(uri)
            else:
                groups[dialect_of(head, len(head) < size, files, f"{key}: {_shown(uri)}")].append(
                    uri
                )
        base = path if literal and system.isDirectory(root) else None
        frames = {uris[0]: _read_csv(spark, uris, base, d, key) for d, uris in groups.items()}
        for uri in workbooks:
            sheet = read_sheet(read_bytes(spark, uri, key), files.sheet, f"{key}: {_shown(uri)}")
            frames[uri] = spark.createDataFrame(sheet)
        names = next(iter(frames.values())).columns
        alike = (
            f.toDF(*aligned(f.columns, names, f"{key}: {_shown(uri)}")) for uri, f in frames.items()
        )
        source = _Source(reduce(lambda a, b: a.unionByName(b), alike))
        source.workbooks = [quote(uri) for uri in workbooks]
        return source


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
    files = sorted([*table.frame.inputFiles(), *getattr(table, "workbooks", ())])
    for name in files:
        system, path = locate(spark, unquote(name))
        status = system.getFileStatus(path)
        size += status.getLen()
        digest.update(f"{name} {status.getLen()} {status.getModificationTime()}\n".encode())
    return {"files": len(files), "bytes": size, "sha256": digest.hexdigest()}


def _files(system: Any, entries: Any) -> Iterator[Any]:
    """The data files under some entries, passing over what Spark does and Excel's locks."""
    for entry in entries:
        if entry.getPath().getName().startswith(("_", ".", "~$")):
            continue
        if entry.isDirectory():
            yield from _files(system, system.listStatus(entry.getPath()))
        elif entry.getLen():
            yield entry.getPath()


def _head(system: Any, path: Any, size: int) -> bytes:
    stream = system.open(path)
    head = bytes(stream.readNBytes(size))
    stream.close()
    return head


def _escaped(path: str) -> str:
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", path)


def _shown(uri: str) -> str:
    return uri.removeprefix("file:")


def _is(cell: Any, text: Any) -> Column:
    """A byte-order mark stays in a file's first cell, and with it any quotation marks."""
    edges = '\ufeff" \t'
    return F.coalesce(F.btrim(cell, F.lit(edges)), F.lit("")) == text.strip(edges)


def _read_csv(
    spark: SparkSession, uris: list[str], base: str | None, dialect: Dialect, key: str
) -> DataFrame:
    """By Spark's own reader, which keeps any line that does not fit the header."""
    name = f"{key}: {_shown(uris[0])}"
    names, marks = column_names(dialect.header, name), dialect.marks
    for notice, holds in {
        f"as {USUAL_CODE_PAGE}, which files.encoding changes": dialect.encoding == USUAL_CODE_PAGE,
        "with decimal commas": "," in marks,
        f"below {counted(len(dialect.titles), 'row')} of titles": bool(dialect.titles),
    }.items():
        if holds:
            log.info("%s is read %s", name, notice)
    if dialect.encoding != UTF8:
        spark.conf.set("spark.sql.legacy.javaCharsets", "true")
    fields = [f"\x01{i}" for i in range(len(names))]
    frame = spark.read.options(**({"basePath": base} if base else {})).csv(
        list(map(_escaped, uris)),
        schema=StructType([StructField(field, StringType()) for field in (*fields, MALFORMED)]),
        sep=dialect.separator,
        encoding=dialect.encoding,
        multiLine=dialect.multiline,
        lineSep="\n" if dialect.multiline else None,  # any \r before it is trimmed
        escape='"',
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        columnNameOfCorruptRecord=MALFORMED,
    )
    cells = list(map(F.col, fields))
    if dialect.padded:
        cells = [F.nullif(F.btrim(cell, F.lit(" \u00a0")), F.lit("")) for cell in cells]
    # Spark has no way to skip rows, so the titles and the header are known by their cells.
    unwanted = F.coalesce(*cells).isNull()
    for record in (*dialect.titles, dialect.header):
        texts = zip_longest(
            cells[:_TELLING_CELLS], record[: len(cells)][:_TELLING_CELLS], fillvalue=""
        )
        unwanted |= reduce(operator.and_, (_is(cell, text) for cell, text in texts))
    cells = [plainly(cell, mark) if mark else cell for cell, mark in zip(cells, marks, strict=True)]
    folders = [column for column in frame.columns[len(fields) + 1 :] if column not in names]
    kept = frame.where(~unwanted).select(*cells, *map(named, (MALFORMED, *folders)))
    return kept.toDF(*names, MALFORMED, *folders)
