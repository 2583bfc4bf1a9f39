"""The Taylor series of a distribution under a generator that is a polynomial in time."""

import numpy as np
from numpy import uint64

from chains.jit import kernel

_LEFT_OUT = 1e-18
# This share of a term is dropped. Even from a billion states, that is below its rounding error.
_NEGLIGIBLE = 1e-26
_BLOCK = 1024  # flows that stay in the fastest cache


@kernel(fastmath={"contract"})
def sum_series(
    sources: np.ndarray,
    targets: np.ndarray,
    entries: np.ndarray,
    norms: np.ndarray,
    vector: np.ndarray,
) -> int:
    """Replace `vector`, which is y(0), by the sum of all y(k); return the number of terms.

    Here ``(k + 1) y(k + 1)`` is the sum over j of ``y(k - j) A(j)``. A(j) holds ``entries[j, e]``
    in the row ``sources[e]`` and the column ``targets[e]``, in the order of the rows.
    ``norms[j]`` bounds the norm of A(j), so the same recurrence on numbers bounds the terms.
    """
    size, width, total = len(vector), len(norms), norms.sum()
    # The latest terms are stored by entry, so that the loop over the entries is vectorised.
    recent, sizes, flows = np.zeros(entries.shape), np.zeros(width), np.empty(len(sources))
    term, inflow, bound, count = np.empty(size), vector.copy(), np.abs(vector).sum(), 0
    vector[:] = 0.0
    begin, end = len(sources), 0  # the entries outside this range have carried nothing yet
    while True:
        newest, share, least = count % width, 1 / max(count, 1), _NEGLIGIBLE * bound
        for i in range(size):
            term[i] = share * inflow[i] if abs(share * inflow[i]) > least else 0.0
            vector[i] += term[i]
            inflow[i] = 0.0
        sizes[newest], count = bound, count + 1
        ratio = total / count
        if ratio < 1 and width * sizes.max() * ratio <= _LEFT_OUT * (1 - ratio):
            return count
        bound = 0.0
        for j in range(width):
            bound += norms[j] * sizes[newest - j] / count
        begin, end = _widened(sources, term, begin, end)
        for first in range(begin, end, _BLOCK):
            block, latest = range(uint64(first), uint64(min(first + _BLOCK, end))), recent[newest]
            for e in block:
                latest[e], flows[e] = term[uint64(sources[e])], 0.0
            for j in range(width):
                weights, earlier = entries[j], recent[newest - j]
                for e in block:
                    flows[e] += weights[e] * earlier[e]
            for e in block:
                inflow[uint64(targets[e])] += flows[e]


@kernel
def _widened(sources: np.ndarray, term: np.ndarray, begin: int, end: int) -> tuple[int, int]:
    """The range of entries that covers this one, and every row in which the `term` is not 0."""
    low, high = 0, len(term)
    while low < high and not term[low]:
        low += 1
    while low < high and not term[high - 1]:
        high -= 1
    first, last = int(np.searchsorted(sources, low)), int(np.searchsorted(sources, high))
    return min(begin, first), max(end, last)
