"""Looking at a warehouse: the `runs` and `export` commands."""

from pathlib import Path
from typing import Any

from glam_spark.engine.base import Engine
from glam_spark.errors import InputError, suggest
from glam_spark.jobs.columns import widen
from glam_spark.study.loading import check_study
from glam_spark.study.schema import Study
from glam_spark.warehouse.export import write_file
from glam_spark.warehouse.store import Warehouse
from glam_spark.workflow.plan import warehouse_path
from glam_spark.workflow.registry import TABLES, WRITERS


def list_runs(engine: Engine, study: Study) -> list[dict[str, Any]]:
    """Every committed run, newest first, as plain data."""
    warehouse = Warehouse(engine, warehouse_path(study))
    current = [warehouse.current(name) for name in {run.study["name"] for run in warehouse.runs}]
    return [
        run.record() | {"committed_at": run.committed_at.isoformat(), "current": run in current}
        for run in warehouse.runs
    ]


def check_export(table: str, path: Path) -> None:
    """Refuse the mistakes in an export that show before an engine starts."""
    if table not in TABLES:
        raise InputError(f"there is no table '{table}': {suggest(table, TABLES)}")
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"cannot tell the format of {path}; end its name in .csv or .parquet")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")


def export_table(
    engine: Engine, study: Study, name: str, run_id: str | None, path: Path
) -> dict[str, Any]:
    """Write a run's table to a file: the named run's, or else the study's newest."""
    warehouse = Warehouse(engine, warehouse_path(study))
    run = warehouse.find(name, study.name, run_id)
    if run is None:
        which = f"run '{run_id}'" if run_id else f"run of the study '{study.name}'"
        raise InputError(
            f"{warehouse.path} has no {which} with the table '{name}'; see `glam-spark runs`"
        )
    table, order = warehouse.read(name, run), tuple[str, ...]()
    if job := WRITERS.get(name):
        table = widen(job, name, table, check_study(run.study), run.summary[job.name])
        order = job.tables[name].order
    with warehouse.reading(), engine.reporting_damage():
        rows = write_file(table, order, path, warehouse.confirm_reads)
    return {"path": str(path), "rows": rows, "run_id": run.run_id}
