"""The map-and-sum interface that estimators see, and blocks that one process holds."""

import operator
import os
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import reduce
from itertools import product
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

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

    checkpointed: ClassVar[bool] = True  # whether the rounds of a fit on them are worth saving

    @abstractmethod
    def sum(self, function: Callable[[B], S]) -> S | None:
        """Add up a function's results over the blocks, in one round; None if there are none."""

    @abstractmethod
    def flat_map(self, function: Callable[[B], Iterable[C]]) -> "Blocks[C]":
        """Replace each block by the blocks, any number of them, that a function makes of it."""

    @abstractmethod
    def group(self: "Blocks[tuple[Any, C]]") -> "Blocks[tuple[Any, list[C]]]":
        """Group blocks that are pairs of (key, piece) into (key, pieces), in no set order."""

    @abstractmethod
    def union(self, other: "Blocks[B]") -> "Blocks[B]":
        """Return the blocks of this collection and another as one collection."""

    @property
    def width(self) -> int:
        """How many blocks it takes to keep every core at work."""
        return cores()

    def map(self, function: Callable[[B], C]) -> "Blocks[C]":
        return self.flat_map(lambda block: [function(block)])

    def total(self, function: Callable[[B], S]) -> S:
        """Add up a function's results over the blocks, of which there must be at least one."""
        result = self.sum(function)
        assert result is not None
        return result

    def totals(self, functions: Sequence[Callable[[B], Any]]) -> list[Any]:
        """Add up each of several functions' results over the blocks, in one round."""
        return self.total(lambda block: _Each(function(block) for function in functions))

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
        """Map cached blocks to their next state, in an iteration that keeps state by case."""
        return self.map(function)

    def release(self) -> None:
        """Free the cache. The blocks can still be computed again."""


class _Each(list[Any]):
    """A list that adds item by item."""

    def __add__(self, other: list[Any]) -> "_Each":
        return _Each(a + b for a, b in zip(self, other, strict=True))


class MemoryBlocks(Blocks[B]):
    """A list of blocks, worked on by a thread pool: the kernels release the GIL."""

    checkpointed: ClassVar[bool] = False

    def __init__(self, blocks: Iterable[B]) -> None:
        self.blocks: Sequence[B] = list(blocks)

    def _each(self, function: Callable[[Any], C], items: Sequence[Any]) -> Iterator[C]:
        """Yield a function's result for each item, in order, computing them on every core."""
        if len(items) < 2 or self.width < 2:
            yield from map(function, items)
            return
        with ThreadPoolExecutor(self.width) as pool:
            yield from pool.map(function, items)

    def _alike(self, blocks: Iterable[C]) -> "MemoryBlocks[C]":
        kind: Any = type(self)
        return kind(blocks)

    def sum(self, function: Callable[[B], S]) -> S | None:
        return reduce(operator.add, self._each(function, self.blocks)) if self.blocks else None

    def totals(self, functions: Sequence[Callable[[B], Any]]) -> list[Any]:
        """Sum each function's results over the blocks.

        If there are fewer blocks than cores, the functions also run side by side.
        """
        if len(self.blocks) >= self.width:
            return super().totals(functions)
        pairs = list(product(functions, self.blocks))
        parts, count = list(self._each(lambda pair: pair[0](pair[1]), pairs)), len(self.blocks)
        return [reduce(operator.add, parts[i : i + count]) for i in range(0, len(parts), count)]

    def flat_map(self, function: Callable[[B], Iterable[C]]) -> "MemoryBlocks[C]":
        made = self._each(lambda block: list(function(block)), self.blocks)
        return self._alike(block for blocks in made for block in blocks)

    def group(self: "MemoryBlocks[tuple[Any, C]]") -> "MemoryBlocks[tuple[Any, list[C]]]":
        groups = defaultdict(list)
        for key, piece in self.blocks:
            groups[key].append(piece)
        return self._alike(groups.items())

    def union(self, other: Blocks[B]) -> "MemoryBlocks[B]":
        assert isinstance(other, MemoryBlocks)
        return self._alike([*self.blocks, *other.blocks])


class SerialBlocks(MemoryBlocks[B]):
    """A list of blocks within a task, which has one core."""

    @property
    def width(self) -> int:
        return 1


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
