"""Numbering a frame's rows in the order of its files, however Spark divides them among tasks."""

from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

_FILE, _START, _TASK, _SERIAL, _SHIFT = (f"\x01place{i}" for i in range(5))
_STRETCH = [_FILE, _START, _TASK]


def numbered(frame: DataFrame, name: str, from_files: bool) -> DataFrame:
    """Add a column of the rows' numbers, from one. It takes a pass to count them.

    A stretch is the part of one file that one task reads. Its rows' serial numbers are consecutive.
    """
    placed = frame.withColumns(
        {
            _FILE: F.input_file_name() if from_files else F.lit(""),
            _START: F.input_file_block_start() if from_files else F.lit(0).cast("long"),
            _TASK: F.spark_partition_id().cast("long"),
            _SERIAL: F.monotonically_increasing_id(),
        }
    )
    if not from_files:  # a user's frame need not come out the same way twice
        placed = placed.localCheckpoint(eager=False)
    counted = placed.groupBy(_STRETCH).agg(F.min(_SERIAL), F.count("*")).collect()
    rows, before = [], 0
    for *stretch, first, count in sorted(counted, key=lambda row: (unquote(row[0]), *row[1:])):
        rows.append(dict(zip([*_STRETCH, _SHIFT], [*stretch, before + 1 - first], strict=True)))
        before += count
    schema = pa.schema([(_FILE, pa.string()), *((n, pa.int64()) for n in (_START, _TASK, _SHIFT))])
    shifts = frame.sparkSession.createDataFrame(pa.Table.from_pylist(rows, schema))
    joined = placed.join(F.broadcast(shifts), _STRETCH, "left")
    return joined.withColumn(name, F.col(_SERIAL) + F.col(_SHIFT)).drop(*_STRETCH, _SERIAL, _SHIFT)
