"""A shorter way through Numba's compiler, to the same machine code in less time.

Left to itself, Numba would turn each helper into machine code, and then optimise it again inside
every caller. Here a helper is only translated into LLVM's intermediate representation (IR), and
each kernel is optimised once, with its helpers in place.

That takes private parts of Numba, so it is used only with the releases that the tests have passed
on. With any other, or if it fails, Numba's usual compiler does the work.
"""

import logging
import operator
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba import types
from numba.core import compiler

_log = logging.getLogger(__name__)

_TESTED_RELEASES = ("0.68.",)


def compile_quickly(
    function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """Return Numba's `CompileResult` for these argument types, or None to leave it to Numba."""
    if not numba.__version__.startswith(_TESTED_RELEASES):
        return None
    try:
        from numba.core.registry import cpu_target

        flags, target = compiler.Flags(), cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, options | {"nopython": True})
        if flags.no_cpython_wrapper:
            flags.no_compile = True
            library = _helper_library()(target.codegen(), function.__qualname__)
            library.compact = not flags.forceinline
        else:
            library = _kernel_library()(target.codegen(), function.__qualname__)
            library.enable_object_caching()
        pipeline = _pipeline()(_typing_context(), target, library, arguments, None, flags, {})
        return pipeline.compile_extra(function)
    except numba.TypingError:
        raise
    except Exception:
        _log.debug("using Numba's usual compiler for %s", function.__qualname__, exc_info=True)
        return None


@cache
def _typing_context() -> Any:
    """Return Numba's typing context, made to work out each kind of array indexing only once."""
    from numba.core.registry import cpu_target

    usual = cpu_target.typing_context
    reading = cache(lambda *args: usual.resolve_function_type(operator.getitem, args, {}))
    writing = cache(usual.resolve_setitem)

    class Remembering:
        def __getattr__(self, name: str) -> Any:
            return getattr(usual, name)

        def resolve_function_type(self, func: Any, args: Any, kws: Any) -> Any:
            if func is operator.getitem and isinstance(args[0], types.Array):
                return reading(*args)
            return usual.resolve_function_type(func, args, kws)

        def resolve_setitem(self, target: Any, index: Any, value: Any) -> Any:
            resolve = writing if isinstance(target, types.Array) else usual.resolve_setitem
            return resolve(target, index, value)

    return Remembering()


@cache
def _helper_library() -> Any:
    """Return the class that holds a helper's IR until a kernel links it in."""
    from numba.core.codegen import JITCodeLibrary

    class HelperLibrary(JITCodeLibrary):
        compact = False

        def add_ir_module(self, ir_module: Any) -> None:
            for function in ir_module.functions:
                if self.compact and not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optsize")
            super().add_ir_module(ir_module)

        def _optimize_final_module(self) -> None:
            """Leave the optimising to the kernel."""

        def _finalize_final_module(self) -> None:
            """Generate no machine code."""
            self._finalized = True

    return HelperLibrary


@cache
def _kernel_library() -> Any:
    """Return the class that turns a kernel's IR, and that of its helpers, into machine code."""
    from llvmlite import binding  # type: ignore[import-untyped]
    from numba.core.codegen import JITCodeLibrary

    class KernelLibrary(JITCodeLibrary):
        def add_ir_module(self, ir_module: Any) -> None:
            """Spare the long wrapper that unpacks Python's arguments from being optimised."""
            for function in ir_module.functions:
                if function.name.startswith("_ZN7cpython"):
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
            super().add_ir_module(ir_module)

        def _optimize_final_module(self) -> None:
            """Optimise in one sweep, without unrolling, which makes the kernels only longer."""
            config: Any = numba.config
            tuning = binding.create_pipeline_tuning_options(speed_level=config.OPT)
            tuning.loop_vectorization = config.LOOP_VECTORIZE
            tuning.slp_vectorization = config.SLP_VECTORIZE
            tuning.loop_unrolling = False
            passes = binding.create_pass_builder(self._codegen._tm, tuning)
            passes.getModulePassManager().run(self._final_module, passes)

    return KernelLibrary


