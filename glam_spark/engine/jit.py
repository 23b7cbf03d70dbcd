"""Numba compilation that is safe on executors, and quick the first time.

A `kernel` is called from Python. Its helpers, marked `inline` or `reordered`, can be called only
from compiled code.
"""

import gc
import inspect
import logging
from collections.abc import Callable
from functools import partial
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryFile
from threading import Event
from types import ModuleType
from typing import Any, TypeVar, cast, overload

import numba
from numba.core import compiler
from numba.core.caching import ZipCacheLocator
from numba.extending import intrinsic, is_jitted

from glam_spark.engine.cache import cache_folder
from glam_spark.engine.quick_compiler import compile_quickly
from glam_spark.progress import NOTICE

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    # A kernel is handed its scratch arrays and allocates nothing, so it runs without Numba's
    # reference counting, which would otherwise cost more than the arithmetic on a small market.
    "_nrt": False,
    "no_cfunc_wrapper": True,  # no kernel is called from C
    "no_rewrites": True,  # rewrites serve array expressions, which kernels do not use
}

_log = logging.getLogger(__name__)
_announced = Event()
# For each kernel that cannot be cached, the environment variable that would give it a folder.
_uncached: dict[Callable[..., Any], str] = {}


class ShippedCode(ZipCacheLocator):
    """Numba's cache locator for kernels in a zip file, which keys the cache on their source.

    The zip's path will not do, since Spark gives it a new one in each application.
    """

    def get_cache_path(self) -> str:
        return str(
            cache_folder()
            / "kernels"
            / sha256(repr(self.get_source_stamp()).encode()).hexdigest()[:16]
        )


def kernel(function: F) -> F:
    """Compile `function`, caching the machine code where there is a folder to keep it in."""
    config: Any = numba.config
    usual, shipped = config.CACHE_LOCATOR_CLASSES, ".zip" in function.__code__.co_filename
    if shipped:
        config.CACHE_LOCATOR_CLASSES = f"{__name__}.{ShippedCode.__name__}"
    compile_ = partial(numba.njit, pipeline_class=_KernelCompiler, **_OPTIONS)
    try:
        compiled = compile_(cache=True)(function)
        Path(compiled.stats.cache_path).mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=compiled.stats.cache_path).close()
    except (RuntimeError, OSError, ValueError):
        compiled = compile_()(function)
        _uncached[function] = "GLAM_SPARK_CACHE" if shipped else "NUMBA_CACHE_DIR"
    finally:
        config.CACHE_LOCATOR_CLASSES = usual
    return cast(F, compiled)


@overload
def inline(function: F) -> F: ...
@overload
def inline(*, compact: bool) -> Callable[[F], F]: ...
def inline(function: Any = None, *, compact: bool = False) -> Any:
    """Compile a helper into each kernel that calls it.

    A `compact` helper stays a separate function there and is optimised for size. That compiles
    sooner, and suits a long helper that the kernel's usual path does not reach.
    """
    decorate = partial(_helper, forceinline=not compact)
    return decorate(function) if function else decorate


def reordered(function: F) -> F:
    """Compile a helper as `inline` does, but let its sums be reordered and fused to vectorise.

    Unlike full `fastmath`, this keeps NaN and infinity.
    """
    return _helper(function, forceinline=True, fastmath={"reassoc", "contract"})


def _helper(function: F, **options: Any) -> F:
    """Make `function` callable from compiled code alone.

    It is an intrinsic, because Numba would compile a jitted function again for each integer
    constant that it is called with.
    """
    usual = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)

    def define(_typing: Any, *arguments: Any) -> tuple[Any, Callable[..., Any]]:
        result = compile_quickly(function, arguments, usual.targetoptions)
        if result is None:
            usual.compile(arguments)
            result = usual.overloads[arguments]

        def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            return context.call_internal(builder, result.fndesc, signature, values)

        return result.signature, call

    # Numba reads the helper's name and parameters from `define`.
    typing = inspect.signature(define).parameters["_typing"]
    parameters = [typing, *inspect.signature(function).parameters.values()]
    cast(Any, define).__signature__ = inspect.Signature(parameters)
    define.__name__, define.__doc__ = function.__name__, function.__doc__
    return cast(F, intrinsic(define))


class _KernelCompiler(compiler.Compiler):
    """The compiler of kernels. Numba calls it, under a lock, only when the cache has no code."""

    def compile_extra(self, func: Callable[..., Any]) -> Any:
        _announce(func)
        collecting = gc.isenabled()
        gc.disable()  # compiling makes so many objects that it sets off full collections
        try:
            return compile_quickly(func, self.state.args, _OPTIONS) or super().compile_extra(func)
        finally:
            if collecting:
                gc.enable()


def announce_unless_cached(module: ModuleType) -> None:
    """Log that a module's kernels must compile, unless they are cached.

    The driver calls this when other processes on this machine are about to compile them.
    """
    compiled = next(value for value in vars(module).values() if is_jitted(value))
    folder, stem = compiled.stats.cache_path, module.__name__.rpartition(".")[2]
    if folder is None or not any(Path(folder).glob(f"{stem}.*.nbi")):
        _announce(compiled.py_func)


def _announce(function: Callable[..., Any]) -> None:
    """Log that kernels are being compiled, once in a process."""
    if _announced.is_set():
        return
    _announced.set()
    if function in _uncached:
        _log.info(
            "compiling kernels for this machine; to keep them for later runs, "
            "set %s to a writable folder",
            _uncached[function],
            extra=NOTICE,
        )
    else:
        _log.info("compiling kernels for this machine; this happens once", extra=NOTICE)
