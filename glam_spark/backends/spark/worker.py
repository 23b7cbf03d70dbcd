"""Making a Python worker quick to start each task."""

import os
from functools import cache
from zipimport import zipimporter


@cache
def settle() -> None:
    """Patch this process's zip importer to read an archive's index again only if it has changed.

    PySpark clears the import caches before every task. Until Python 3.13 that reads the index of
    PySpark's zip and Spark's jar anew for each package in them, which takes longer than the task.
    """
    reread = zipimporter.invalidate_caches
    read: dict[zipimporter, tuple[int, int]] = {}

    def if_changed(importer: zipimporter) -> None:
        try:
            status = os.stat(importer.archive)
        except OSError:
            reread(importer)
            return
        if read.get(importer) != (state := (status.st_mtime_ns, status.st_size)):
            reread(importer)
            read[importer] = state

    zipimporter.invalidate_caches = if_changed  # type: ignore[method-assign, assignment]
