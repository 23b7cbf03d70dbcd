"""Looking at a warehouse: the `runs`, `report` and `export` commands."""

from pathlib import Path
from typing import Any

from pyspark.sql import SparkSession

from glam_spark.engine.hadoop import blaming_files
from glam_spark.errors import InputError, suggest
from glam_spark.pipeline.plan import warehouse_path
from glam_spark.pipeline.report import report
from glam_spark.study.loading import check_study
from glam_spark.study.schema import Study
from glam_spark.warehouse.export import TABLES, widen, write_file
from glam_spark.warehouse.store import Warehouse


def list_runs(spark: SparkSession, study: Study) -> list[dict[str, Any]]:
    """Every committed run, newest first, as plain data."""
    warehouse = Warehouse(spark, warehouse_path(study))
    current = [warehouse.current(name) for name in {run.study["name"] for run in warehouse.runs}]
    return [
        vars(run) | {"committed_at": run.committed_at.isoformat(), "current": run in current}
        for run in warehouse.runs
    ]


def report_run(spark: SparkSession, study: Study, run_id: str | None) -> dict[str, Any]:
    with blaming_files():
        return report(Warehouse(spark, warehouse_path(study)), study, run_id, {})


def check_export(table: str, path: Path) -> None:
    """The mistakes in an export that show before Spark starts."""
    if table not in TABLES:
        raise InputError(f"there is no table '{table}': {suggest(table, TABLES)}")
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"cannot tell the format of {path}; end its name in .csv or .parquet")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")


def export_table(
    spark: SparkSession, study: Study, table: str, run_id: str | None, path: Path
) -> dict[str, Any]:
    """Write a run's table to a file: the named run's, or else the study's newest."""
    warehouse = Warehouse(spark, warehouse_path(study))
    run = warehouse.find(table, study.name, run_id)
    if run is None:
        which = f"run '{run_id}'" if run_id else f"run of the study '{study.name}'"
        raise InputError(
            f"{warehouse.path} has no {which} with the table '{table}'; see `glam-spark runs`"
        )
    wide = widen(table, warehouse.read(table, run), check_study(run.study), run.summary)
    return {"path": str(path), "rows": write_file(wide, TABLES[table], path), "run_id": run.run_id}
