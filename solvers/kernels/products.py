"""Matrix products within a front: by BLAS if large, and in vector registers if small."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from solvers.kernels.compiler import inner_kernel
from solvers.kernels.pointers import Pointer, at, never_inline, smaller
from solvers.kernels.wide import plus, times

# Every side of every block is a multiple of this.
LANES = 4
# Multiplications from which BLAS makes up for copying its operands.
_BLAS_FROM = 400_000
_WIDE_COLUMNS = 128

# A named symbol, unlike an address, lets the kernels that call it be cached.
_DGEMM = "queuechains_dgemm"
binding.add_symbol(_DGEMM, get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


def _in_doubles(
    c: Pointer, a: Pointer, b: Pointer, stride: int, rows: int, columns: int, depth: int
) -> None:
    never_inline()
    if rows * columns * depth >= _BLAS_FROM and depth >= 32:
        _dgemm(c, a, b, stride, rows, columns, depth)
        return
    for i in range(0, rows, LANES):
        left, j = at(a, i * stride), 0
        while j + 3 * LANES <= columns:
            _triple_tile(at(c, i * stride + j), left, at(b, j), stride, depth)
            j += 3 * LANES
        if j + 2 * LANES == columns:
            _double_tile(at(c, i * stride + j), left, at(b, j), stride, depth)
        elif j < columns:
            _single_tile(at(c, i * stride + j), left, at(b, j), stride, depth)


def _in_wide_numbers(
    c: Pointer, a: Pointer, b: Pointer, stride: int, rows: int, columns: int, depth: int
) -> None:
    never_inline()
    for first in range(0, columns, _WIDE_COLUMNS):  # so that this part of B stays in the cache
        width = smaller(_WIDE_COLUMNS, columns - first)
        for i in range(rows):
            row = at(c, i * stride + first)
            for k in range(depth):
                factor, other = a[i * stride + k], at(b, k * stride + first)
                if factor.real > 0:
                    for j in range(width):
                        row[j] = plus(row[j], times(factor, other[j]))


# ``C += A @ B`` for blocks of one row-major matrix, of doubles or wide numbers.
multiply_add = inner_kernel(_in_doubles, for_wide=_in_wide_numbers)


def _tile(vectors: int) -> Any:
    """Make ``C += A @ B`` for a C of 4 rows and 4 * `vectors` columns, held in registers."""
    vector, whole = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(64)
    first_lane = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        c, a, b, stride, depth = arguments

        def entry(block: Any, row: Any, column: Any) -> Any:
            return builder.gep(block, [builder.add(builder.mul(row, stride), column)])

        def lanes(block: Any, row: Any, v: int) -> Any:
            return builder.bitcast(entry(block, row, whole(LANES * v)), vector.as_pointer())

        cells = [(i, v) for i in range(LANES) for v in range(vectors)]
        sums = {cell: cgutils.alloca_once_value(builder, vector(None)) for cell in cells}
        with cgutils.for_range(builder, depth) as loop:
            right = [builder.load(lanes(b, loop.index, v), align=8) for v in range(vectors)]
            for i in range(LANES):
                factor = builder.load(entry(a, whole(i), loop.index))
                left = builder.insert_element(vector(None), factor, whole(0))
                left = builder.shuffle_vector(left, left, first_lane)
                for v in range(vectors):
                    term = builder.fmul(left, right[v], flags=["contract"])
                    total = builder.fadd(builder.load(sums[i, v]), term, flags=["contract"])
                    builder.store(total, sums[i, v])
        for i, v in cells:
            place = lanes(c, whole(i), v)
            total = builder.fadd(builder.load(place, align=8), builder.load(sums[i, v]))
            builder.store(total, place, align=8)

    def tile(typing_context: Any, c: Any, a: Any, b: Any, stride: Any, depth: Any) -> Any:
        return types.void(c, a, b, types.int64, types.int64), generate

    return intrinsic(tile)


_single_tile, _double_tile, _triple_tile = _tile(1), _tile(2), _tile(3)


@intrinsic
def _dgemm(
    typing_context: Any, c: Any, a: Any, b: Any, stride: Any, rows: Any, columns: Any, depth: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def reference(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        c, a, b = arguments[:3]
        stride, rows, columns, depth = map(reference, arguments[3:])
        as_is, one = reference(ir.IntType(8)(ord("N"))), reference(ir.DoubleType()(1))
        # BLAS is column-major, so it sees the transposes: C' += B' A'.
        passed = [as_is, as_is, columns, rows, depth, one, b, stride, a, stride, one, c, stride]
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in passed])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, _DGEMM), passed)

    return types.void(c, a, b, *[types.int32] * 4), generate
