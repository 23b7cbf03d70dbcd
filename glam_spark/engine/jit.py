"""Numba compilation that is safe on executors."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# A kernel is handed its scratch arrays and allocates nothing, so it runs without Numba's
# reference counting, which would otherwise cost more than the arithmetic on a small market.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def kernel(function: F) -> F:
    """Compile `function`, caching the machine code where there is a folder to keep it in."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except (RuntimeError, OSError):
        return cast(F, numba.njit(**_OPTIONS)(function))


def inline(function: F) -> F:
    """Compile a helper into each kernel that calls it."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


def reordered(function: F) -> F:
    """`inline`, with sums free to be reordered and fused so that they use vector instructions.

    Unlike full `fastmath`, this keeps NaN and infinity.
    """
    compile_ = numba.njit(forceinline=True, fastmath={"reassoc", "contract"}, **_OPTIONS)
    return cast(F, compile_(function))
