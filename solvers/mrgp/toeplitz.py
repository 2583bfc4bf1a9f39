"""Matrices that are block Toeplitz but for a sparse rest, with each repeated row stored once."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.limits import require

_ROWS_AT_ONCE = 1024


class Run(NamedTuple):
    """Each row i of `rows` holds `pattern` from column ``i + offset`` on."""

    rows: np.ndarray
    offset: int
    pattern: np.ndarray

    @classmethod
    def like(cls, row: sparse.csr_array, position: int, rows: np.ndarray) -> "Run":
        """Return the run of `rows` that repeat `row`, which is the row of state `position`."""
        values = row.toarray()[0]
        filled = np.flatnonzero(values)
        if not len(filled):
            return cls(rows, 0, values[:0])
        return cls(rows, int(filled[0]) - position, values[filled[0] : filled[-1] + 1].copy())

    def row(self, position: int, edge: int, size: int) -> sparse.csr_array:
        """Return the row of state `position`, cut off before column `edge`."""
        first, values = position + self.offset, np.zeros((1, size))
        held = self.pattern[: max(edge - first, 0)]
        values[0, first : first + len(held)] = held
        return sparse.csr_array(values)


@dataclass(frozen=True)
class BlockToeplitz:
    """The sum of a sparse matrix, `rest`, and of `runs` that are cut off before column `edge`."""

    rest: sparse.csr_array
    runs: tuple[Run, ...] = ()
    edge: int = 0

    @property
    def nonzeros(self) -> int:
        """At most how many entries `tocsr` stores."""
        return self.rest.nnz + sum(int(self._lengths(run).sum()) for run in self.runs)

    @property
    def lower_bandwidth(self) -> int:
        """The longest step down."""
        rest = self.rest.tocoo()
        return max([int((rest.row - rest.col).max(initial=0)), *(-run.offset for run in self.runs)])

    def tocsr(self) -> sparse.csr_array:
        """Return the matrix with every row written out."""
        require("the embedded chain", nonzeros=self.nonzeros, memory=60 * self.nonzeros)
        return sparse.csr_array(self.rest + self.runs_from(0))

    def runs_from(self, column: int) -> sparse.csr_array:
        """Return the entries of the runs in `column` and to its right."""
        matrix = sparse.csr_array(self.rest.shape)
        for rows, offset, pattern in self.runs:
            filled = np.flatnonzero(pattern)
            low, high = (np.searchsorted(filled, c - rows - offset) for c in (column, self.edge))
            counts = np.zeros(self.rest.shape[0], dtype=int)
            counts[rows] = np.maximum(high - low, 0)
            indptr = np.append(0, np.cumsum(counts))
            places = filled[np.arange(indptr[-1]) + np.repeat(low - indptr[rows], counts[rows])]
            columns = places + np.repeat(rows + offset, counts[rows])
            matrix += sparse.csr_array((pattern[places], columns, indptr), shape=matrix.shape)
        return matrix

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the patterns end to end, and each row's place there, first column and length."""
        pieces, place = np.zeros((self.rest.shape[0], 3), dtype=np.int64), 0
        for run in self.runs:
            pieces[run.rows, 0] = place
            pieces[run.rows, 1] = run.rows + run.offset
            pieces[run.rows, 2] = self._lengths(run)
            place += len(run.pattern)
        return np.concatenate([[], *(run.pattern for run in self.runs)]), pieces

    def after(self, vector: np.ndarray) -> np.ndarray:
        """Return ``vector @ self``, by direct convolution: an FFT would lose the small entries."""
        used = np.flatnonzero(vector)  # another row may hold inf
        result = self.rest[used].T @ vector[used]
        for rows, first, pattern in self._blocks():
            if vector[rows].any():
                product = np.convolve(np.bincount(rows - rows[0], vector[rows]), pattern)
                result[first : self.edge][: len(product)] += product[: self.edge - first]
        return result

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Return ``self @ vector``."""
        result = self.rest @ vector
        padded = np.append(vector[: self.edge], np.zeros(self.edge))
        for rows, first, pattern in self._blocks():
            reached = padded[first : first + rows[-1] - rows[0] + len(pattern)]
            result[rows] += np.correlate(reached, pattern)[rows - rows[0]]
        return result

    def _blocks(self) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        """Neighbouring rows of a run; the first column and the entries of the first of them."""
        for run in self.runs:
            rows = run.rows[self._lengths(run) > 0]
            for begin in range(0, len(rows), _ROWS_AT_ONCE):
                first = rows[begin] + run.offset
                yield rows[begin : begin + _ROWS_AT_ONCE], first, run.pattern[: self.edge - first]

    def _lengths(self, run: Run) -> np.ndarray:
        return np.clip(self.edge - run.rows - run.offset, 0, len(run.pattern))
