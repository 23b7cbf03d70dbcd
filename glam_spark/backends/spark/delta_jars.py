"""Finding Delta Lake's jars: named by the user, cached, or fetched from Maven."""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import pyspark

from glam_spark.engine.cache import cache_folder
from glam_spark.errors import InputError
from glam_spark.progress import NOTICE

log = logging.getLogger(__name__)
_PATIENCE = 600  # seconds for each resolver
# Delta's other dependencies are libraries that Spark ships itself, in newer versions.
_GROUPS = ("io.delta", "io.unitycatalog")
POM = """<project><modelVersion>4.0.0</modelVersion>
<groupId>local</groupId><artifactId>jars</artifactId><version>1</version>
<dependencies><dependency><groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version>
</dependency></dependencies></project>"""


def coordinate() -> str:
    """The Maven artifact that suits the installed PySpark and delta-spark."""
    spark = ".".join(pyspark.__version__.split(".")[:2])
    return f"io.delta:delta-spark_{spark}_2.13:{version('delta-spark')}"


def delta_jars(named: Sequence[str]) -> list[Path]:
    """The jars to give Spark. `named` are the user's own: jar files, or folders of them."""
    named = named or [p for p in os.getenv("GLAM_SPARK_DELTA_JARS", "").split(os.pathsep) if p]
    if named:
        return [jar for path in named for jar in _jars_at(Path(path).resolve())]
    folder = cache_folder() / coordinate().replace(":", "-")
    if not any(folder.glob("*.jar")):
        _fetch(folder)
    return _jars_at(folder)


def _jars_at(path: Path) -> list[Path]:
    jars = [path] if path.is_file() else sorted(path.glob("*.jar"))
    if not jars:
        raise InputError(f"no jar at {path}; check spark.delta_jars and GLAM_SPARK_DELTA_JARS")
    return jars


def _fetch(folder: Path) -> None:
    log.info("Fetching Delta Lake's jars from Maven into %s (first use only)", folder, extra=NOTICE)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        workspace = tempfile.TemporaryDirectory(dir=folder.parent)
    except OSError as error:
        raise InputError(
            f"cannot write to {folder.parent} ({error.strerror}); set GLAM_SPARK_CACHE to a "
            "writable folder"
        ) from None
    with workspace:
        for resolve in (_with_spark, _with_maven):
            work = Path(tempfile.mkdtemp(dir=workspace.name))
            try:
                subprocess.run(
                    resolve(work), cwd=work, env=_environment(), timeout=_PATIENCE, **_QUIETLY
                )
            except (OSError, subprocess.SubprocessError):
                continue
            for jar in (work / "jars").glob("*.jar"):
                if not jar.name.startswith(_GROUPS):
                    jar.unlink()
            if any((work / "jars").glob("*delta-spark*.jar")):
                if not any(folder.glob("*.jar")):  # another process may have finished first
                    (work / "jars").replace(folder)
                return
    raise InputError(
        f"cannot fetch Delta Lake ({coordinate()}): neither Spark nor mvn reached Maven. "
        "On a connected machine run `glam-spark demo` once, copy its folder "
        f"~/.cache/glam_spark/{folder.name} here, and name that folder in the study's "
        "spark.delta_jars or in GLAM_SPARK_DELTA_JARS"
    )


_QUIETLY: dict = {"check": True, "capture_output": True, "stdin": subprocess.DEVNULL}


def _environment() -> dict[str, str]:
    return {**os.environ, "PYSPARK_PYTHON": sys.executable, "PYSPARK_DRIVER_PYTHON": sys.executable}


def _with_spark(work: Path) -> list[str]:
    (work / "nothing.py").touch()
    submit = Path(os.getenv("SPARK_HOME") or pyspark.__path__[0]) / "bin" / "spark-submit"
    return [
        *(shutil.which(submit) or str(submit), "--master", "local", "--packages", coordinate()),
        *("--conf", f"spark.jars.ivy={work}", "nothing.py"),
    ]


def _with_maven(work: Path) -> list[str]:
    (work / "pom.xml").write_text(POM.format(*coordinate().split(":")))
    return [
        *(shutil.which("mvn") or "mvn", "--batch-mode", "dependency:copy-dependencies"),
        *("-DoutputDirectory=jars", "-Dmdep.prependGroupId", "-DincludeScope=runtime"),
    ]
