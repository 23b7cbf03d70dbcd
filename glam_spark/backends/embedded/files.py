"""This machine's files, treated as Hadoop treats them, so that the engines can share a folder."""

import glob
import os
import re
import secrets
import shutil
import stat
from contextlib import suppress
from pathlib import Path

from glam_spark.engine.files import Entry, FileSystem
from glam_spark.errors import InputError
from glam_spark.paths import local_path

_BRACES = re.compile(r"\{([^{}]*)\}")


def on_disk(path: str) -> Path:
    """A plain path or a `file:` URI as an absolute path."""
    local = local_path(path)
    if local is None:
        raise InputError(f"the embedded engine reads only local files, and {path} needs Spark")
    return Path(os.path.abspath(local))


def unreachable_by_delta(path: str) -> str | None:
    """Say why delta-rs cannot open a table at this local path, or return None if it can."""
    real = on_disk(path).resolve().as_posix()
    found = re.search(r"[\[\]|\\]|%[0-9a-fA-F]{2}", real)
    return (
        f"the embedded engine cannot open Delta tables under '{found[0]}', as in {real}"
        if found
        else None
    )


def remove_checksum(file: Path) -> None:
    """Remove the checksum that Hadoop keeps beside a file; it refuses a file that differs."""
    file.with_name(f".{file.name}.crc").unlink(missing_ok=True)


class LocalFiles(FileSystem):
    def status(self, path: str) -> Entry | None:
        located = on_disk(path)
        try:
            found = located.stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        is_folder, modified = stat.S_ISDIR(found.st_mode), found.st_mtime_ns // 1_000_000
        return Entry("file:", located.as_posix(), is_folder, found.st_size, modified)

    def entries(self, path: str) -> list[Entry]:
        try:
            return self._entries(list(map(str, on_disk(path).iterdir())))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def matching(self, pattern: str) -> list[Entry]:
        return self._entries(_matches(str(on_disk(pattern)).replace("[^", "[!")))

    def read(self, path: str, limit: int | None = None) -> bytes:
        with on_disk(path).open("rb") as file:
            return file.read(limit)

    def touch(self, path: str) -> None:
        file = on_disk(path)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch()

    def write(self, path: str, content: bytes) -> None:
        file = on_disk(path)
        if file.is_dir():
            raise IsADirectoryError("it is a folder")
        file.parent.mkdir(parents=True, exist_ok=True)
        draft = file.with_name(f".{secrets.token_hex(4)}")
        try:
            draft.write_bytes(content)
            remove_checksum(file)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)

    def remove(self, path: str) -> None:
        located = on_disk(path)
        with suppress(FileNotFoundError, NotADirectoryError):
            if located.is_dir() and not located.is_symlink():
                shutil.rmtree(located)
            else:
                located.unlink()
            remove_checksum(located)

    def _entries(self, paths: list[str]) -> list[Entry]:
        found = filter(None, map(self.status, sorted(set(paths))))
        return [e for e in found if not (e.name.startswith(".") and e.name.endswith(".crc"))]


def _matches(pattern: str) -> list[str]:
    """List the paths that match a pattern, expanding the {one,other} that `glob` does not know."""
    braces = _BRACES.search(pattern)
    if braces is None:
        return glob.glob(pattern)
    before, after = pattern[: braces.start()], pattern[braces.end() :]
    return [path for option in braces[1].split(",") for path in _matches(before + option + after)]
