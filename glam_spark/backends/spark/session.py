"""Starting Spark with Delta Lake, on a laptop or under spark-submit."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from pyspark import SparkConf, SparkContext
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from glam_spark.backends import is_submitted
from glam_spark.backends.spark.delta_jars import delta_jars
from glam_spark.backends.spark.settings import PARTITIONS, SETTINGS, is_local, working_session
from glam_spark.credentials import is_secret
from glam_spark.engine.files import temporary_folder
from glam_spark.errors import InputError
from glam_spark.study.schema import Spark

_DELTA = "io.delta.sql.DeltaSparkSessionExtension"
_LONGEST_SOCKET_FOLDER = 55  # bytes: with a socket's own name, the most that Linux takes
_DEFAULTS = {
    "spark.app.name": "glam_spark",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    # A run generates more than Spark's 100 classes, which the next would have to compile again.
    "spark.sql.codegen.cache.maxEntries": "1000",
    **SETTINGS,
}
_LOCAL_DEFAULTS = {
    "spark.ui.enabled": "false",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
}
NO_CONNECT = (
    "Spark Connect has no RDD API, which glam_spark needs; use a classic Spark session "
    "(unset SPARK_REMOTE) or spark-submit"
)


def start_spark(settings: Spark, verbose: bool = False, is_brief: bool = False) -> SparkSession:
    """Return a session on the Spark that is running, starting one if there is none."""
    chosen = {
        key: str(value).lower() if isinstance(value, bool) else str(value)
        for key, value in {
            "spark.master": settings.master,
            "spark.driver.memory": settings.memory,
            PARTITIONS: settings.partitions,
            **settings.conf,
        }.items()
        if value is not None
    }
    if running := SparkSession.getActiveSession():
        if ".connect." in type(running).__module__:
            raise InputError(NO_CONNECT)
        # Settings that cannot be modified were fixed when that Spark started.
        changeable = {key: value for key, value in chosen.items() if running.conf.isModifiable(key)}
        return working_session(running, changeable)
    if os.getenv("SPARK_REMOTE") or (settings.master or "").startswith("sc://"):
        raise InputError(NO_CONNECT)
    jvm = _start_jvm(chosen, verbose, is_brief)
    conf = SparkConf()  # what spark-submit and spark-defaults.conf say outranks the study
    for key, value in chosen.items():
        conf.setIfMissing(key, value)
    local = is_local(conf.get("spark.master", "local[*]"))
    for key, value in {**_DEFAULTS, **(_LOCAL_DEFAULTS if local else {})}.items():
        conf.setIfMissing(key, value)
    _enable_delta(jvm, conf, settings, local)
    if local:
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        if sys.platform == "linux" and os.environ["PYSPARK_PYTHON"] == sys.executable:
            conf.setIfMissing("spark.python.daemon.module", "glam_spark.backends.spark.daemon")
            _use_unix_sockets(conf)

    spark = SparkSession.builder.config(conf=conf).getOrCreate()
    if not verbose:
        spark.sparkContext.setLogLevel("FATAL")
    if not local:
        _ship_package(spark)
    elif not conf.contains(PARTITIONS):
        spark.conf.set(PARTITIONS, spark.sparkContext.defaultParallelism)
    return spark


def print_to_stderr(line: str) -> None:
    """Print through the JVM, since spark-submit folds Python's standard error into its output."""
    jvm = SparkContext._jvm or _start_jvm({}, verbose=False)
    jvm.System.err.println(line)


def _start_jvm(chosen: dict[str, str], verbose: bool, is_brief: bool = False) -> Any:
    """Attach to the JVM that spark-submit started, or launch one."""
    launch = SparkConf(loadDefaults=False)
    if not is_submitted() and SparkContext._gateway is None:
        require_java()
        # The parallel collector suits a batch job: less overhead than G1 on a few cores.
        # Java would only interpret the longest methods that Spark generates.
        options = "-XX:+UseParallelGC -XX:-DontCompileHugeMethods"
        if is_brief:
            # Java's optimising compiler would take a third of the time, and never repay it.
            options += " -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=240m"
        if not verbose:
            quiet = Path(__file__).with_name("log4j2.properties").as_uri()
            options += f" -Dlog4j2.configurationFile={quiet}"
        launch.set("spark.ui.showConsoleProgress", "false")
        launch.set("spark.driver.memory", _default_memory())
        launch.set("spark.driver.defaultJavaOptions", options)
        # These go on a command line, which any user of the machine can read.
        launch.setAll([pair for pair in chosen.items() if not is_secret(*pair)])
    try:
        SparkContext._ensure_initialized(conf=launch)
    except PySparkException:
        raise InputError("Spark did not start; check the study's `spark` section") from None
    return SparkContext._jvm


def _use_unix_sockets(conf: SparkConf) -> None:
    """Have Java and the Python workers talk over Unix sockets, if the socket's path will fit.

    Over TCP, every task waits about 40 ms for an acknowledgement. Spark 4.0 ignores the setting.
    """
    folder = temporary_folder()
    if len(os.fsencode(folder)) <= _LONGEST_SOCKET_FOLDER:
        conf.setIfMissing("spark.python.unix.domain.socket.enabled", "true")
        conf.setIfMissing("spark.python.unix.domain.socket.dir", folder)


def require_java() -> None:
    home = os.getenv("JAVA_HOME")
    java = shutil.which("java", path=str(Path(home, "bin")) if home else None)
    answer = subprocess.run([java, "-version"], capture_output=True, text=True) if java else None
    found = re.search(r'version "(?:1\.)?(\d+)', answer.stderr) if answer else None
    if not found or int(found[1]) < 17:
        state = f"this is Java {found[1]}" if found else "none was found"
        place = f"in JAVA_HOME ({home})" if home else "on the PATH"
        raise InputError(f"Spark needs Java 17 or later, but {state} {place}; install a JDK")


def _default_memory() -> str:
    """Return the driver's default memory: a quarter of the machine's, from 1 to 4 GB.

    Spark spills what does not fit.
    """
    if not hasattr(os, "sysconf"):
        return "2g"
    megabytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2**20
    return f"{min(max(megabytes // 4, 1024), 4096)}m"


def _enable_delta(jvm: Any, conf: SparkConf, settings: Spark, local: bool) -> None:
    """Register Delta, adding its jars to the running JVM unless it has them already."""

    def extend(key: str, values: list[str]) -> None:
        present = [value for value in conf.get(key, "").split(",") if value]
        conf.set(key, ",".join(dict.fromkeys([*present, *values])))

    loader = jvm.Thread.currentThread().getContextClassLoader()
    if loader.getResource(_DELTA.replace(".", "/") + ".class") is None:
        jars = [jar.as_uri() for jar in delta_jars(settings.delta_jars)]
        for jar in jars:
            loader.addURL(jvm.java.net.URL(jar))
        if not local:
            extend("spark.jars", jars)
    extend("spark.sql.extensions", [_DELTA])


def _ship_package(spark: SparkSession) -> None:
    """Send this package's code to executors, which need only its dependencies."""
    package = Path(__file__).parents[2]
    if package.is_dir():
        base = Path(temporary_folder(), f"{package.name}.zip")
        with ZipFile(base, "w") as archive:
            for file in package.rglob("*.py"):
                archive.write(file, file.relative_to(package.parent))
        spark.sparkContext.addPyFile(str(base))
