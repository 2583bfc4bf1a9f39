"""SciPy's BLAS, called from within a kernel."""

import ctypes
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import get_cython_function_address

from chains.jit import instruction

_BLAS = "scipy.linalg.cython_blas"


def integer_bits(ddot: Any) -> int:
    """Tell by two harmless calls of its dot product whether a BLAS reads 32 or 64 bits.

    A length below 1 gives 0. Only in 64 bits is the first length 1 and the second negative,
    whatever the order of the bytes.
    """
    one, step = ctypes.pointer(ctypes.c_double(1)), ctypes.pointer(ctypes.c_int64(0))
    lengths = [ctypes.pointer(ctypes.c_int64(length)) for length in (1, 1 - 2**32)]
    return 64 if [ddot(length, one, step, one, step) for length in lengths] == [1, 0] else 32


_DOT_PRODUCT = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 5)
_BITS = integer_bits(_DOT_PRODUCT(get_cython_function_address(_BLAS, "ddot")))

# A named symbol, unlike an address, lets the kernels that call it be cached.
_DGEMM = "queuechains_dgemm"
binding.add_symbol(_DGEMM, get_cython_function_address(_BLAS, "dgemm"))


def plain_product(
    c: np.ndarray, a: np.ndarray, b: np.ndarray, stride: int, rows: int, columns: int, depth: int
) -> None:
    """``C += A @ B`` for blocks of one row-major matrix, each given by where it begins."""

    def block(height: int, width: int) -> np.ndarray:
        return np.arange(height)[:, None] * stride + np.arange(width)

    c[block(rows, columns)] += a[block(rows, depth)] @ b[block(depth, columns)]


@instruction(plain_product)
def dgemm(
    typing_context: Any, c: Any, a: Any, b: Any, stride: Any, rows: Any, columns: Any, depth: Any
) -> Any:
    """`plain_product` by BLAS."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def reference(value: Any) -> Any:
            with builder.goto_entry_block():
                place = builder.alloca(value.type)
            builder.store(value, place)
            return place

        c, a, b = arguments[:3]
        stride, rows, columns, depth = map(reference, arguments[3:])
        as_is, one = reference(ir.IntType(8)(ord("N"))), reference(ir.DoubleType()(1))
        # BLAS is column-major, so it sees the transposes: C' += B' A'.
        passed = [as_is, as_is, columns, rows, depth, one, b, stride, a, stride, one, c, stride]
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in passed])
        routine = builder.module.globals.get(_DGEMM) or ir.Function(builder.module, kind, _DGEMM)
        builder.call(routine, passed)

    return types.void(c, a, b, *[types.int64 if _BITS == 64 else types.int32] * 4), generate
