"""Searches and cut-outs of the graph of moves."""

import numpy as np
from scipy import sparse

from chains.ingest import csr_from_arrays, row_sums

_SHORT_ROW = 32
_SWEEPS_FROM, _MOST_SWEEPS = 1_000_000, 16


def is_plainly_irreducible(moves: sparse.csr_array) -> bool:
    """Try to prove a large chain irreducible by a few sweeps; False proves nothing.

    Sweeps read the moves in the order in which they are stored, several times as fast as a search.
    """
    if moves.nnz < _SWEEPS_FROM:
        return False
    from solvers.kernels.symbolic import REACHED, RETURNS, sweep_marks

    size = moves.shape[0]
    marks = np.zeros(size, np.uint8)
    marks[0] = REACHED | RETURNS
    sweeps = range(_MOST_SWEEPS)
    return any(not sweep_marks(moves.indptr, moves.indices, marks, size, k % 2 > 0) for k in sweeps)


def reachable(moves: sparse.csr_array, sources: np.ndarray) -> np.ndarray:
    """Return the mask of the states that can be reached from the mask `sources`."""
    from scipy.sparse import csgraph

    size = len(sources)
    indices = np.concatenate([moves.indices, np.flatnonzero(sources)], dtype=np.int32)
    indptr = np.concatenate([moves.indptr, [len(indices)]], dtype=np.int32)
    with_origin = csr_from_arrays(np.ones(len(indices)), indices, indptr)
    found = np.zeros(size + 1, dtype=bool)
    found[csgraph.breadth_first_order(with_origin, size, return_predecessors=False)] = True
    return found[:size]


def lumped(
    moves: sparse.csr_array, kept: np.ndarray, label: np.ndarray, size: int
) -> sparse.csr_array:
    """Return the moves of the states `kept`, with each state renamed to a `label` below `size`.

    The kept states must be labelled 0, 1, 2, ... in turn. Labels beyond theirs are absorbing,
    and the moves of a state into the same label are added.
    """
    rows = moves[kept]
    indptr = np.pad(rows.indptr, (0, size - len(kept)), mode="edge").astype(np.int32)
    indices = label.astype(np.int32, copy=False)[rows.indices]
    return _without_duplicates(sparse.csr_array((rows.data, indices, indptr), shape=(size, size)))


def sums_by_label(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Like `numpy.bincount`, but with pairwise sums, in which rounding does not pile up."""
    order = np.argsort(labels, kind="stable")
    return _range_sums(values[order], np.searchsorted(labels[order], np.arange(count + 1)))


def product(matrix: sparse.csr_array, vector: np.ndarray) -> np.ndarray:
    """Return ``matrix @ vector``, with pairwise sums if some row is long."""
    if _has_short_rows(matrix):
        return np.asarray(matrix @ vector)
    with np.errstate(over="ignore", under="ignore"):
        return _range_sums(matrix.data * vector[matrix.indices], matrix.indptr)


def until_leaving(moves: sparse.csr_array, inside: np.ndarray) -> sparse.csr_array:
    """Return the moves of the mask `inside`, with all other states as one last, absorbing one."""
    kept = np.flatnonzero(inside)
    label = np.where(inside, np.cumsum(inside) - 1, len(kept))
    return lumped(moves, kept, label, len(kept) + 1)


def with_moves(
    moves: sparse.csr_array, sources: np.ndarray, targets: np.ndarray, rates: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the moves with some added, on more states if need be, and their row sums."""
    size = max(moves.shape[0], int(sources.max()) + 1)
    grown = csr_from_arrays(
        moves.data, moves.indices, np.pad(moves.indptr, (0, size - moves.shape[0]), mode="edge")
    )
    ends = sources.astype(np.int32), targets.astype(np.int32)
    result = sparse.csr_array(grown + sparse.csr_array((rates, ends), shape=(size, size)))
    return result, row_sums(result)


def _without_duplicates(matrix: sparse.csr_array) -> sparse.csr_array:
    if _has_short_rows(matrix):
        matrix.sum_duplicates()
        return matrix
    matrix.sort_indices()
    is_new = np.ones(matrix.nnz + 1, dtype=bool)
    is_new[1:-1] = matrix.indices[1:] != matrix.indices[:-1]
    is_new[matrix.indptr] = True
    bounds = np.flatnonzero(is_new)
    indptr = np.searchsorted(bounds, matrix.indptr).astype(np.int32)
    return csr_from_arrays(_range_sums(matrix.data, bounds), matrix.indices[bounds[:-1]], indptr)


def _has_short_rows(matrix: sparse.csr_array) -> bool:
    return bool(np.diff(matrix.indptr).max() <= _SHORT_ROW)


def _range_sums(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    sums, filled = np.zeros(len(bounds) - 1), np.diff(bounds) > 0
    sums[filled] = np.add.reduceat(values, bounds[:-1][filled])
    return sums
