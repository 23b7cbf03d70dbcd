"""Small statistics that add up over blocks."""

from dataclasses import dataclass
from typing import Any, TypeVar

import pyarrow as pa

from glam_spark.engine.cases import Array

K = TypeVar("K")
V = TypeVar("V")
_SHOWN = 3


class Tally(dict[K, V]):
    """A dictionary that adds key by key."""

    def __add__(self, other: "Tally[K, Any]") -> "Tally[K, V]":
        return Tally({**other, **{k: v + other[k] if k in other else v for k, v in self.items()}})


@dataclass(frozen=True)
class Examples:
    """How many markets there are of some kind, and the first few by id."""

    count: int
    ids: tuple[str, ...]

    @classmethod
    def of(cls, ids: pa.Array, which: Array) -> "Examples":
        return cls(int(which.sum()), tuple(ids.filter(which).sort()[:_SHOWN].to_pylist()))

    def __add__(self, other: "Examples") -> "Examples":
        return Examples(self.count + other.count, tuple(sorted(self.ids + other.ids)[:_SHOWN]))

    def __str__(self) -> str:
        return ", ".join(self.ids)
