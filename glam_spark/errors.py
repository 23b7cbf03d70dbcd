"""The error that a user's mistake raises, and helpers for wording messages."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Raised when a study, its data or its set-up has a mistake that the user can correct.

    Examples are an unknown study key, a file that cannot be read, a column that is absent or has
    bad values, a model that the data cannot identify, and a warehouse that cannot be written. The
    message names the cause and, where it can, the remedy. It is a subclass of `ValueError`.
    """


def suggest(name: str, known: Iterable[str]) -> str:
    """A phrase that offers the known name nearest to `name`, or else lists them."""
    names = {option.lower(): option for option in known}
    if nearest := get_close_matches(name.lower(), names, n=1):
        return f"did you mean '{names[nearest[0]]}'?"
    listed = list(names.values())
    return "choose from " + ", ".join(listed[:20]) + (", ..." if len(listed) > 20 else "")


def counted(count: float, noun: str) -> str:
    """Write a count with its noun, such as '1 market' or '1,200 markets'."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str], which: Iterable[bool]) -> str:
    """Join with commas the names for which `which` is true."""
    return ", ".join(name for name, named in zip(names, which, strict=True) if named)
