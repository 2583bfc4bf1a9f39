"""Rows of power series in a sparse matrix, with as many terms as they turn out to need."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.limits import require
from chains.progress import progress

_VISITS_AT_ONCE = 10_000_000
_VISITS_A_STEP = 10  # what counts as one step against the limit
_ENTRIES_AT_ONCE = 2**18
_MANY_TERMS = 10_000  # from here on, terms in excess cost more than starting a row again
_BYTES_AN_ENTRY = 100  # with the embedded chain that is made from it
_WHAT = "following the moves under a timer"


class Weights(NamedTuple):
    """The first coefficients of several series, a column each, and the sum of those after each."""

    each: np.ndarray
    later: np.ndarray

    def from_term(self, term: int) -> "Weights":
        return Weights(self.each[term:], self.later[term:])


class Series(NamedTuple):
    """Rows of several series, on one pattern of nonzeros."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    highest_power: int

    @classmethod
    def joined(cls, parts: list["Series"]) -> "Series":
        rows, columns, values, powers = zip(*parts, strict=True)
        return cls(np.hstack(rows), np.hstack(columns), np.vstack(values), max(powers))

    def matrix(self, series: int, size: int) -> sparse.csr_array:
        entries = self.values[:, series], (self.rows, self.columns)
        matrix = sparse.csr_array(entries, shape=(size, size))
        matrix.eliminate_zeros()
        return matrix


def finite(each: np.ndarray) -> Callable[[int], Weights]:
    """Return the `weights_for` of series that have only these terms."""
    later = np.zeros_like(each)
    later[:-1] = np.cumsum(each[:0:-1], axis=0)[::-1]
    return lambda count: Weights(each, later)


def series_rows(
    matrix: sparse.csr_array, starts: np.ndarray, weights_for: Callable[[int], Weights]
) -> Series:
    """Return the rows `starts` of the series ``sum(w[k] * matrix**k)``.

    ``weights_for(count)`` gives at least `count` terms, or all that there are.
    """
    from solvers.kernels.power_series import sum_series

    arrays = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    # In a mixed order the first rows predict the cost of all.
    starts = np.random.default_rng(0).permutation(starts).astype(np.int32)
    weights = weights_for(1)
    room = matrix.shape[0] + min(_ENTRIES_AT_ONCE, (len(starts) - 1) * matrix.shape[0])
    columns, values = np.empty(room, np.int32), np.empty((room, weights.each.shape[1]))
    ends = np.zeros(len(starts) + 1, dtype=np.int64)
    parts = []
    done = entries = visits = 0
    with progress("following timers", len(starts), unit="state") as advance:
        while done < len(starts):
            count, visited, power, starved = sum_series(
                *arrays, starts[done:], *weights, _VISITS_AT_ONCE, columns, values, ends[1:]
            )
            rows = np.repeat(starts[done : done + count], np.diff(ends[: count + 1]))
            parts.append(
                Series(rows, columns[: len(rows)].copy(), values[: len(rows)].copy(), power)
            )
            done, entries, visits = done + count, entries + len(rows), visits + visited
            scale = len(starts) / max(done, 1)
            require(
                _WHAT,
                nonzeros=entries * scale,
                memory=entries * scale * _BYTES_AN_ENTRY,
                steps=visits * scale / _VISITS_A_STEP,
            )
            advance(count)
            if starved:
                weights = weights_for(
                    len(weights.each) * (3 if len(weights.each) < _MANY_TERMS else 2)
                )
    return Series.joined(parts)
