"""Keeping a Delta table's files from growing in number with its commits.

Delta's own clean-up goes by age, and differs between the engines. This one goes by count, and needs
the warehouse's lock. Files that a reader may still have open are left for the next call.
"""

from glam_spark.engine.base import Engine
from glam_spark.engine.files import Folder

_MOST_FILES = 20  # the most data files that a small table keeps before they are merged
_BETWEEN_CHECKPOINTS = 10  # commits


def versions_in(table: Folder) -> dict[str, int]:
    """The files of a table's log that belong to one version, with that version."""
    names = (table / "_delta_log").entries()
    return {name: int(name[:20]) for name in names if name[:20].isdigit()}


def compact(engine: Engine, table: Folder) -> None:
    """Merge a small table's files once they are many, first removing those no longer in use."""
    files = [name for name in table.entries() if name.endswith(".parquet")]
    if len(files) <= _MOST_FILES:
        return
    live = {path.rpartition("/")[2] for path in engine.delta.data_files(table.path)}
    for name in set(files) - live:
        table.remove(name)
    if len(live) > _MOST_FILES:
        engine.delta.compact(table.path)


def trim_log(engine: Engine, table: Folder) -> None:
    """Checkpoint a table's log if due, and remove versions before its last checkpoint but one."""
    versions = versions_in(table)
    checkpoints = sorted({version for name, version in versions.items() if ".checkpoint." in name})
    if max(versions.values(), default=0) >= max(checkpoints, default=0) + _BETWEEN_CHECKPOINTS:
        engine.delta.checkpoint(table.path)
    for name in sorted(versions) if len(checkpoints) > 1 else ():
        if versions[name] < checkpoints[-2]:
            (table / "_delta_log").remove(name)
