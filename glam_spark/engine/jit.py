"""Numba compilation that is safe on executors."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import ZipCacheLocator

from glam_spark.engine.cache import cache_folder

F = TypeVar("F", bound=Callable[..., Any])

# A kernel is handed its scratch arrays and allocates nothing, so it runs without Numba's
# reference counting, which would otherwise cost more than the arithmetic on a small market.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


class ShippedCode(ZipCacheLocator):
    """Spark gives each application's zip a new path, so its kernels are kept by their source."""

    def get_cache_path(self) -> str:
        return str(
            cache_folder()
            / "kernels"
            / sha256(repr(self.get_source_stamp()).encode()).hexdigest()[:16]
        )


def kernel(function: F) -> F:
    """Compile `function`, caching the machine code where there is a folder to keep it in."""
    config: Any = numba.config
    usual = config.CACHE_LOCATOR_CLASSES
    if ".zip" in function.__code__.co_filename:
        config.CACHE_LOCATOR_CLASSES = f"{__name__}.{ShippedCode.__name__}"
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
        Path(compiled.stats.cache_path).mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=compiled.stats.cache_path).close()
    except (RuntimeError, OSError, ValueError):
        compiled = numba.njit(**_OPTIONS)(function)
    finally:
        config.CACHE_LOCATOR_CLASSES = usual
    return cast(F, compiled)


def inline(function: F) -> F:
    """Compile a helper into each kernel that calls it."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


def reordered(function: F) -> F:
    """`inline`, with sums free to be reordered and fused so that they use vector instructions.

    Unlike full `fastmath`, this keeps NaN and infinity.
    """
    compile_ = numba.njit(forceinline=True, fastmath={"reassoc", "contract"}, **_OPTIONS)
    return cast(F, compile_(function))
