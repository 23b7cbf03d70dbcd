"""A fitted model in a local folder: JSON and Parquet, readable without Spark."""

import json
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from glam_spark.engine.arrow_table import ArrowTable
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.version import FORMAT_VERSION, __version__, require_format
from glam_spark.warehouse.export import TABLES, write_file

_RECORD = "model.json"


def save_model(
    folder: Path, study: dict[str, Any], summary: dict[str, Any], tables: Mapping[str, Table]
) -> None:
    """Write a new folder, whole or not at all."""
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder} exists already; remove it or choose another name")
    folder.parent.mkdir(parents=True, exist_ok=True)
    record = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "study": study,
        "summary": summary,
        "tables": list(tables),
    }
    work = Path(tempfile.mkdtemp(dir=folder.parent))
    try:
        (draft := work / "model").mkdir()
        for name, table in tables.items():
            write_file(table, TABLES[name], draft / f"{name}.parquet")
        (draft / _RECORD).write_text(json.dumps(record, indent=2), encoding="utf-8")
        draft.replace(folder)
    finally:
        shutil.rmtree(work)


def load_model(folder: Path) -> tuple[dict[str, Any], dict[str, Any], dict[str, Table]]:
    """The study, the summary and the tables."""
    try:
        record = json.loads((folder / _RECORD).read_text(encoding="utf-8"))
        require_format(record.get("format_version"), str(folder))
        tables = {name: parquet.read_table(folder / f"{name}.parquet") for name in record["tables"]}
    except (OSError, json.JSONDecodeError, pa.ArrowInvalid) as error:
        raise InputError(f"{folder} is not a whole saved model: {error}") from None
    return record["study"], record["summary"], {n: ArrowTable(t) for n, t in tables.items()}
