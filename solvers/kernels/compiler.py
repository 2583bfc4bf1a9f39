"""A shorter way through numba, for kernels that are plain loops over pointers and numbers."""

import functools
import gc
import inspect
import weakref
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core.compiler import Compiler, Flags
from numba.extending import intrinsic

# These rewrite closures, array expressions, literals and variables that change their type.
_NEEDLESS = {
    "InlineClosureLikes",
    "RewriteSemanticConstants",
    "DeadBranchPrune",
    "GenericRewrites",
    "ReconstructSSA",
    "PreLowerStripPhis",
    "InlineOverloads",
    "NopythonRewrites",
}


class LeanCompiler(Compiler):
    """Numba's pipeline without the passes that would find nothing to do."""

    def define_pipelines(self) -> list[Any]:
        """Return the usual pipelines, shortened."""
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [p for p in pipeline.passes if p[0].__name__ not in _NEEDLESS]
            pipeline.finalize()
        return pipelines

    def compile_extra(self, func: Any) -> Any:
        """Compile with the garbage collector paused. Numba's lock lets only one thread in."""
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if was_collecting:
                gc.enable()


_RESULTS = {None: types.void, int: types.int64, float: types.float64}
# For each kernel that is being compiled, the inner kernels that it already holds.
_HELD: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


def inner_kernel(function: Callable[..., Any], for_wide: Callable[..., Any] | None = None) -> Any:
    """Make a function that is compiled as a part of each kernel that calls it.

    A jitted function would be optimised and assembled on its own, and again for every caller.
    `for_wide` takes the place of `function` where the first argument points to wide numbers.
    """
    result = _RESULTS[inspect.signature(function).return_annotation]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        library = context.active_code_library
        held, key = _HELD.setdefault(library, {}), (function, signature)
        if key not in held:
            flags = Flags()
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            flags.error_model = "numpy"
            is_wide = for_wide and signature.args[0].dtype == types.complex128
            compiler = LeanCompiler(
                context.typing_context, context, library, signature.args, result, flags, {}
            )
            held[key] = compiler.compile_extra(for_wide if is_wide else function).fndesc
        return context.call_internal(builder, held[key], signature, arguments)

    def typed(typing_context: Any, *kinds: Any) -> Any:
        return result(*map(types.unliteral, kinds)), generate

    parameters = inspect.signature(function).parameters.values()
    first = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    functools.update_wrapper(typed, function)
    typed.__signature__ = inspect.Signature([first, *parameters])  # type: ignore[attr-defined]
    return intrinsic(typed)
