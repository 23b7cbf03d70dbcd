"""Which engine a command takes, and why."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from glam_spark.backends import is_submitted
from glam_spark.backends.embedded.files import LocalFiles, unreachable_by_delta
from glam_spark.errors import InputError
from glam_spark.paths import local_path, split_version
from glam_spark.study.loading import Settings
from glam_spark.study.schema import Study

_SMALL = 32 << 20  # bytes
_MASTER_VARIABLES = ("MASTER", "SPARK_MASTER", "SPARK_MASTER_URL", "SPARK_REMOTE")
_MASTER_ARGUMENT = re.compile(r"--master\b|spark\.master\b")
_MASTER_SETTING = re.compile(r"^[ \t]*spark\.master[ \t=:]+\S", re.MULTILINE)


@dataclass(frozen=True)
class EngineChoice:
    name: str  # embedded or spark
    reason: str  # completes "engine: spark, since ..."

    def __str__(self) -> str:
        return f"engine: {self.name}, since {self.reason}"


def choose_engine(
    settings: Study | Settings, paths: Mapping[str, str], from_script: bool = False
) -> EngineChoice:
    """Take the engine asked for; otherwise Spark if anything points at it, or else the embedded.

    `paths` are all that the command may read or write, by their keys. `from_script` says that one
    of the scripts in jobs/ started it.
    """
    out_of_reach = _out_of_reach(paths)
    if settings.engine == "embedded" and out_of_reach:
        raise InputError(f"engine: {out_of_reach}; use the engine spark, or another path")
    if settings.engine != "auto":
        return EngineChoice(settings.engine, "it was asked for")
    if is_submitted():
        return EngineChoice("spark", "spark-submit started this")
    if from_script:
        return EngineChoice("spark", "a script in jobs/ started this")
    if "spark" in settings.model_fields_set:
        return EngineChoice("spark", "there is a `spark` section")
    if reason := _master_set() or out_of_reach:
        return EngineChoice("spark", reason)
    return EngineChoice("embedded", "every path is local and nothing points at Spark")


def are_small(inputs: Iterable[str]) -> bool:
    """Whether some inputs are all local files or folders, of no more than 32 MiB together."""
    left = _SMALL
    for path in map(local_path, inputs):
        if path is None or not os.path.exists(path):
            return False
        files = Path(path).rglob("*") if os.path.isdir(path) else [Path(path)]
        for file in files:
            with suppress(OSError):  # which is reported when the file is read
                left -= file.stat().st_size
            if left < 0:
                return False
    return left < _SMALL


def _out_of_reach(paths: Mapping[str, str]) -> str | None:
    """Why the embedded engine cannot work with one of these paths, if it cannot."""
    for key, path in paths.items():
        if local_path(path) is None:
            return f"{key} is not a local file"
        problem = unreachable_by_delta(path)
        if problem and (key == "warehouse" or LocalFiles().is_delta(split_version(path)[0])):
            return problem
    return None


def _master_set() -> str | None:
    """Where the user has given Spark a master, if anywhere."""
    for name in _MASTER_VARIABLES:
        if os.getenv(name):
            return f"{name} is set in the environment"
    if _MASTER_ARGUMENT.search(os.getenv("PYSPARK_SUBMIT_ARGS", "")):
        return "PYSPARK_SUBMIT_ARGS names a master"
    file = _spark_defaults()
    if file and file.is_file() and _MASTER_SETTING.search(file.read_text("utf-8", "replace")):
        return f"{file} names a master"
    return None


def _spark_defaults() -> Path | None:
    """The settings file that Spark would read, found without importing it."""
    if folder := os.getenv("SPARK_CONF_DIR"):
        return Path(folder, "spark-defaults.conf")
    if home := os.getenv("SPARK_HOME"):
        return Path(home, "conf", "spark-defaults.conf")
    installed = find_spec("pyspark")
    if installed and installed.origin:
        return Path(installed.origin).with_name("conf") / "spark-defaults.conf"
    return None
