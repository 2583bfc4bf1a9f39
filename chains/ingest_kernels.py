"""Copy, check and measure a matrix in one pass.

Each kernel fills the arrays that it is given. It returns the number of moves, the lower and
upper bandwidth, and whether every row sums to 0 within the relative `slack`; or a count of -1 if
the plain route must look at the matrix. Indices are unsigned, which spares numba a test for
negative ones.
"""

import numpy as np

from chains.jit import kernel

_REFUSED = (-1, 0, 0, False)


@kernel
def split_csr(
    values: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    diagonal: np.ndarray,
    exit_rates: np.ndarray,
    slack: float,
) -> tuple[int, int, int, bool]:
    size = len(diagonal)
    if len(starts) != size + 1 or starts[0] != 0:
        return _REFUSED
    k = count = lower = upper = indptr[0] = 0
    balanced = True
    for i in range(size):
        end = starts[i + 1]
        if end < k or end > len(values) or end > len(columns) or end > len(data):
            return _REFUSED
        previous, own, total, first = -1, 0.0, 0.0, count
        while k < end:
            j, value = columns[np.uintp(k)], values[np.uintp(k)]
            if j <= previous:
                return _REFUSED
            previous, k = j, k + 1
            if j == i:
                own = value
            elif value > 0:
                data[np.uintp(count)], indices[np.uintp(count)] = value, j
                count += 1
                total += value
            elif value != 0:
                return _REFUSED
        if not (previous < size and total < np.inf and abs(own) < np.inf):
            return _REFUSED
        if count > first:
            lower = max(lower, i - indices[np.uintp(first)])
            upper = max(upper, indices[np.uintp(count - 1)] - i)
        balanced &= abs(total + own) <= slack * total
        indptr[i + 1], diagonal[i], exit_rates[i] = count, own, total
    return count, lower, upper, balanced


@kernel
def split_dense(
    matrix: np.ndarray,
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    diagonal: np.ndarray,
    exit_rates: np.ndarray,
    slack: float,
) -> tuple[int, int, int, bool]:
    count = lower = upper = indptr[0] = 0
    balanced = True
    for i in range(len(matrix)):
        own, total, first = matrix[i, i], 0.0, count
        for j in range(len(matrix)):
            value = matrix[i, j]
            if value != 0 and j != i:
                data[np.uintp(count)], indices[np.uintp(count)] = value, j
                count += 1
                total += value if value > 0 else np.inf
        if not (total < np.inf and abs(own) < np.inf):
            return _REFUSED
        if count > first:
            lower, upper = max(lower, i - indices[first]), max(upper, indices[count - 1] - i)
        balanced &= abs(total + own) <= slack * total
        indptr[i + 1], diagonal[i], exit_rates[i] = count, own, total
    return count, lower, upper, balanced


@kernel
def split_small(
    rates: np.ndarray, diagonal: np.ndarray, exit_rates: np.ndarray, slack: float
) -> float:
    """Move the diagonal out of `rates`, and return by how much the worst row misses its balance.

    That is infinite if a move is negative, or an entry is not finite.
    """
    worst = -np.inf
    for i in range(len(rates)):
        diagonal[i], rates[i, i], total, least = rates[i, i], 0.0, 0.0, 0.0
        for j in range(len(rates)):
            total, least = total + rates[i, j], min(least, rates[i, j])
        exit_rates[i], excess = total, abs(total + diagonal[i]) - slack * total
        if least < 0 or not abs(excess) < np.inf:
            return np.inf
        worst = max(worst, excess)
    return worst
