"""Plain pointers into arrays.

Indexing a pointer has no test for a negative index, and passing one has no reference count.
Loops over pointers therefore run faster than loops over arrays, and compile in half the time.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

Pointer = Any


@intrinsic
def at(typing_context: Any, base: Any, offset: Any) -> Any:
    """``at(base, offset)`` points `offset` items into a contiguous array, or past a pointer.

    The array must be an argument of the kernel, so that the caller keeps it alive.
    """
    is_array = isinstance(base, types.Array)
    if is_array and not base.is_contig:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, count = arguments
        if is_array:
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [count], inbounds=True)

    return types.CPointer(base.dtype)(base, types.int64), generate
