"""Telling the kinds of path apart."""

import re

CONTAINER = r"(?i)\.(zip|rda|rdata)/"  # a path may go on to name a table within one of these
_FILE_URI = re.compile(r"^file:(//(localhost)?)?(?=/)")


def is_uri(path: str) -> bool:
    """Whether a path starts with a scheme, such as `hdfs:`. A drive letter is no scheme."""
    return ":/" in path[2:]


def local_path(path: str) -> str | None:
    """The path on this machine that a plain path or a `file:` URI names; None for other URIs."""
    plain = _FILE_URI.sub("", path)
    return None if plain == path and is_uri(path) else plain
