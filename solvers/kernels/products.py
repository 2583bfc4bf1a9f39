"""Matrix products within a front: by BLAS if large, and in vector registers if small."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import overload

from chains.jit import instruction
from solvers.kernels.blas import dgemm, plain_product
from solvers.kernels.extended import DTYPE, plus, times
from solvers.kernels.pointers import Pointer, at, never_inline, smaller, spread

# Every side of every block is a multiple of this.
LANES = 4
# Multiplications from which BLAS makes up for copying its operands.
_BLAS_FROM = 400_000
_EXTENDED_COLUMNS = 128


def _in_doubles(
    c: Pointer, a: Pointer, b: Pointer, stride: int, rows: int, columns: int, depth: int
) -> None:
    never_inline()
    if rows * columns * depth >= _BLAS_FROM and depth >= 32:
        dgemm(c, a, b, stride, rows, columns, depth)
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


def _in_extended(
    c: Pointer, a: Pointer, b: Pointer, stride: int, rows: int, columns: int, depth: int
) -> None:
    never_inline()
    for first in range(0, columns, _EXTENDED_COLUMNS):  # so that this part of B stays in the cache
        width = smaller(_EXTENDED_COLUMNS, columns - first)
        for i in range(rows):
            row = at(c, i * stride + first)
            for k in range(depth):
                factor, other = a[i * stride + k], at(b, k * stride + first)
                if factor.real > 0:
                    for j in range(width):
                        row[j] = plus(row[j], times(factor, other[j]))


def multiply_add(
    c: Pointer, a: Pointer, b: Pointer, stride: int, rows: int, columns: int, depth: int
) -> None:
    """``C += A @ B`` for blocks of one row-major matrix, of doubles or extended numbers."""
    version = _in_extended if c.dtype == DTYPE else _in_doubles
    version(c, a, b, stride, rows, columns, depth)


@overload(multiply_add, jit_options={"error_model": "numpy"}, strict=False)
def _multiply_add(c: Any, *_: Any) -> Any:
    return _in_extended if c.dtype == types.complex128 else _in_doubles


def _tile(vectors: int) -> Any:
    """Make ``C += A @ B`` for a C of 4 rows and 4 * `vectors` columns, held in registers."""
    vector, whole = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        c, a, b, stride, depth = arguments

        def entry(block: Any, row: Any, column: Any) -> Any:
            return builder.gep(block, [builder.add(builder.mul(row, stride), column)])

        def lanes(block: Any, row: Any, v: int) -> Any:
            return builder.bitcast(entry(block, row, whole(LANES * v)), vector.as_pointer())

        # One loop over the depth, which is at least 1, with the sums carried round it.
        before, loop, after = (
            builder.block,
            builder.append_basic_block(),
            builder.append_basic_block(),
        )
        builder.branch(loop)
        builder.position_at_end(loop)
        k = builder.phi(whole)
        sums = {(i, v): builder.phi(vector) for i in range(LANES) for v in range(vectors)}
        right = [builder.load(lanes(b, k, v), align=8) for v in range(vectors)]
        for i in range(LANES):
            left = spread(builder, builder.load(entry(a, whole(i), k)), vector)
            for v in range(vectors):
                carried, term = sums[i, v], builder.fmul(left, right[v], flags=["contract"])
                sums[i, v] = builder.fadd(carried, term, flags=["contract"])
                carried.add_incoming(vector(None), before)
                carried.add_incoming(sums[i, v], loop)
        following = builder.add(k, whole(1))
        k.add_incoming(whole(0), before)
        k.add_incoming(following, loop)
        builder.cbranch(builder.icmp_signed("<", following, depth), loop, after)
        builder.position_at_end(after)
        for (i, v), total in sums.items():
            place = lanes(c, whole(i), v)
            builder.store(builder.fadd(builder.load(place, align=8), total), place, align=8)

    @instruction(
        lambda c, a, b, stride, k: plain_product(c, a, b, stride, LANES, LANES * vectors, k)
    )
    def tile(typing_context: Any, c: Any, a: Any, b: Any, stride: Any, depth: Any) -> Any:
        return types.void(c, a, b, types.int64, types.int64), generate

    return tile


_single_tile, _double_tile, _triple_tile = _tile(1), _tile(2), _tile(3)
