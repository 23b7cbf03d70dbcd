"""Files and folders, on whatever store an engine can reach."""

import atexit
import shutil
import tempfile
from abc import ABC, abstractmethod
from dataclasses import dataclass


@dataclass(frozen=True)
class Entry:
    """A file or a folder, as a listing shows it."""

    store: str  # the scheme and any host: "file:" or "hdfs://name:8020"
    location: str  # the absolute path within the store, not percent-encoded
    is_folder: bool
    size: int  # bytes
    modified: int  # milliseconds since 1970, on the store's clock

    @property
    def path(self) -> str:
        """The path by which a `FileSystem` finds it."""
        return self.store + self.location

    @property
    def name(self) -> str:
        return self.location.rpartition("/")[2]


class FileSystem(ABC):
    """The operations on files and folders that each engine provides.

    Paths are plain ones or URIs, and are never percent-encoded. A failure is an OSError.
    """

    @abstractmethod
    def status(self, path: str) -> Entry | None:
        """Describe the file or folder at a path, or return None if there is none."""

    @abstractmethod
    def entries(self, path: str) -> list[Entry]:
        """List what a folder holds, without checksum files; empty if there is no such folder."""

    @abstractmethod
    def matching(self, pattern: str) -> list[Entry]:
        """List the files and folders that match a pattern with `*`, `?`, `[a-z]` or `{a,b}`."""

    @abstractmethod
    def read(self, path: str, limit: int | None = None) -> bytes:
        """A file's content, or at most its first `limit` bytes."""

    @abstractmethod
    def touch(self, path: str) -> None:
        """Make an empty file, or renew its time."""

    @abstractmethod
    def write(self, path: str, content: bytes) -> None:
        """Write a file, whole or not at all, making any folders that it needs."""

    @abstractmethod
    def remove(self, path: str) -> None:
        """Remove a file, or a folder with all that it holds, if it is there."""

    def is_delta(self, path: str) -> bool:
        """Whether a Delta table with at least one commit is at this path."""
        return any(entry.name[0].isdigit() for entry in self.entries(f"{path}/_delta_log"))


@dataclass(frozen=True)
class Folder:
    """A folder of small files, which need not exist yet."""

    files: FileSystem
    path: str

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self.files, f"{self.path}/{name}")

    def entries(self) -> dict[str, float]:
        """Map each name in the folder to its time of last change, in seconds since 1970."""
        return {entry.name: entry.modified / 1000 for entry in self.files.entries(self.path)}

    def read(self, name: str) -> bytes:
        return self.files.read(f"{self.path}/{name}")

    def touch(self, name: str) -> None:
        self.files.touch(f"{self.path}/{name}")

    def write(self, name: str, content: bytes) -> None:
        self.files.write(f"{self.path}/{name}", content)

    def remove(self, name: str) -> None:
        self.files.remove(f"{self.path}/{name}")


def temporary_folder() -> str:
    """Make a folder that only this user can enter, and that lasts as long as this process."""
    folder = tempfile.mkdtemp(prefix="glam-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
