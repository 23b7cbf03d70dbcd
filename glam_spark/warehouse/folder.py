"""Small files beside the tables, through Hadoop's file systems."""

import secrets
from dataclasses import dataclass

from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession

from glam_spark.engine.hadoop import locate
from glam_spark.errors import InputError


@dataclass(frozen=True)
class Folder:
    spark: SparkSession
    path: str

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self.spark, f"{self.path}/{name}")

    def entries(self) -> dict[str, float]:
        """Names, with the store's times of last change in seconds; none if there is no folder."""
        system, root = locate(self.spark, self.path)
        try:
            found = system.listStatus(root) if system.exists(root) else []
        except Py4JJavaError:
            if system.exists(root):
                raise
            found = []
        return {entry.getPath().getName(): entry.getModificationTime() / 1000 for entry in found}

    def read(self, name: str) -> bytes:
        system, path = locate(self.spark, f"{self.path}/{name}")
        stream = system.open(path)
        try:
            return bytes(stream.readAllBytes())
        finally:
            stream.close()

    def touch(self, name: str) -> None:
        system, path = locate(self.spark, f"{self.path}/{name}")
        system.create(path, True).close()

    def write(self, name: str, content: bytes) -> None:
        """A file, whole or not at all."""
        system, draft = locate(self.spark, f"{self.path}/.{secrets.token_hex(4)}")
        path = locate(self.spark, f"{self.path}/{name}")[1]
        if system.isDirectory(path):
            raise InputError(f"cannot write {self.path}/{name}: it is a folder")
        stream = system.create(draft)
        stream.write(content)
        stream.close()
        system.delete(path, False)
        if not system.rename(draft, path):
            raise InputError(f"cannot write {self.path}/{name}")

    def remove(self, name: str) -> None:
        system, path = locate(self.spark, f"{self.path}/{name}")
        system.delete(path, True)
