"""A fitted model in a local folder: JSON and Parquet, readable without Spark."""

import json
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from glam_spark.backends.embedded.table import EmbeddedTable
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.summaries import plain, warning_records, with_typed_warnings
from glam_spark.version import FORMAT_VERSION, __version__, require_format
from glam_spark.warehouse.export import write_file

_RECORD = "model.json"


def save_model(
    folder: Path,
    study: dict[str, Any],
    summary: dict[str, Any],
    tables: Mapping[str, Table],
    orders: Mapping[str, tuple[str, ...]],
) -> None:
    """Save a model in a new folder, whole or not at all.

    `orders` has the columns that sort each table.
    """
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder} exists already; remove it or choose another name")
    folder.parent.mkdir(parents=True, exist_ok=True)
    record = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "study": study,
        "summary": plain(summary),
        "warnings": warning_records(summary),
        "tables": list(tables),
    }
    work = Path(tempfile.mkdtemp(dir=folder.parent))
    try:
        (draft := work / "model").mkdir()
        for name, table in tables.items():
            write_file(table, orders[name], draft / f"{name}.parquet")
        (draft / _RECORD).write_text(json.dumps(record, indent=2), encoding="utf-8")
        draft.replace(folder)
    finally:
        shutil.rmtree(work)


def load_model(folder: Path) -> tuple[dict[str, Any], dict[str, Any], dict[str, Table]]:
    """Read a saved model's folder; return its study, its summary and its tables."""
    try:
        record = json.loads((folder / _RECORD).read_text(encoding="utf-8"))
        require_format(record.get("format_version"), str(folder))
        tables = {name: parquet.read_table(folder / f"{name}.parquet") for name in record["tables"]}
    except (OSError, json.JSONDecodeError, pa.ArrowInvalid) as error:
        raise InputError(f"{folder} is not a whole saved model: {error}") from None
    summary = with_typed_warnings(record["summary"], record.get("warnings", {}))
    return record["study"], summary, {n: EmbeddedTable.of(t) for n, t in tables.items()}
