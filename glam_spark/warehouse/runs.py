"""The record of a run, which is a row of the table `runs`."""

import json
import secrets
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa

from glam_spark.summaries import plain, warning_records, with_typed_warnings
from glam_spark.version import FORMAT_VERSION, __version__, require_format

_JSON = ("study", "inputs", "summary")
_SCHEMA = pa.schema(
    [
        ("run_id", pa.string()),
        ("committed_at", pa.timestamp("us", "UTC")),
        *((name, pa.string()) for name in _JSON),
        ("tables", pa.list_(pa.string())),
        ("seed", pa.int64()),
        ("package_version", pa.string()),
        ("format_version", pa.int32()),
        *((name, pa.string()) for name in ("publishes", "engine", "engine_reason", "warnings")),
    ]
)


def new_run_id() -> str:
    return f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"


@dataclass(frozen=True)
class Run:
    """The record of what a run read and did. A commit sets its time and its list of tables."""

    run_id: str
    study: dict[str, Any]
    inputs: dict[str, Any]
    summary: dict[str, Any]  # by job
    committed_at: datetime = field(default_factory=lambda: datetime.now(UTC))
    tables: list[str] = field(default_factory=list)
    package_version: str = __version__
    format_version: int = FORMAT_VERSION
    publishes: str | None = None  # the run that this row makes current: itself, or an earlier one
    engine: str = "spark"  # the first release had no other, and did not record it
    engine_reason: str | None = None

    @classmethod
    def from_row(cls, row: dict[str, Any], where: str) -> "Run":
        require_format(row.get("format_version"), where)
        given = {f.name: row[f.name] for f in fields(cls) if row.get(f.name) is not None}
        given |= {name: json.loads(row[name]) for name in _JSON}
        kinds = json.loads(row.get("warnings") or "{}")
        return cls(**given | {"summary": with_typed_warnings(given["summary"], kinds)})

    def record(self) -> dict[str, Any]:
        """Return the run's fields and seed as plain data; its time stays a datetime."""
        return plain(vars(self)) | {"seed": self.study["seed"]}

    def to_row(self) -> pa.Table:
        row = self.record() | {"warnings": warning_records(self.summary)}
        row |= {name: json.dumps(row[name]) for name in (*_JSON, "warnings")}
        return pa.Table.from_pylist([row], _SCHEMA)
