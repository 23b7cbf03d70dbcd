"""Removing old nightly runs, and what dead runs have left behind."""

import time
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor

from glam_spark.warehouse.store import CHECKPOINTS, DAY_SUMS, REPORTS, Warehouse
from glam_spark.warehouse.upkeep import trim_log

_ABANDONED = 7 * 86_400  # the age in seconds at which a checkpoint is removed


def expire(warehouse: Warehouse, study: str, keep: int, tables: Collection[str]) -> list[str]:
    """Remove a study's nightly runs, except the newest `keep` and the current one.

    Returns the ids of the runs removed. It also clears the rows of dead runs, and old checkpoints.
    Runs leave the table `runs` first, so a crash leaves only unlisted rows, which the next call
    clears.
    """
    with warehouse.locked("commit"), warehouse.reporting_failure("cannot clear up"):
        warehouse.refresh()
        runs, current = warehouse.of_study(study), warehouse.current(study)
        nights = [run for run in runs if "nightly" in run.summary]
        old = {run.run_id for run in nights[keep:] if run is not current}
        rollbacks = {run.run_id for run in runs if run.publishes in old}
        if old:
            warehouse.delete("runs", old | rollbacks)
        for run_id in old:
            (warehouse.folder / REPORTS).remove(f"{run_id}.html")
        left = [run for run in warehouse.runs if run.run_id not in old | rollbacks]
        wanted = {run.run_id for run in left}
        lending = {d["run_id"] for run in left for d in run.inputs.get("days", {}).values()}

        def sweep(table: str) -> None:
            held = {
                name.removeprefix("run_id=")
                for name in (warehouse.folder / table).entries()
                if name.startswith("run_id=")
            }
            unwanted = held - wanted - (lending if table == DAY_SUMS else set())
            if unwanted and warehouse.has(table):
                warehouse.delete(table, unwanted)
            trim_log(warehouse.nearby, warehouse.folder / table)

        with ThreadPoolExecutor() as pool:
            list(pool.map(sweep, {*tables, DAY_SUMS, "runs"} & warehouse.folder.entries().keys()))
        checkpoints = warehouse.folder / CHECKPOINTS
        for name in checkpoints.entries():
            if max((checkpoints / name).entries().values(), default=0) < time.time() - _ABANDONED:
                checkpoints.remove(name)
    warehouse.refresh()
    return sorted(old)
