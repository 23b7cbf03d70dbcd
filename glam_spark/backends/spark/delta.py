"""Delta tables through delta-spark."""

from collections.abc import Collection, Sequence

from delta.tables import DeltaTable
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from glam_spark.backends.spark.table import SparkTable
from glam_spark.engine.delta import DeltaTables, Partition
from glam_spark.engine.table import Table


class SparkDelta(DeltaTables):
    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark

    def read(self, path: str, partitions: Sequence[Partition] | None = None) -> Table:
        frame = self._load(path)
        if partitions is None:
            return SparkTable(frame, from_files=True)
        wanted = [" ".join(partition.values()) for partition in partitions]
        return SparkTable(frame.where(F.concat_ws(" ", *partitions[0]).isin(wanted)))

    def data_files(self, path: str) -> list[str]:
        return self._load(path).inputFiles()  # unlike those of other formats, not percent-encoded

    def append(self, path: str, table: Table, partition: Partition, by: Sequence[str] = ()) -> None:
        if isinstance(table, SparkTable):
            frame = table.frame
        else:
            frame = self._spark.createDataFrame(table.collect()).coalesce(1)
        frame = frame.select(*(F.lit(value).alias(name) for name, value in partition.items()), "*")
        frame.write.save(path, "delta", "append", [*partition, *by], mergeSchema="true")

    def delete(self, path: str, column: str, values: Collection[str]) -> None:
        DeltaTable.forPath(self._spark, path).delete(F.col(column).isin(*values))

    def preload(self, path: str) -> None:
        self.data_files(path)

    def _load(self, path: str) -> DataFrame:
        return self._spark.read.format("delta").load(path)
