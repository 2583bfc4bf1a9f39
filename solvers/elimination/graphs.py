"""Searches and cut-outs of the graph of moves."""

import numpy as np
from scipy import sparse

from chains.ingest import csr_from_arrays, row_sums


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


def merged(
    moves: sparse.csr_array, kept: np.ndarray, label: np.ndarray, size: int
) -> sparse.csr_array:
    """Return the moves of the states `kept`, with each state renamed to a `label` below `size`.

    The kept states must be labelled 0, 1, 2, ... in turn. Labels beyond theirs are absorbing,
    and the moves of a state into the same label are added.
    """
    rows = moves[kept]
    indptr = np.pad(rows.indptr, (0, size - len(kept)), mode="edge").astype(np.int32)
    indices = label.astype(np.int32, copy=False)[rows.indices]
    result = sparse.csr_array((rows.data, indices, indptr), shape=(size, size))
    result.sum_duplicates()
    return result


def until_leaving(moves: sparse.csr_array, inside: np.ndarray) -> sparse.csr_array:
    """Return the moves of the mask `inside`, with all other states as one last, absorbing one."""
    kept = np.flatnonzero(inside)
    label = np.where(inside, np.cumsum(inside) - 1, len(kept))
    return merged(moves, kept, label, len(kept) + 1)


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
