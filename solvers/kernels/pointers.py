"""Plain pointers into arrays.

Indexing a pointer has no test for a negative index, and passing one has no reference count.
Loops over pointers therefore run faster than loops over arrays, and compile in half the time.
"""

from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from chains.jit import kernel

Pointer = Any

# Such kernels allocate nothing, so numba's reference counting would only slow their compilation.
pointer_kernel = kernel(_nrt=False, no_cfunc_wrapper=True)
# One that only other kernels call needs no wrapper for Python either.
inner_kernel = numba.njit(
    _nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, error_model="numpy"
)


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


@intrinsic
def copy_block(
    typing_context: Any, source: Any, stride: Any, target: Any, rows: Any, columns: Any
) -> Any:
    """Pack `rows` rows of `columns` items, which lie `stride` apart from `source` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        origin, step, packed, height, width = arguments
        item = context.get_abi_sizeof(context.get_data_type(source.dtype))
        with cgutils.for_range(builder, height) as loop:
            row = builder.gep(origin, [builder.mul(loop.index, step)])
            place = builder.gep(packed, [builder.mul(loop.index, width)])
            cgutils.raw_memcpy(builder, place, row, width, item)

    return types.void(source, types.int64, target, types.int64, types.int64), generate
