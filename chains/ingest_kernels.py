"""Copy, check and measure a matrix in one pass.

Each kernel fills the arrays that it is given and returns the number of moves with the lower
and upper bandwidth, or a count of -1 if the plain route must look at the matrix.
"""

import numpy as np

from chains.jit import kernel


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
) -> tuple[int, int, int]:
    size = len(diagonal)
    stored = min(len(values), len(columns), len(data))
    count = lower = upper = 0
    if len(starts) != size + 1:
        return -1, 0, 0
    indptr[0] = 0
    for i in range(size):
        if not 0 <= starts[i] <= starts[i + 1] <= stored:
            return -1, 0, 0
        previous, own, total = -1, 0.0, 0.0
        for k in range(starts[i], starts[i + 1]):
            j, value = columns[k], values[k]
            if j <= previous or j >= size:
                return -1, 0, 0
            previous = j
            if j == i:
                own = value
            elif value > 0:
                data[count], indices[count] = value, j
                count += 1
                total += value
            elif value != 0:
                return -1, 0, 0
        if not (total < np.inf and abs(own) < np.inf):
            return -1, 0, 0
        if count > indptr[i]:
            lower, upper = max(lower, i - indices[indptr[i]]), max(upper, indices[count - 1] - i)
        indptr[i + 1], diagonal[i], exit_rates[i] = count, own, total
    return count, lower, upper


@kernel
def split_dense(
    matrix: np.ndarray,
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    diagonal: np.ndarray,
    exit_rates: np.ndarray,
) -> tuple[int, int, int]:
    count = lower = upper = 0
    indptr[0] = 0
    for i in range(len(matrix)):
        total = 0.0
        for j in range(len(matrix)):
            value = matrix[i, j]
            if value != 0 and j != i:
                data[count], indices[count] = value, j
                count += 1
                total += value if value > 0 else np.inf
                lower, upper = max(lower, i - j), max(upper, j - i)
        if not (total < np.inf and abs(matrix[i, i]) < np.inf):
            return -1, 0, 0
        indptr[i + 1], diagonal[i], exit_rates[i] = count, matrix[i, i], total
    return count, lower, upper
