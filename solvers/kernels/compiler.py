"""A shorter way through numba, for kernels that are plain loops over pointers and numbers."""

import gc
from typing import Any

from numba.core.compiler import Compiler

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
