"""Delta tables through delta-spark."""

from collections.abc import Collection, Sequence
from urllib.parse import quote, unquote, urlsplit

from delta.tables import DeltaTable
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from glam_spark.backends.spark.table import SparkTable
from glam_spark.engine.delta import MODULUS, DeltaTables, Partition
from glam_spark.engine.files import Entry
from glam_spark.engine.table import Table


class SparkDelta(DeltaTables):
    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark

    def read(
        self, path: str, partitions: Sequence[Partition] | None = None, version: int | None = None
    ) -> Table:
        frame = self._load(path, version)
        if partitions is None:
            return SparkTable(frame, from_files=True)
        wanted = [" ".join(partition.values()) for partition in partitions]
        return SparkTable(frame.where(F.concat_ws(" ", *partitions[0]).isin(wanted)))

    def data_files(self, path: str, version: int | None = None) -> list[str]:
        return self._load(path, version).inputFiles()  # Delta does not percent-encode these

    def surviving_rows(
        self, path: str, version: int | None, files: Collection[Entry]
    ) -> dict[str, tuple[int, int]]:
        features = DeltaTable.forPath(self._spark, path).detail().collect()[0]["tableFeatures"]
        if "deletionVectors" not in (features or ()):
            return {}
        frame, wanted = self._load(path, version), {file.location for file in files}
        metadata = frame.metadataColumn("_metadata")
        names = {spelling for file in files for spelling in (file.name, quote(file.name))}
        rows = frame.where(metadata["file_name"].isin(*names)).groupBy(metadata["file_path"])
        squares = metadata["row_index"] * metadata["row_index"] % MODULUS
        found = {
            unquote(urlsplit(uri).path): (count, total)
            for uri, count, total in rows.agg(F.count("*"), F.sum(squares)).collect()
        }
        return {location: found.get(location, (0, 0)) for location in wanted}

    def append(self, path: str, table: Table, partition: Partition, by: Sequence[str] = ()) -> None:
        if isinstance(table, SparkTable):
            frame = table.frame
        else:
            frame = self._spark.createDataFrame(table.collect()).coalesce(1)
        frame = frame.select(*(F.lit(value).alias(name) for name, value in partition.items()), "*")
        frame.write.save(path, "delta", "append", [*partition, *by], mergeSchema="true")

    def delete(self, path: str, column: str, values: Collection[str]) -> None:
        DeltaTable.forPath(self._spark, path).delete(F.col(column).isin(*values))

    def compact(self, path: str) -> None:
        DeltaTable.forPath(self._spark, path).optimize().executeCompaction()

    def preload(self, path: str) -> None:
        self.data_files(path)

    def _load(self, path: str, version: int | None) -> DataFrame:
        options = {} if version is None else {"versionAsOf": version}
        return self._spark.read.format("delta").options(**options).load(path)


def delta_location(spark: SparkSession, name: str) -> str | None:
    """Return the path of a catalog's Delta table; None for a view or a table in another format."""
    if spark.catalog.getTable(name).tableType not in ("MANAGED", "EXTERNAL"):
        return None
    try:
        return DeltaTable.forName(spark, name).detail().collect()[0]["location"]
    except AnalysisException:
        return None
