"""Rows of power series in a sparse matrix, with as many terms as they turn out to need."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.limits import require
from chains.progress import progress
from solvers.mrgp.paterson_stockmeyer import (
    VISITS_A_STEP,
    WHAT,
    StridePlan,
    paterson_stockmeyer_rows,
)
from solvers.mrgp.weights import Weights

_VISITS_AT_ONCE = 10_000_000
_VISITS_BEFORE_CHOOSING = 1_000_000
_ENTRIES_AT_ONCE = 2**18
_MANY_TERMS = 10_000  # from here on, terms in excess cost more than starting a row again
_BYTES_AN_ENTRY = 100  # with the embedded chain that is made from it


class SeriesRows(NamedTuple):
    """Rows of several series, on one pattern of nonzeros."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    highest_power: int

    @classmethod
    def joined(cls, parts: list["SeriesRows"]) -> "SeriesRows":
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
) -> SeriesRows:
    """Return the rows `starts` of the series ``sum(w[k] * matrix**k)``.

    ``weights_for(count)`` gives at least `count` terms, or all that there are. Many rows of a
    substochastic matrix go by dense products, if the first of them show that to be quicker.
    """
    from solvers.kernels.power_series import sum_series

    arrays = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    # In a mixed order the first rows predict the cost of all.
    starts = np.random.default_rng(0).permutation(starts).astype(np.int32)
    weights = weights_for(1)
    room = matrix.shape[0] + min(_ENTRIES_AT_ONCE, (len(starts) - 1) * matrix.shape[0])
    columns, values = np.empty(room, np.int32), np.empty((room, weights.each.shape[1]))
    ends = np.zeros(len(starts) + 1, dtype=np.int64)
    parts, plan = [], None
    done = entries = visits = 0
    with progress("following timers", len(starts), unit="state") as advance:
        while done < len(starts):
            budget = _VISITS_AT_ONCE if plan else _VISITS_BEFORE_CHOOSING
            count, visited, power, starved = sum_series(
                *arrays, starts[done:], *weights, budget, columns, values, ends[1:]
            )
            rows = np.repeat(starts[done : done + count], np.diff(ends[: count + 1]))
            parts.append(
                SeriesRows(rows, columns[: len(rows)].copy(), values[: len(rows)].copy(), power)
            )
            done, entries, visits = done + count, entries + len(rows), visits + visited
            scale = len(starts) / max(done, 1)
            require(WHAT, nonzeros=entries * scale, memory=entries * scale * _BYTES_AN_ENTRY)
            advance(count)
            if count and not starved and done < len(starts):
                plan = plan or StridePlan.of(matrix, starts, power + 1)
                if 2 * plan.cost < visits * (scale - 1):
                    break
            # Until there is a plan, the other rows may still turn out cheap.
            require(WHAT, steps=visits * (scale if plan else 1) / VISITS_A_STEP)
            if starved:
                weights = weights_for(
                    len(weights.each) * (3 if len(weights.each) < _MANY_TERMS else 2)
                )
        if plan and done < len(starts):
            for rows, block, terms in paterson_stockmeyer_rows(
                matrix, starts[done:], weights_for, plan
            ):
                row, column = np.nonzero(block.any(axis=2))
                parts.append(SeriesRows(rows[row], plan.members[column], block[row, column], terms))
                advance(len(rows))
    return SeriesRows.joined(parts)
