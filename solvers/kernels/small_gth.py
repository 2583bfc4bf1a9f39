"""The loops of `solvers.elimination.dense` for small matrices, operation for operation.

The working space is flat. It has `size` rows and a spare one, each padded to a `stride` that is
a multiple of `PADDING`. These kernels take arrays, since a pointer is slow to make in Python.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from chains.jit import instruction, kernel
from chains.validation import EXACT_ENOUGH
from solvers.kernels.pointers import Pointer, at, pointer_to, spread
from solvers.kernels.shared import PADDING, TINY

_RANGE = 2.0**500


@kernel
def reduce(space: np.ndarray, size: int, stride: int) -> bool:
    """Eliminate all states but the first, in place; False if the result cannot be trusted."""
    return _reduce(pointer_to(space), size, stride)


@kernel
def weigh_each(
    stack: np.ndarray, slack: float, space: np.ndarray, stride: int, weights: np.ndarray
) -> None:
    """Fill each row of `weights` for one matrix of the stack.

    It is NaN if the matrix is no chain, by more than `slack`, or doubles will not do.
    """
    size, matrix = stack.shape[1], pointer_to(space)
    for m in range(len(stack)):
        weight = at(pointer_to(weights), m * size)
        is_sound = _load(at(pointer_to(stack), m * size * size), slack, matrix, size, stride)
        is_sound = is_sound and _reduce(matrix, size, stride)
        weight[0] = 1
        for k in range(1, size):
            inflow = 0.0
            for i in range(k):
                inflow += weight[i] * matrix[i * stride + k]
            weight[k] = inflow / matrix[k * stride + k]
            is_sound &= inflow >= TINY and 1 / _RANGE < weight[k] < _RANGE
        if not is_sound:
            for k in range(size):
                weight[k] = np.nan


@kernel
def _load(given: Pointer, slack: float, matrix: Pointer, size: int, stride: int) -> bool:
    """Copy a matrix as a `DTMC` or `CTMC` would keep it; False if they might refuse it."""
    totals = at(matrix, size * stride)
    negatives = 0
    is_finite = is_generator = is_rates = is_stochastic = is_exact = True
    for i in range(size):
        source, row, leaving = at(given, i * size), at(matrix, i * stride), 0.0
        for j in range(size):
            row[j] = source[j]
            negatives += source[j] < 0
        own, row[i] = source[i], 0
        for j in range(size):
            leaving += row[j]
        totals[i] = total = leaving + own
        negatives -= own < 0
        is_finite &= leaving < np.inf
        is_generator &= abs(total) <= slack * leaving
        is_rates &= own == 0
        is_stochastic &= abs(total - 1) <= slack and own >= 0
        is_exact &= abs(total - 1) <= EXACT_ENOUGH
    if is_stochastic and not (is_exact or is_rates):
        for i in range(size):
            for j in range(size):
                matrix[i * stride + j] /= totals[i]
    return is_finite and negatives == 0 and (is_generator or is_rates or is_stochastic)


@kernel
def _reduce(matrix: Pointer, size: int, stride: int) -> bool:
    onward = at(matrix, size * stride)
    for k in range(size - 1, 0, -1):
        row, pivot, least_out, least_in = at(matrix, k * stride), 0.0, np.inf, 1.0
        for j in range(k):
            pivot += row[j]
            least_out = row[j] if 0 < row[j] < least_out else least_out
        row[k], onward[k] = pivot, 0
        for j in range(k):
            onward[j] = row[j] / pivot
        for i in range(k):
            rate, j = matrix[i * stride + k], 0
            if rate > 0:
                least_in = rate if rate < least_in else least_in
                while j < k:  # and a little beyond, where `onward` is 0
                    _add_multiple(at(matrix, i * stride + j), rate, at(onward, j))
                    j += PADDING
        if not (pivot > 0 and least_out / pivot * least_in >= TINY):
            return False
    return True


def _add_multiple_plainly(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    target[:PADDING] += factor * source[:PADDING]


@instruction(_add_multiple_plainly)
def _add_multiple(typing_context: Any, target: Any, factor: Any, source: Any) -> Any:
    """One vector's worth. Rows this short end before a loop that the compiler vectorises begins."""
    vector = ir.VectorType(ir.DoubleType(), PADDING)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place, origin = (builder.bitcast(p, vector.as_pointer()) for p in arguments[::2])
        term = builder.fmul(spread(builder, arguments[1], vector), builder.load(origin, align=8))
        builder.store(builder.fadd(builder.load(place, align=8), term), place, align=8)

    return types.void(target, types.float64, source), generate
