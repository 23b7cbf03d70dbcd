"""Where a run's data comes from: the files that its study names, or the frames of a program."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import reduce
from hashlib import sha256
from typing import Any

from glam_spark.data.files import Source, open_source, read_bytes
from glam_spark.data.tntp import is_tntp, read_tntp
from glam_spark.engine.base import Engine
from glam_spark.engine.table import Table
from glam_spark.study.schema import Study

Fingerprint = dict[str, Any]


class Sources(ABC):
    """Inputs by the study keys that name them, such as `data.path`."""

    engine: Engine

    @abstractmethod
    def has(self, key: str) -> bool: ...

    @abstractmethod
    def name_of(self, key: str) -> str:
        """What messages call an input."""

    @abstractmethod
    def open(self, key: str) -> tuple[Table, Fingerprint | None]:
        """An input, and what would show that it has changed, if anything would."""


class StudyFiles(Sources):
    def __init__(self, engine: Engine, study: Study) -> None:
        self.engine, self._study = engine, study

    def has(self, key: str) -> bool:
        # A job on stored markets has the data's rows, though the study may not say where they were.
        return key == "data.path" or key in self._study.paths

    def name_of(self, key: str) -> str:
        return self._study.paths[key]

    def open(self, key: str) -> tuple[Table, Fingerprint]:
        section, _, name = key.rpartition(".")
        path = self.name_of(key)
        if section == "network" and is_tntp(path):
            content = read_bytes(self.engine, path, key)
            fingerprint = {"files": 1, "bytes": len(content), "sha256": sha256(content).hexdigest()}
            return self.engine.from_arrow(read_tntp(name, content, path)), fingerprint
        source = self.source(key)
        return source.table, source.fingerprint

    def source(self, key: str) -> Source:
        """An input with the files behind it."""
        section = reduce(getattr, key.split(".")[:-1], self._study)
        kind = getattr(section, "format", None)
        return open_source(self.engine, self.name_of(key), kind, key, self._study.files)


class Frames(Sources):
    """Tables that a program gave, each with what messages call it."""

    def __init__(self, named: Mapping[str, tuple[str, Table]], engine: Engine) -> None:
        self._named, self.engine = named, engine

    def has(self, key: str) -> bool:
        return key in self._named

    def name_of(self, key: str) -> str:
        return self._named[key][0]

    def open(self, key: str) -> tuple[Table, None]:
        return self._named[key][1], None