@cache
def _pipeline() -> Any:
    """Return Numba's compiler class with `_lowering` in place of its own translation into IR."""
    from numba.core.compiler_machinery import register_pass
    from numba.core.typed_passes import NativeLowering

    @register_pass(mutates_CFG=True, analysis_only=False)
    class ShortLowering(NativeLowering):
        _name = f"{__name__}.lowering"
        lowering_class = _lowering()

    class Pipeline(compiler.Compiler):
        def define_pipelines(self) -> list[Any]:
            (manager,) = super().define_pipelines()
            manager.passes = [
                (ShortLowering if step is NativeLowering else step, description)
                for step, description in manager.passes
            ]
            manager.finalize()
            return [manager]

    return Pipeline


def _lowering() -> Any:
    """Return a class that translates Numba's typed code into shorter IR of the same meaning.

    Numba copies a whole tuple of arrays for each use of a field, and an array's whole descriptor
    for each use of an element. Writing those copies and removing them again is slow.
    """
    from numba.core.ir import Assign
    from numba.core.lowering import Lower

    class ShortLower(Lower):
        def init(self) -> None:
            super().init()
            self.fixed: dict[str, Any] = {}  # the arguments that are never assigned to
            self.assignments = Counter(
                statement.target.name
                for block in self.blocks.values()
                for statement in block.find_insts(Assign)
            )

        def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
            if argidx is not None and self.assignments[name] == 1:
                self.fixed[name] = value
            else:
                super().storevar(value, name, argidx)

        def loadvar(self, name: str) -> Any:
            return self.fixed[name] if name in self.fixed else super().loadvar(name)

        def delvar(self, name: str) -> None:
            """Do nothing, since without reference counts there is nothing to release."""

        def lower_getitem(
            self, resty: Any, expr: Any, value: Any, index: Any, signature: Any
        ) -> Any:
            address = _element_address(self, value.name, index.name)
            if address is None:
                return super().lower_getitem(resty, expr, value, index, signature)
            element = self.builder.load(address)
            return self.context.cast(self.builder, element, signature.return_type, resty)

        def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
            address = _element_address(self, target.name, index.name)
            if address is None:
                return super().lower_setitem(target, index, value, signature)
            given, wanted = self.typeof(value.name), self.typeof(target.name).dtype
            element = self.context.cast(self.builder, self.loadvar(value.name), given, wanted)
            return self.builder.store(element, address)

    return ShortLower


def _element_address(lower: Any, array: str, index: str) -> Any:
    """Emit the address of one number in a C-contiguous array; return None for other indexing."""
    context, builder = lower.context, lower.builder
    array_type, index_type = lower.typeof(array), lower.typeof(index)
    several = isinstance(index_type, types.BaseTuple)
    axis_types = list(index_type) if several else [index_type]
    if context.enable_boundscheck or not (
        isinstance(array_type, types.Array)
        and isinstance(array_type.dtype, types.Integer | types.Float)
        and array_type.layout == "C"
        and array_type.aligned
        and array_type.ndim == len(axis_types)
        and all(isinstance(axis_type, types.Integer) for axis_type in axis_types)
    ):
        return None
    field = context.data_model_manager[array_type].get_field_position
    descriptor, indices = lower.loadvar(array), lower.loadvar(index)
    offset = context.get_constant(types.intp, 0)
    for axis, axis_type in enumerate(axis_types):
        size = builder.extract_value(descriptor, [field("shape"), axis])
        place = builder.extract_value(indices, axis) if several else indices
        place = context.cast(builder, place, axis_type, types.intp)
        if axis_type.signed:  # a negative index counts from the end
            negative = builder.icmp_signed("<", place, place.type(0))
            place = builder.select(negative, builder.add(place, size), place)
        offset = builder.add(builder.mul(offset, size), place) if axis else place
    return builder.gep(builder.extract_value(descriptor, field("data")), [offset])
