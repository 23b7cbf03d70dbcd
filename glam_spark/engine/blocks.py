"""The map-and-sum interface that estimators see, and its implementation in memory."""

import operator
import os
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import reduce
from typing import Any, Generic, Protocol, Self, TypeVar

B = TypeVar("B")
C = TypeVar("C")
S = TypeVar("S")
T = TypeVar("T", covariant=True)


@dataclass(frozen=True)
class Sums:
    """A record of statistics that adds field by field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


class Shared(Protocol[T]):
    """A value that every task can read, and that each executor is sent once."""

    @property
    def value(self) -> T: ...


class Blocks(ABC, Generic[B]):
    """A collection of blocks, in this process or spread over executors."""

    @abstractmethod
    def sum(self, function: Callable[[B], S]) -> S | None:
        """The `+` of a function of each block, or None if there are no blocks. One round."""

    @abstractmethod
    def flat_map(self, function: Callable[[B], Iterable[C]]) -> "Blocks[C]":
        """Each block replaced by any number of others."""

    @abstractmethod
    def group(self: "Blocks[tuple[Any, C]]") -> "Blocks[tuple[Any, list[C]]]":
        """Pairs of (key, piece) brought together as (key, pieces), in no set order."""

    @abstractmethod
    def union(self, other: "Blocks[B]") -> "Blocks[B]":
        """The blocks of both."""

    @property
    def width(self) -> int:
        """How many blocks it takes to keep every core at work."""
        return cores()

    def map(self, function: Callable[[B], C]) -> "Blocks[C]":
        return self.flat_map(lambda block: [function(block)])

    def total(self, function: Callable[[B], S]) -> S:
        """`sum`, where there is known to be a block."""
        result = self.sum(function)
        assert result is not None
        return result

    def cache(self) -> "Blocks[B]":
        """Keep the blocks once they are computed."""
        return self

    @contextmanager
    def cached(self) -> Iterator["Blocks[B]"]:
        """Keep the blocks for the length of a `with`."""
        try:
            yield self.cache()
        finally:
            self.release()

    def update(self, function: Callable[[B], B]) -> "Blocks[B]":
        """The next state of cached blocks, for iterations that carry something for each case."""
        return self.map(function)

    def release(self) -> None:
        """Free the cache. The blocks can still be computed again."""


class MemoryBlocks(Blocks[B]):
    """A list of blocks, worked on by a thread pool: the kernels release the GIL."""

    def __init__(self, blocks: Iterable[B]) -> None:
        self.blocks: Sequence[B] = list(blocks)

    def _each(self, function: Callable[[B], C]) -> list[C]:
        if len(self.blocks) < 2 or cores() < 2:
            return [function(block) for block in self.blocks]
        with ThreadPoolExecutor(cores()) as pool:
            return list(pool.map(function, self.blocks))

    def sum(self, function: Callable[[B], S]) -> S | None:
        return reduce(operator.add, self._each(function)) if self.blocks else None

    def flat_map(self, function: Callable[[B], Iterable[C]]) -> "MemoryBlocks[C]":
        kind: Any = type(self)
        return kind(c for made in self._each(lambda b: list(function(b))) for c in made)

    def group(self: "MemoryBlocks[tuple[Any, C]]") -> "MemoryBlocks[tuple[Any, list[C]]]":
        groups = defaultdict(list)
        for key, piece in self.blocks:
            groups[key].append(piece)
        return MemoryBlocks(groups.items())

    def union(self, other: Blocks[B]) -> "MemoryBlocks[B]":
        assert isinstance(other, MemoryBlocks)
        return MemoryBlocks([*self.blocks, *other.blocks])


class SerialBlocks(MemoryBlocks[B]):
    """A list of blocks within a task, which has one core."""

    def _each(self, function: Callable[[B], C]) -> list[C]:
        return [function(block) for block in self.blocks]


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
