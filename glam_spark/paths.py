"""Telling local paths, URIs, catalog tables and Delta versions apart."""

import re

CONTAINER = r"(?i)\.(zip|rda|rdata)/"  # a path may go on to name a table within one of these
CATALOG = "table://"  # goes before the name of a table in Spark's catalog
_FILE_URI = re.compile(r"^file:(//(localhost)?)?(?=/)")


def is_uri(path: str) -> bool:
    """Whether a path starts with a scheme, such as `hdfs:`. A drive letter is no scheme."""
    return ":/" in path[2:]


def local_path(path: str) -> str | None:
    """The path on this machine that a plain path or a `file:` URI names; None for other URIs."""
    plain = _FILE_URI.sub("", path)
    return None if plain == path and is_uri(path) else plain


def split_version(path: str) -> tuple[str, int | None]:
    """Split an ending like `@v12` from a Delta table's path or name; the version may be None."""
    found = re.fullmatch(r"(.+)@v(\d{1,18})", path)
    return (found[1], int(found[2])) if found else (path, None)
