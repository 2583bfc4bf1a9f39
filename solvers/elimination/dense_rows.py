"""Splitting of dense rows, whose long sums would gather as many equal rounding errors.

A hub, a state with such a row, first moves to one of several auxiliary states, each with a part of
its moves. Time there is not counted, so nothing changes but that the sums have two stages.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from chains.ingest import row_of_entries

if TYPE_CHECKING:
    from solvers.elimination.select import Elimination

MOST_MOVES = 4096
_MOVES_PER_PART = 2048


def hub_moves(moves: sparse.csr_array) -> np.ndarray:
    """Return the number of moves of each state that has far more than the mean, and else 0."""
    counts = np.diff(moves.indptr)
    return counts * (counts > 8 * moves.nnz // len(counts) + 32)


def split_rows(moves: sparse.csr_array, hubs: np.ndarray) -> sparse.csr_array:
    """Return the moves with auxiliary states, which come last, for the mask `hubs`."""
    size, own = len(hubs), moves[hubs]
    rows = row_of_entries(own)
    firsts = np.flatnonzero((np.arange(own.nnz) - own.indptr[rows]) % _MOVES_PER_PART == 0)
    sources, parts = np.flatnonzero(hubs)[rows[firsts]], size + np.arange(len(firsts))
    others = moves.tocoo()
    kept = ~hubs[others.row]
    onward = np.repeat(parts, np.diff(firsts, append=own.nnz))
    ends = (
        np.concatenate([others.row[kept], sources, onward], dtype=np.int32),
        np.concatenate([others.col[kept], parts, own.indices], dtype=np.int32),
    )
    rates = np.concatenate([others.data[kept], np.add.reduceat(own.data, firsts), own.data])
    return sparse.csr_array((rates, ends), shape=(parts[-1] + 1,) * 2)


class Unsplit:
    """An `Elimination` of a chain with a `count` of auxiliary states, seen without them."""

    def __init__(self, whole: "Elimination", count: int) -> None:
        self._whole, self._count = whole, count
        self.method, self.reason, self.error = whole.method, whole.reason, whole.error

    def shares(self, groups: np.ndarray) -> np.ndarray:
        """See `Elimination.shares`."""
        return self._trimmed(self._whole.shares(np.append(groups, groups[-1] + self._count)))

    def totals(self, reward: np.ndarray) -> np.ndarray:
        """See `Elimination.totals`."""
        return self._trimmed(self._whole.totals(np.pad(reward, (0, self._count))))

    def _trimmed(self, vector: np.ndarray) -> np.ndarray:
        self.reason = self._whole.reason
        return vector[: -self._count]
