"""The embedded engine's blocks: in memory while they fit, and mapped from disk beyond that."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar

from glam_spark.backends.embedded.spill import keep
from glam_spark.engine.blocks import B, C, MemoryBlocks
from glam_spark.progress import measured_by


class EmbeddedBlocks(MemoryBlocks[B]):
    checkpointed: ClassVar[bool] = True

    @classmethod
    def holding(cls, blocks: Iterable[B]) -> "EmbeddedBlocks[B]":
        """Collect blocks from a stream, moving them to disk once memory is full."""
        return cls(map(keep, blocks))

    def flat_map(self, function: Callable[[B], Iterable[C]]) -> MemoryBlocks[C]:
        return super().flat_map(lambda block: map(keep, function(block)))

    def _each(self, function: Callable[[Any], C], items: Sequence[Any]) -> Iterator[C]:
        done = 0
        with measured_by(lambda: done / max(len(items), 1)):
            for result in super()._each(function, items):
                done += 1
                yield result
