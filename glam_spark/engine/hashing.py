"""Random draws that depend on a thing's identity, not on its position or partition."""

from hashlib import blake2b

import numpy as np
import pyarrow as pa

from glam_spark.engine.cases import Array, Cases


def hash_text(texts: pa.Array) -> Array:
    """A 64-bit hash of each string, the same on every machine and in every release."""
    digests = b"".join(blake2b(text.encode(), digest_size=8).digest() for text in texts.to_pylist())
    return np.frombuffer(digests, dtype="<u8")


def uniform(numbers: Array, seed: int, stream: int) -> Array:
    """Hash each integer to a draw on [0, 1). Each seed and stream gives independent draws."""
    offset = _mix(_mix(np.array([seed], np.uint64)) + np.uint64(stream))
    return (_mix(_mix(numbers.astype(np.uint64)) + offset) >> np.uint64(11)) / 2.0**53


def redraw(draws: Array, seed: int, stream: int) -> Array:
    """Derive from each uniform draw another that is independent of it."""
    return uniform(draws * 2.0**53, seed, stream)


def panel_draw(cases: Cases, seed: int) -> Array:
    """Return a uniform draw for each case, which all the cases of a panel share."""
    if "panel" not in cases.labels.column_names:
        return cases.draw
    return uniform(hash_text(cases.labels["panel"]), seed, 3)


def _mix(x: Array) -> Array:
    """The SplitMix64 generator's output function."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
