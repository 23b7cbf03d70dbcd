"""Moving blocks' arrays to temporary files, from which the system maps them back as needed."""

import mmap
import pickle
import tempfile
import weakref
from threading import Lock
from typing import TypeVar

import numpy as np

from glam_spark.backends.embedded.database import database

B = TypeVar("B")

_FILE_BYTES = 1 << 28  # blocks share files, since each map holds a file descriptor
_LEAST_BYTES = 1 << 12  # a smaller array is not worth moving
_ALIGNMENT = 64  # bytes, as Arrow and vector instructions prefer


def keep(block: B) -> B:
    """Return a block as it is or, if this process is over its memory limit, mapped from disk."""
    import psutil  # here, since Spark's executors import this package and need none

    memory = psutil.Process().memory_info()
    private = memory.rss - getattr(memory, "shared", 0)  # the system can drop mapped pages itself
    return block if private <= database().memory else mapped(block)


def mapped(block: B) -> B:
    """A copy of a block whose large NumPy and Arrow arrays lie in a temporary file."""
    buffers: list[memoryview] = []

    def stays_in_memory(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < _LEAST_BYTES:
            return True
        buffers.append(_files.store(buffer.raw()))
        return False

    # The pickle only takes the block apart and puts it together again. It is never written.
    outline = pickle.dumps(block, protocol=5, buffer_callback=stays_in_memory)
    return pickle.loads(outline, buffers=buffers)


class _SpillFiles:
    """The unnamed files that hold spilled arrays. Each vanishes when its last array is freed."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._spans: weakref.WeakKeyDictionary[mmap.mmap, range] = weakref.WeakKeyDictionary()
        self._free = 0  # bytes at the end of the newest file

    def store(self, content: memoryview) -> memoryview:
        with self._lock:
            address = _address(content)
            if any(address in span for span in self._spans.values()):
                return content  # an earlier block's array, which this one shares
            size = -(-content.nbytes // _ALIGNMENT) * _ALIGNMENT
            if size > self._free:
                self._start_file(max(size, _FILE_BYTES))
            start = len(self._map) - self._free
            # Written through the file, since a full disk would be fatal to a write to the map.
            self._file.seek(start)
            self._file.write(content)
            self._file.flush()
            self._free -= size
            return memoryview(self._map)[start : start + content.nbytes]

    def _start_file(self, size: int) -> None:
        file = tempfile.TemporaryFile(dir=database().scratch)  # noqa: SIM115
        file.truncate(size)
        self._file, self._map, self._free = file, mmap.mmap(file.fileno(), size), size
        weakref.finalize(self._map, file.close)
        first = _address(memoryview(self._map))
        self._spans[self._map] = range(first, first + size)


def _address(content: memoryview) -> int:
    return np.frombuffer(content, np.uint8).ctypes.data


_files = _SpillFiles()
