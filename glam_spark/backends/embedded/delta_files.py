"""Writing the data files of a Delta commit, a part at a time."""

import json
import uuid
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from urllib.parse import quote

import pyarrow as pa
import pyarrow.compute as pc
from deltalake.transaction import AddAction
from pyarrow import parquet

from glam_spark.engine.delta import Partition
from glam_spark.engine.table import Table


def write_data_files(
    folder: Path, table: Table, partition: Partition, by: Sequence[str], schema: pa.Schema
) -> list[AddAction]:
    """Write a file with this schema for each value of the columns `by`; return their entries."""
    pieces = (piece for part in table.stream(by) for piece in _by_value(part, by))
    return [
        _write(folder, {**partition, **values}, (rows for _, rows in alike), schema)
        for values, alike in groupby(pieces, key=lambda piece: piece[0])
    ]


def _by_value(part: pa.Table, by: Sequence[str]) -> Iterator[tuple[Partition, pa.Table]]:
    """Split rows by their values in the columns `by`; yield those values and the rows, in order."""
    if not by:
        yield {}, part
        return
    for value in part[by[0]].unique():
        for values, rows in _by_value(part.filter(pc.equal(part[by[0]], value)), by[1:]):
            yield {by[0]: value.as_py(), **values}, rows


def _write(
    folder: Path, values: Partition, parts: Iterable[pa.Table], schema: pa.Schema
) -> AddAction:
    folders = [f"{column}={quote(value, safe='')}" for column, value in values.items()]
    name = "/".join([*folders, f"part-{uuid.uuid4()}.snappy.parquet"])
    file, rows = folder / name, 0
    file.parent.mkdir(parents=True, exist_ok=True)
    try:
        with parquet.ParquetWriter(
            file, schema, write_statistics=False, store_schema=False
        ) as writer:
            for part in parts:
                writer.write_table(part.select(schema.names).cast(schema))
                rows += len(part)
    except BaseException:
        file.unlink(missing_ok=True)  # a partial file would keep a full disk full
        raise
    status, statistics = file.stat(), json.dumps({"numRecords": rows})
    return AddAction(
        name, status.st_size, values, status.st_mtime_ns // 1_000_000, True, statistics
    )
