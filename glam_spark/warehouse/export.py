"""Writing a table to one local CSV or Parquet file."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, parquet

from glam_spark.engine.table import Table
from glam_spark.errors import InputError


def write_file(
    table: Table, order: tuple[str, ...], path: Path, confirm: Callable[[], None] = lambda: None
) -> int:
    """Write one local file, whole or not at all, a part at a time. Returns the number of rows.

    `confirm` may refuse the rows once they have all been read.
    """
    as_csv, rows = path.suffix.lower() == ".csv", 0
    schema = _flat(table.schema.empty_table()).schema if as_csv else table.schema
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with (csv.CSVWriter if as_csv else parquet.ParquetWriter)(str(partial), schema) as writer:
            for part in table.stream(order):
                writer.write_table((_flat(part) if as_csv else part).cast(schema))
                rows += len(part)
        confirm()
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error}") from error
    finally:
        partial.unlink(missing_ok=True)
    return rows


def _flat(table: pa.Table) -> pa.Table:
    """Prepare a table for CSV: join lists into text, and escape text that looks like a formula."""
    columns = [pc.binary_join(c, "; ") if pa.types.is_list(c.type) else c for c in table.columns]
    columns = [_inert(c) if pa.types.is_string(c.type) else c for c in columns]
    return pa.table(columns, _inert(pa.array(table.column_names, pa.string())).to_pylist())


def _inert(texts: Any) -> Any:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""
    number = pc.match_substring_regex(texts, r"^[-+]?[0-9]+\.?[0-9]*$")
    return pc.if_else(
        number, texts, pc.replace_substring_regex(texts, r"^(\s*[-+=@]|[\t\r])", r"'\1")
    )
