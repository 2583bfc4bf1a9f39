"""Kernels that see each array as a plain pointer.

Indexing a pointer has no test for a negative index, and passing one has no reference count, shape
or strides. Where nothing is compiled, the rest of a flat array stands for a pointer.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import (
    NativeValue,
    intrinsic,
    models,
    overload,
    register_model,
    typeof_impl,
    unbox,
)

from chains.jit import instruction, kernel

Pointer = Any


def pointer_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a kernel that is given a pointer for each flat array, also within a named tuple."""
    return kernel(function, convert=_by_address)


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
def _pointer_type(dtype: np.dtype) -> _PointerType:
    return _PointerType(numba.from_dtype(dtype))


def _by_address(argument: Any) -> Any:
    if isinstance(argument, tuple):
        return type(argument)(*map(_by_address, argument))
    if not isinstance(argument, np.ndarray):
        return argument
    if not argument.flags.c_contiguous:
        raise TypeError("a pointer kernel needs contiguous arrays")
    address = _Address(argument.ctypes.data)
    address.kind = _pointer_type(argument.dtype)
    return address


@instruction(lambda base, offset: base[offset:])
def at(typing_context: Any, base: Any, offset: Any) -> Any:
    """``at(base, offset)`` points `offset` >= 0 items past `base`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]], inbounds=True)

    return base(base, types.int64), generate


def pointer_to(array: np.ndarray) -> Pointer:
    """Point to the doubles of a contiguous array that the caller of the kernel keeps alive."""
    return array.reshape(-1)


@overload(pointer_to, strict=False)
def _pointer_to(array: Any) -> Any:
    if array.layout == "C" and array.dtype == types.float64:
        return lambda array: _doubles_at(array.ctypes.data)
    return None


@intrinsic
def _doubles_at(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(address), generate


def spread(builder: ir.IRBuilder, value: ir.Value, vector: ir.VectorType) -> ir.Value:
    """Emit the instructions that put `value` in each lane of a `vector`."""
    first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


def _copy(source: np.ndarray, target: np.ndarray, count: int) -> None:
    target[:count] = source[:count]


@instruction(_copy)
def copy(typing_context: Any, source: Any, target: Any, count: Any) -> Any:
    """``copy(source, target, count)`` copies items between places that do not overlap."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        origin, place = (builder.bitcast(p, ir.IntType(8).as_pointer()) for p in arguments[:2])
        length = builder.mul(arguments[2], ir.IntType(64)(source.dtype.bitwidth // 8))
        memcpy = builder.module.declare_intrinsic(
            "llvm.memcpy", [place.type, origin.type, length.type]
        )
        builder.call(memcpy, [place, origin, length, ir.IntType(1)(0)])

    return types.void(source, target, types.int64), generate


@instruction(lambda place: None)
def prefetch(typing_context: Any, place: Any) -> Any:
    """``prefetch(place)`` starts to bring in what will be read soon. It cannot fault."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        builder.call(hint, [builder.bitcast(arguments[0], byte), flag(0), flag(3), flag(1)])

    return types.void(place), generate


def _choice(plain: Callable[[int, int], int], comparison: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.icmp_signed(comparison, *arguments), *arguments)

    @instruction(plain)
    def choose(typing_context: Any, x: Any, y: Any) -> Any:
        return types.int64(types.int64, types.int64), generate

    return choose


# For integers. Numba would compile `min` and `max` anew for each pair of types.
smaller, larger = _choice(min, "<"), _choice(max, ">")


def _hint(attribute: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.function.attributes.add(attribute)

    @instruction(lambda: None)
    def hint(typing_context: Any) -> Any:
        return types.void(), generate

    return hint


# Called in a kernel, these spare the compiler work that would not make it any faster.
keep_small = _hint("optsize")
never_inline = _hint("noinline")
