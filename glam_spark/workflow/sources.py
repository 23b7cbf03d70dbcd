"""Where a run's data comes from: the files that its study names, or the frames of a program."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from hashlib import sha256
from typing import Any

from glam_spark.data.files import Source, open_matrices, open_source, read_bytes
from glam_spark.data.matrices import Matrices
from glam_spark.data.tntp import is_tntp, read_tntp
from glam_spark.engine.base import Engine
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.study.schema import Study

Fingerprint = dict[str, Any]


class Sources(ABC):
    """A run's inputs, found by the study keys that name them, such as `data.path`."""

    engine: Engine

    @abstractmethod
    def has(self, key: str) -> bool: ...

    @abstractmethod
    def name_of(self, key: str) -> str:
        """The name that messages use for an input."""

    @abstractmethod
    def open(self, key: str) -> tuple[Table | Matrices, Fingerprint | None]:
        """Open an input; return it with a fingerprint that shows changes to it, if it has one."""


class StudyFiles(Sources):
    """The inputs that are in the files which a study names."""

    def __init__(self, engine: Engine, study: Study) -> None:
        self.engine, self._study = engine, study

    def has(self, key: str) -> bool:
        # A job on stored markets has the data's rows, though the study may not say where they were.
        return key == "data.path" or key in self._study.paths

    def name_of(self, key: str) -> str:
        return self._study.paths[key]

    def open(self, key: str) -> tuple[Table | Matrices, Fingerprint]:
        section, _, name = key.rpartition(".")
        path = self.name_of(key)
        if section == "network" and is_tntp(path):
            content = read_bytes(self.engine, path, key)
            fingerprint = {"files": 1, "bytes": len(content), "sha256": sha256(content).hexdigest()}
            return self.engine.from_arrow(read_tntp(name, content, path)), fingerprint
        if key in self._study.data_keys[1:] and (found := open_matrices(self.engine, path, key)):
            return found
        source = self.source(key)
        return source.table, source.fingerprint

    def source(self, key: str) -> Source:
        """Open an input as a table, together with the files behind it."""
        section: Any = self._study
        for part in key.split(".")[:-1]:
            section = section[int(part)] if part.isdigit() else getattr(section, part)
        kind = getattr(section, "format", None)
        return open_source(self.engine, self.name_of(key), kind, key, self._study.files)


class Frames(Sources):
    """The inputs that a program gave as tables, each with its name for messages.

    A join may be a file that the study names instead.
    """

    def __init__(
        self, named: Mapping[str, tuple[str, Table]], engine: Engine, study: Study
    ) -> None:
        self._named, self.engine, self._files = named, engine, StudyFiles(engine, study)

    def has(self, key: str) -> bool:
        return key in self._named

    def name_of(self, key: str) -> str:
        if key not in self._named and not self._files.has(key):
            raise InputError(f"{key}: name a file, or give the join's frame in `joins`")
        return self._named[key][0] if key in self._named else self._files.name_of(key)

    def open(self, key: str) -> tuple[Table | Matrices, None]:
        return self._named[key][1] if key in self._named else self._files.open(key)[0], None
