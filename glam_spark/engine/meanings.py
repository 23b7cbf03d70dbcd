"""What a column's values mean, where its type alone does not say."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pyarrow as pa

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


@dataclass(frozen=True)
class Meaning:
    labels: Mapping[str, str] = field(default_factory=dict)  # the name of each code, as text
    order: tuple[str, ...] = ()  # the levels of an ordered categorical, from the least
    seconds: float | None = None  # the length of a duration's unit
    zone: str | None = None  # the time zone of times that are held in UTC

    @classmethod
    def of_type(cls, kind: pa.DataType) -> "Meaning":
        """Read the meaning that an Arrow type carries: a duration's unit, or a time's zone."""
        if pa.types.is_duration(kind):
            return cls(seconds=_SECONDS[kind.unit])
        return cls(zone=kind.tz) if pa.types.is_timestamp(kind) else cls()


Meanings = Mapping[str, Meaning]  # by column
PLAIN = Meaning()


def in_utc(column: str) -> str:
    """Return the name of the extra column that holds a column's local times in UTC."""
    return f"\x01utc {column}"
