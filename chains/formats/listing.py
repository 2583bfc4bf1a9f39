"""The entries of a chain in the order, and with the digits, that writers need."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from chains.chain import DTMC, Chain
from chains.ingest import row_of_entries

_LINES_A_PIECE = 50_000


def full_rows(matrix: sparse.csr_array) -> sparse.csr_array:
    """The matrix with a stored 0 in each empty row, so that no state goes unmentioned."""
    matrix = matrix.sorted_indices()
    empty = np.flatnonzero(np.diff(matrix.indptr) == 0)
    places = matrix.indptr[empty]
    indptr = matrix.indptr + np.searchsorted(empty, np.arange(len(matrix.indptr)))
    arrays = np.insert(matrix.data, places, 0), np.insert(matrix.indices, places, empty), indptr
    return sparse.csr_array(arrays, shape=matrix.shape)


def transitions(chain: Chain) -> sparse.csr_array:
    """The matrix as model checkers hold it: no negative diagonal, and a loop on each dead end."""
    if isinstance(chain, DTMC):
        return chain.matrix.sorted_indices()
    loops = sparse.diags_array((chain.exit_rates == 0).astype(float), format="csr")
    return sparse.csr_array(chain.moves + loops).sorted_indices()


def triples(matrix: sparse.csr_array) -> Iterator[Iterator[tuple[int, int, float]]]:
    """Yield the row, column and value of the entries, a piece at a time."""
    arrays = row_of_entries(matrix), matrix.indices, matrix.data
    for start in range(0, matrix.nnz, _LINES_A_PIECE):
        piece = (array[start : start + _LINES_A_PIECE].tolist() for array in arrays)
        yield zip(*piece, strict=True)


def entry_lines(matrix: sparse.csr_array, first: int = 0) -> Iterator[str]:
    """Yield ``row column value`` lines, with states counted from `first`."""
    for piece in triples(matrix):
        yield "".join(f"{i + first} {j + first} {value!r}\n" for i, j, value in piece)
