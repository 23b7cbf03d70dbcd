"""The settings that results depend on, and a session that has them beside the user's own."""

import secrets
from collections.abc import Mapping
from contextlib import suppress

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

PARTITIONS = "spark.sql.shuffle.partitions"
SETTINGS = {
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.timestampType": "TIMESTAMP_LTZ",
    "spark.sql.parquet.inferTimestampNTZ.enabled": "true",
    "spark.sql.caseSensitive": "true",
    "spark.sql.ansi.enabled": "true",
    "spark.sql.legacy.javaCharsets": "true",
    "spark.sql.execution.arrow.useLargeVarTypes": "false",
    "spark.sql.sources.partitionOverwriteMode": "static",
    "spark.sql.files.ignoreCorruptFiles": "false",
    "spark.sql.files.ignoreMissingFiles": "false",
    # Without these a CSV line with too many fields passes, and a folder zone=01 reads as 1.
    "spark.sql.csv.parser.columnPruning.enabled": "false",
    "spark.sql.sources.partitionColumnTypeInference.enabled": "false",
    # These only save time.
    "spark.sql.inMemoryColumnarStorage.compressed": "false",
    "spark.databricks.delta.snapshotPartitions": "1",
    "spark.databricks.delta.stats.collect": "false",
}
_UNLIMITED = 200  # partitions, where a cluster may grow without limit: Spark's own default
# For each session that was made here: the user's, and the settings that it was made with.
_made: dict[SparkSession, tuple[SparkSession, dict[str, str]]] = {}


def working_session(spark: SparkSession, chosen: Mapping[str, str]) -> SparkSession:
    """Return a session that has SETTINGS and any `chosen` ones.

    That is `spark` itself if it has them, and otherwise a new session on its executors. A new one
    also has the user's other settings, such as credentials. Theirs are never changed.
    """
    wanted = {**SETTINGS, **chosen}
    if is_local(str(spark.sparkContext.master)) and not spark.conf.get(PARTITIONS, None):
        wanted.setdefault(PARTITIONS, str(partitions_of(spark)))
    if all(spark.conf.get(key, None) == value for key, value in wanted.items()):
        return spark
    whole = spark.conf.getAll | wanted
    for own, made_from in _made.items():
        if made_from == (spark, whole):
            return own
    own = spark.newSession()
    inherited = own.conf.getAll
    for key in whole.keys() - wanted.keys():
        if inherited.get(key) != whole[key]:
            # A later getOrCreate leaves keys such as spark.driver.memory, which mean nothing.
            with suppress(AnalysisException):
                own.conf.set(key, whole[key])
    for key, value in wanted.items():
        own.conf.set(key, value)
    _made[own] = spark, whole
    return own


def users_session(spark: SparkSession) -> SparkSession:
    """Return the user's session from which a working one was made, or else `spark` itself."""
    return _made[spark][0] if spark in _made else spark


def moved(frame: DataFrame, to: SparkSession) -> DataFrame:
    """Return a frame's rows as a frame of another session, by way of a short-lived global view."""
    if frame.sparkSession is to:
        return frame
    view = f"glam_spark_{secrets.token_hex(8)}"
    # Dropping a view frees the cache of its plan, so the plan must not be the user's own.
    renamed = frame.toDF(*(f"c{i}" for i in range(len(frame.columns))))
    renamed.withColumn(view, F.lit(0)).createGlobalTempView(view)
    try:
        database = to.conf.get("spark.sql.globalTempDatabase")
        return to.table(f"{database}.{view}").drop(view).toDF(*frame.columns)
    finally:
        to.catalog.dropGlobalTempView(view)


def is_local(master: str) -> bool:
    """Whether a master runs every task within the driver."""
    return master.split("[")[0] == "local"


def partitions_of(spark: SparkSession) -> int:
    """Return how many partitions blocks have: as set, or one for each core that a job can get.

    Every pass pays for each task, so Spark's default will not do. A cluster that grows on demand
    may have no executor yet, and grows only for tasks that wait.
    """
    chosen, context = spark.conf.get(PARTITIONS, None), spark.sparkContext
    if chosen and chosen.isdigit():
        return int(chosen)
    return cores_within_reach(dict(context.getConf().getAll()), context.defaultParallelism)


def cores_within_reach(conf: Mapping[str, str], present: int) -> int:
    """Count the cores that a cluster's executors can come to have, and at least those `present`."""
    each = int(conf.get("spark.executor.cores", 1))
    if conf.get("spark.dynamicAllocation.enabled", "").lower() != "true":
        return max(present, each * int(conf.get("spark.executor.instances", 0)))
    most = conf.get("spark.dynamicAllocation.maxExecutors")
    return max(present, each * int(most) if most and int(most) < 2**31 - 1 else _UNLIMITED)
