"""The columns that folders such as `day=2026-01-31` give to the files below them."""

from collections.abc import Mapping
from urllib.parse import unquote

from glam_spark.backends.embedded.files import on_disk
from glam_spark.engine.base import Parts
from glam_spark.errors import InputError

FileValues = Mapping[str, Mapping[str, str | None]]  # by column, and then by the file's path
_MISSING = "__HIVE_DEFAULT_PARTITION__"


def folder_values(parts: Parts) -> FileValues:
    """Each column's value for each file, as text, so that `zone=01` stays 01."""
    values: dict[str, dict[str, str | None]] = {}
    if parts.base is None:
        return values
    for i, file in enumerate(parts.files):
        folders = on_disk(file.path).parent.relative_to(on_disk(parts.base)).parts
        pairs = [tuple(map(unquote, name.split("=", 1))) for name in folders if "=" in name[1:]]
        if i and [column for column, _ in pairs] != list(values):
            raise InputError(
                f"the folders of {file.location} name other columns than those of "
                f"{parts.files[0].location}; move one of the two"
            )
        for column, value in pairs:
            values.setdefault(column, {})[file.path] = None if value in ("", _MISSING) else value
    return values
