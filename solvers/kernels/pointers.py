"""Kernels that see each array as a plain pointer.

Indexing a pointer has no test for a negative index, and passing one has no reference count, shape
or strides. Numba renews a cached kernel only when its own file changes: after editing a helper in
another file, touch the files that use it.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, intrinsic, models, register_model, typeof_impl, unbox

from chains.jit import kernel
from solvers.kernels.compiler import LeanCompiler

Pointer = Any

# These kernels allocate nothing, so they need neither the runtime nor a wrapper for C.
_LEAN: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True, "pipeline_class": LeanCompiler}


def pointer_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a kernel that is given a pointer for each array, also within a named tuple."""
    compiled = kernel(function, **_LEAN)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*map(_by_address, arguments))

    return call


class _PointerType(types.CPointer):
    """Our own subclass, so that what is registered here affects no other user of numba."""


class _Address(int):
    """Where an array's items begin. The call that it is made for keeps the array alive."""

    kind: _PointerType


register_model(_PointerType)(models.PointerModel)
typeof_impl.register(_Address)(lambda address, _: address.kind)


@unbox(_PointerType)
def _unbox(kind: Any, address: Any, c: Any) -> Any:
    pointer = c.pyapi.long_as_voidptr(address)
    return NativeValue(c.builder.bitcast(pointer, c.context.get_value_type(kind)))


@functools.cache
def _pointer_to(dtype: np.dtype) -> _PointerType:
    return _PointerType(numba.from_dtype(dtype))


def _by_address(argument: Any) -> Any:
    if isinstance(argument, tuple):
        return type(argument)(*map(_by_address, argument))
    if not isinstance(argument, np.ndarray):
        return argument
    if not argument.flags.c_contiguous:
        raise TypeError("a pointer kernel needs contiguous arrays")
    address = _Address(argument.ctypes.data)
    address.kind = _pointer_to(argument.dtype)
    return address


@intrinsic
def at(typing_context: Any, base: Any, offset: Any) -> Any:
    """``at(base, offset)`` points `offset` items past `base`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]], inbounds=True)

    return base(base, types.int64), generate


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


def _choice(comparison: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.icmp_signed(comparison, *arguments), *arguments)

    def choose(typing_context: Any, x: Any, y: Any) -> Any:
        return types.int64(types.int64, types.int64), generate

    return intrinsic(choose)


# For integers. Numba would compile `min` and `max` anew for each pair of types.
smaller, larger = _choice("<"), _choice(">")


def _hint(attribute: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.function.attributes.add(attribute)

    def hint(typing_context: Any) -> Any:
        return types.void(), generate

    return intrinsic(hint)


# Called in a kernel, these spare the compiler work that would not make it any faster.
keep_small = _hint("optsize")
never_inline = _hint("noinline")
