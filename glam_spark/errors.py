"""The one error that a user's mistake raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A mistake in a study, its data or its set-up. The message names the cause and the mend."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A phrase that offers the known name nearest to `name`, or else lists them."""
    names = {option.lower(): option for option in known}
    if nearest := get_close_matches(name.lower(), names, n=1):
        return f"did you mean '{names[nearest[0]]}'?"
    listed = list(names.values())
    return "choose from " + ", ".join(listed[:20]) + (", ..." if len(listed) > 20 else "")


def counted(count: float, noun: str) -> str:
    """'1 market', '1,200 markets'."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str], which: Iterable[bool]) -> str:
    """The names that a mask picks."""
    return ", ".join(name for name, named in zip(names, which, strict=True) if named)
