"""Text files split into fields on the executors."""

import re
from collections.abc import Sequence

from pyspark.sql import DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from glam_spark.engine.base import MALFORMED, SPACED_FIELD, Parts, TextFormat

_LINE = "\x01text"


def read_text(spark: SparkSession, parts: Parts, form: TextFormat) -> DataFrame:
    if form.separator == " ":
        return _split_at_spaces(_lines(spark, parts, form), form.fields)
    multiline = form.multiline or (
        not form.is_seen and _has_quoted_break(_lines(spark, parts, form), form.separator)
    )
    return _reader(spark, parts).csv(
        [escaped(file.path) for file in parts.files],
        schema=StructType([StructField(n, StringType()) for n in (*form.fields, MALFORMED)]),
        sep=form.separator,
        encoding=form.encoding,
        multiLine=multiline,
        lineSep="\n" if multiline else None,  # any \r before it is trimmed
        escape='"',
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        columnNameOfCorruptRecord=MALFORMED,
    )


def escaped(path: str) -> str:
    """Escape a path's special characters, so that Spark does not take it for a pattern."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", path)


def _reader(spark: SparkSession, parts: Parts) -> DataFrameReader:
    return spark.read.option("basePath", parts.base) if parts.base else spark.read


def _lines(spark: SparkSession, parts: Parts, form: TextFormat) -> DataFrame:
    """Read each line whole, as the column _LINE.

    Spark's quicker reader of lines knows only UTF-8, so other encodings go through its CSV reader.
    """
    paths, reader = [escaped(file.path) for file in parts.files], _reader(spark, parts)
    schema = StructType([StructField(_LINE, StringType())])
    if form.encoding == "UTF-8":
        return reader.schema(schema).text(paths)
    is_wide = "UTF-16" in form.encoding
    return reader.csv(
        paths,
        schema=schema,
        sep="\x02",
        quote="",
        encoding=form.encoding,
        multiLine=is_wide,
        lineSep="\n" if is_wide else None,
        ignoreTrailingWhiteSpace=True,
    )


def _has_quoted_break(lines: DataFrame, separator: str) -> bool:
    """Whether a quoted field opens on one line and closes on another."""
    line, mark = F.col(_LINE), re.escape(separator)
    quoted = lines.where(line.contains('"'))
    odd = quoted.where((F.length(line) - F.length(F.replace(line, F.lit('"')))) % 2 == 1)
    opens = line.rlike(rf'(^|{mark}) *"[^"]*+(""[^"]*+)*+$')
    closes = line.rlike(rf'^[^"]*+(""[^"]*+)*+" *({mark}|$)')
    return all(odd.agg(F.max(opens), F.max(closes)).collect()[0])


def _split_at_spaces(lines: DataFrame, fields: Sequence[str]) -> DataFrame:
    line = F.col(_LINE)
    found = F.regexp_extract_all(F.replace(line, F.lit("\ufeff")), F.lit(SPACED_FIELD), 0)
    others = [f"`{name}`" for name in lines.columns if name != _LINE]
    split = lines.select(line, found.alias(MALFORMED), *others).where(F.size(MALFORMED) > 0)
    cells = (F.regexp_replace(F.get(MALFORMED, i), '^"(.*)"$', "$1") for i in range(len(fields)))
    plain = (F.nullif(F.trim(F.replace(c, F.lit('""'), F.lit('"'))), F.lit("")) for c in cells)
    return split.select(
        *(cell.alias(name) for cell, name in zip(plain, fields, strict=True)),
        F.when(F.size(MALFORMED) != len(fields), line).alias(MALFORMED),
        *others,
    )
