"""Which jobs a run does, and the mistakes that show before an engine starts."""

import re
from collections.abc import Sequence
from pathlib import Path

from glam_spark.errors import InputError, suggest
from glam_spark.paths import CONTAINER, is_uri, split_version
from glam_spark.study.schema import Study
from glam_spark.workflow.registry import JOBS, REPORT


def plan(study: Study, only: Sequence[str] = ()) -> list[str]:
    """The jobs to run, in order: those named, or else all that have a section in the study."""
    known = [*JOBS, REPORT]
    for name in only:
        if name not in known:
            raise InputError(f"there is no job '{name}': {suggest(name, known)}")
        if name in JOBS and not JOBS[name].has_defaults and getattr(study, name) is None:
            raise InputError(f"the study has no `{name}` section; add one to run that job")
    names = [name for name in known if (name in only if only else getattr(study, name) is not None)]
    if not names:
        raise InputError("the study has no job to run; add a section such as `estimate: {}`")
    jobs = [JOBS[name] for name in names if name in JOBS]
    for job in jobs:
        if job.uses_markets and not study.has_data:
            raise InputError(f"`{job.name}` needs the study to have `data` and `utilities`")
    for job in jobs:
        for key, path in job.required_files(study):
            require_file(path, key)
            for n, join in enumerate(study.data.join if key == "data.path" else ()):
                require_file(join.path, f"data.join.{n}.path")
    if REPORT in names and study.report and study.report.zones:
        require_file(study.report.zones, "report.zones")
    return names


def require_file(path: str | None, key: str) -> None:
    """Refuse a path that is not given, or that is a plain local one and does not exist."""
    if path is None:
        raise InputError(f"{key}: name the file or the folder to read")
    is_pattern = bool(set(path) & set("*?[{"))
    within = re.search(CONTAINER, path)
    file = Path(path[: within.end() - 1] if within else path)
    exists = file.exists() or Path(split_version(path)[0]).exists()
    if not is_uri(path) and not is_pattern and not exists:
        raise InputError(f"{key}: {path} does not exist; relative paths start at the study file")


def warehouse_path(study: Study) -> str:
    """The path of the study's warehouse, by default `warehouse/<name>`.

    Characters that are unsafe in a folder's name are replaced, so any name gives a single folder.
    """
    folder = re.sub(r'[\x00-\x1f/\\:*?"<>|{}\[\]]|^\.*$', "_", study.name)
    return study.warehouse or str(Path("warehouse", folder).resolve())
