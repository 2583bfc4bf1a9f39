"""The loops of a passage time's Laplace transform, each for many arguments at once."""

import numpy as np

from chains.jit import kernel

_MOST_GROWTH = 50.0  # of a rounding error, in a recursion that is run against its grain


@kernel(fastmath={"contract"})
def solve_by_blocks(
    bounds: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    entry: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
    block: np.ndarray,
    held: np.ndarray,
) -> None:
    """Solve block lower triangular systems with dominant diagonals, in place in the columns of `x`.

    They share one CSR pattern, whose k-th entry has the values ``values[entry[k]]``. The diagonal
    blocks lie between successive `bounds`. `block` and `held` are room for the values and the
    pattern of the largest.
    """
    count = x.shape[1]
    for b in range(len(bounds) - 1):
        first, size = bounds[b], bounds[b + 1] - bounds[b]
        for i in range(size):
            for j in range(size):
                held[i, j] = False
            for k in range(indptr[first + i], indptr[first + i + 1]):
                column, kind = indices[k], entry[k]
                if column < first:
                    for c in range(count):
                        x[first + i, c] -= values[kind, c] * x[column, c]
                else:
                    held[i, column - first] = True
                    for c in range(count):
                        block[i, column - first, c] = values[kind, c]
        for p in range(size):
            for c in range(count):
                block[p, p, c] = 1 / block[p, p, c]
                x[first + p, c] *= block[p, p, c]
            for j in range(p + 1, size):
                if held[p, j]:
                    for c in range(count):
                        block[p, j, c] *= block[p, p, c]
            for i in range(p + 1, size):
                if held[i, p]:
                    for c in range(count):
                        x[first + i, c] -= block[i, p, c] * x[first + p, c]
                    for j in range(p + 1, size):
                        if held[p, j]:
                            for c in range(count):
                                before = block[i, j, c] if held[i, j] else 0
                                block[i, j, c] = before - block[i, p, c] * block[p, j, c]
                            held[i, j] = True
        for i in range(size - 2, -1, -1):
            for j in range(i + 1, size):
                if held[i, j]:
                    for c in range(count):
                        x[first + i, c] -= block[i, j, c] * x[first + j, c]


@kernel
def residual_transforms(
    events: np.ndarray, rate: float, s: np.ndarray, whole: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out[m, i]`` with the mean integral of exp(-s[i] (X - t)) over the ages t below X at
    which a Poisson process of this `rate` stands at m.

    `whole` is the transform of X, and `events` is the law of the Poisson count at X, to its end or
    to eight times as many terms as `out` has rows. Integration by parts links each row to the next.
    That recursion runs in the direction in which it is stable.
    """
    rows = len(out)
    least = rate * _MOST_GROWTH ** (-1 / rows)
    for i in range(len(s)):
        gap = s[i] - rate
        if abs(gap) >= least:
            value, scale = whole[i] / rate, 1 / gap
            for m in range(rows):
                value = (events[m] - rate * value) * scale
                out[m, i] = value
        else:
            value, ratio = 0j, gap / rate
            for m in range(len(events) - 1, 0, -1):
                value = events[m] / rate - ratio * value
                if m <= rows:
                    out[m - 1, i] = value
