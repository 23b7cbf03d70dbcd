"""Keeping credentials out of logs, errors and run records.

Spark and Delta print and store paths in places beyond our reach, so a path may not hold one.
Spark's settings may: they are never recorded, and their values are hidden in what we print.
"""

import re
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from glam_spark.errors import InputError

_WORDS = "secret|password|passwd|token|credential"
_IN_URI = re.compile(
    # A password may hold a slash. A port is no password, nor is Azure's container@account.
    r"(?<=://)[^/\s:@]*:(?!\d{0,5}/)\S*(?=@)"
    r"|(?:(?<=http://)|(?<=https://))[^/\s@]+(?=@)"
    rf"|(?<=[?&;])[\w-]*(?:{_WORDS}|sig|key)[\w-]*=[^&;\s]+",
    re.IGNORECASE,
)
_SECRET_KEY = re.compile(
    rf"{_WORDS}|[._]sas\b|(access|account|api|private|encryption).?key", re.IGNORECASE
)


def refuse_credentials(uri: str) -> None:
    """Raise InputError if a URI holds a password, a token or a key."""
    if _IN_URI.search(uri):
        raise InputError(
            f"{hiding({})(uri)} holds a credential, which Spark would log; take it out, and give "
            "it to the file system through Spark's settings or the environment"
        )


def is_secret(key: str, value: object) -> bool:
    """Whether a Spark setting is a credential, judged by its key or by a URI in its value."""
    return bool(_SECRET_KEY.search(key) or _IN_URI.search(str(value)))


def hiding(settings: Mapping[str, object]) -> Callable[[str], str]:
    """Return a function that masks, in any text, these settings' secrets and those in URIs."""
    found = {
        v for k, v in settings.items() if isinstance(v, str) and len(v) > 3 and is_secret(k, v)
    }

    def hide(text: str) -> str:
        for secret in sorted(found, key=len, reverse=True):
            text = text.replace(secret, "***")
        return _IN_URI.sub("***", text)

    return hide


@contextmanager
def hidden_in_errors(hide: Callable[[str], str]) -> Iterator[None]:
    """Mask secrets in any error that is raised within a `with`.

    An unexpected error whose traceback holds one is replaced by a RuntimeError with the masked
    traceback.
    """
    try:
        yield
    except InputError as error:
        raise InputError(hide(str(error))) from None
    except Exception:
        if hide(trace := traceback.format_exc()) == trace:
            raise
        raise RuntimeError(hide(trace)) from None
