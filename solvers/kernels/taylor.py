"""The Taylor series of a distribution under a generator that is a polynomial in time."""

import numpy as np

from chains.jit import kernel

_LEFT_OUT = 1e-18
# This share of a term is dropped. Even from a billion states, that is below its rounding error.
_NEGLIGIBLE = 1e-26


@kernel(fastmath={"reassoc", "contract"})
def sum_series(
    indptr: np.ndarray,
    targets: np.ndarray,
    entries: np.ndarray,
    norms: np.ndarray,
    vector: np.ndarray,
) -> int:
    """Replace `vector`, which is y(0), by the sum of all y(k); return the number of terms.

    Here ``(k + 1) y(k + 1)`` is the sum over j of ``y(k - j) A(j)``. Row i of A(j) holds
    ``entries[e, j]`` in column ``targets[e]``, for e from ``indptr[i]`` up to ``indptr[i + 1]``.
    ``norms[j]`` bounds the norm of A(j), so the same recurrence on numbers bounds the terms.
    """
    size, width, total = len(vector), len(norms), norms.sum()
    # Each term is stored twice, so that the latest ones always lie side by side.
    recent, sizes = np.zeros((size, 2 * width)), np.zeros(2 * width)
    flows, bound, count = vector.copy(), np.abs(vector).sum(), 0
    vector[:] = 0.0
    term, busy_until = np.zeros(size), np.full(size, -1)
    while True:
        newest = (-count) % width
        sizes[newest] = sizes[newest + width] = bound
        share, least = 1 / max(count, 1), _NEGLIGIBLE * bound
        for i in range(size):
            term[i] = share * flows[i] if abs(share * flows[i]) > least else 0.0
            vector[i] += term[i]
            flows[i] = 0.0
        count += 1
        ratio = total / count
        if ratio < 1 and width * sizes.max() * ratio <= _LEFT_OUT * (1 - ratio):
            return count
        bound = 0.0
        for j in range(width):
            bound += norms[j] * sizes[newest + j] / count
        first = np.uint64(newest)
        for i in range(size):
            if term[i]:
                busy_until[i] = count + width
            elif busy_until[i] < count:  # all its latest terms are 0
                continue
            recent[i, newest] = recent[i, newest + width] = term[i]
            for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                flow = 0.0
                for j in range(np.uint64(width)):
                    flow += entries[e, j] * recent[i, first + np.uint64(j)]
                flows[np.uint64(targets[e])] += flow
