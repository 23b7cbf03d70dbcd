"""A zip file's tables, unpacked into a temporary folder."""

import fnmatch
import shutil
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

from glam_spark.engine.files import temporary_folder
from glam_spark.errors import InputError, suggest

MOST_MEMBERS, MOST_BYTES = 10_000, 50 * 10**9
_MOST_RATIO = 500  # of the unpacked size to the packed, beyond the first gigabyte
_DOCUMENTS = (".md", ".pdf", ".doc", ".docx", ".htm", ".html", ".xml", ".json", ".rtf", ".do", ".r")


def is_workbook(file: IO[bytes]) -> bool:
    """Whether a zip file is an Excel workbook. One that cannot be opened counts as one."""
    try:
        return "[Content_Types].xml" in zipfile.ZipFile(file).namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        return True


def unpack(file: IO[bytes], wanted: str, name: str) -> str:
    """Unpack a zip file's only table, or those that `wanted` picks; return their folder."""
    with zipfile.ZipFile(file) as archive:
        members = _picked(archive.infolist(), wanted, name)
        size, packed = (sum(getattr(m, n) for m in members) for n in ("file_size", "compress_size"))
        if size > min(MOST_BYTES, 10**9 + _MOST_RATIO * packed):
            raise InputError(
                f"{name} unpacks to {size / 1e9:,.0f} GB, past the limit of {MOST_BYTES // 10**9} "
                f"GB or {_MOST_RATIO} times its size; unpack it yourself"
            )
        folder = Path(temporary_folder())
        if size > shutil.disk_usage(folder).free:
            raise InputError(
                f"{name} unpacks to {size / 1e9:,.1f} GB, more than {folder.parent} has"
            )
        for number, member in enumerate(members):
            # The archive's own names are not used, so that none can lead out of the folder.
            suffix = "".join(filter(str.isalnum, PurePosixPath(member.filename).suffix[:9]))
            _copy(archive, member, folder / f"{number:05}.{suffix}", name)
    return f"file:{folder}"


def _picked(members: list[zipfile.ZipInfo], wanted: str, name: str) -> list[zipfile.ZipInfo]:
    if len(members) > MOST_MEMBERS:
        raise InputError(f"{name} holds over {MOST_MEMBERS:,} files, the limit; unpack it yourself")
    files = {
        member.filename: member
        for member in sorted(members, key=lambda member: member.filename)
        if member.file_size
        and not any(p.startswith((".", "__")) for p in member.filename.split("/"))
    }
    if wanted:
        found = [n for n in files if n == wanted] or fnmatch.filter(files, wanted)
        found = found or [n for n in files if PurePosixPath(n).name == wanted][:2]
        if not found or (len(found) > 1 and PurePosixPath(found[0]).name == wanted):
            raise InputError(f"{name} has no single '{wanted}': {suggest(wanted, files)}")
        return [files[n] for n in found]
    tables = [n for n in files if not _is_document(PurePosixPath(n.lower()))]
    if len(tables) != 1:
        raise InputError(
            f"{name} holds {', '.join(tables[:20]) or 'no table'}"
            + (f"; add one to the path, as in {name.split('/')[-1]}/{tables[0]}" if tables else "")
        )
    return [files[tables[0]]]


def _is_document(path: PurePosixPath) -> bool:
    return path.suffix in _DOCUMENTS or path.name.startswith(("readme", "licen", "codebook"))


def _copy(archive: zipfile.ZipFile, member: zipfile.ZipInfo, to: Path, name: str) -> None:
    if member.flag_bits & 1:
        raise InputError(f"{name} needs a password; unpack it yourself")
    try:
        with archive.open(member) as packed, to.open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError) as error:
        raise InputError(f"{name} cannot be unpacked ({error}); is it whole?") from None
