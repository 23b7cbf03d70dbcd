"""Storing a checkpoint's sums as JSON and NumPy arrays.

Unlike a pickle, a stored file can name no types but plain containers and this package's own.
"""

import io
import json
import sys
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from glam_spark.engine.cases import Array

_PLAIN = {"list": list, "tuple": tuple, "dict": dict}


def encode(value: Any, arrays: list[Array]) -> Any:
    """Turn a value into data for JSON, appending copies of its arrays to `arrays`.

    Raises TypeError for a type that cannot be stored.
    """
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        arrays.append(np.array(value))
        return ["array" if isinstance(value, np.ndarray) else "scalar", len(arrays) - 1]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    kind = type(value)
    name = f"{kind.__module__}:{kind.__name__}".removeprefix("builtins:")
    _kind(name)
    parts = value.items() if isinstance(value, dict) else value
    if is_dataclass(value):
        parts = [getattr(value, field.name) for field in fields(value)]
    return [name, [encode(part, arrays) for part in parts]]


def dump(encoded: Any, arrays: list[Array]) -> bytes:
    """Return the bytes of an .npz file that holds what `encode` made."""
    file = io.BytesIO()
    np.savez(file, np.frombuffer(json.dumps(encoded).encode(), np.uint8), *arrays)
    return file.getvalue()


def load(content: bytes) -> Any:
    """Return the value that `dump` stored."""
    with np.load(io.BytesIO(content), allow_pickle=False) as file:
        text, *arrays = (file[f"arr_{i}"] for i in range(len(file)))
    return _decode(json.loads(text.tobytes()), arrays)


def _decode(encoded: Any, arrays: list[Array]) -> Any:
    if not isinstance(encoded, list):
        return encoded
    name, parts = encoded
    if name in ("array", "scalar"):
        return arrays[parts] if name == "array" else arrays[parts][()]
    kind, parts = _kind(name), [_decode(part, arrays) for part in parts]
    return kind(*parts) if is_dataclass(kind) or hasattr(kind, "_fields") else kind(parts)


def _kind(name: str) -> Any:
    """Return the type of this name, or raise TypeError if it may not be stored."""
    module, _, inner = name.partition(":")
    kind: Any = _PLAIN.get(name) or getattr(sys.modules.get(module), inner, None)
    ours = isinstance(kind, type) and kind.__module__.startswith("glam_spark.")
    if name in _PLAIN or (ours and (is_dataclass(kind) or issubclass(kind, (list, tuple, dict)))):
        return kind
    raise TypeError(f"{name} cannot be stored")
