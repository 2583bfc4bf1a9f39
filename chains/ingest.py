"""From whatever a user calls a matrix to the engine's own copy of it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from chains.errors import InvalidChain
from chains.limits import require

# Below this many entries NumPy is done before numba is imported.
COMPILED_FROM = 20_000


class Parts(NamedTuple):
    """A square matrix taken apart. Nothing in it is shared with the caller's matrix."""

    moves: sparse.csr_array  # off-diagonal nonzeros, sorted, without duplicates
    diagonal: np.ndarray
    exit_rates: np.ndarray  # row sums of `moves`
    sound: bool  # every move is positive and every entry is finite
    bandwidth: tuple[int, int] | None = None
    balanced: bool = False  # every row is known to sum to 0, up to rounding


def as_matrix(given: Any) -> Any:
    """Return `given` as a square sparse matrix or array of real numbers, without copying."""
    if sparse.issparse(given):
        matrix = given
    else:
        if np.ma.is_masked(given):
            raise InvalidChain("the matrix has masked entries: fill them, as with .filled(0)")
        try:
            matrix = np.asarray(given)
            if matrix.dtype == object:
                matrix = matrix.astype(float)
        except (TypeError, ValueError, OverflowError) as error:
            raise InvalidChain(
                f"the matrix must be equally long rows of numbers, but NumPy says: {error}"
            ) from None
    if matrix.dtype.kind not in "biuf":
        raise InvalidChain(f"the matrix holds {matrix.dtype} values: give real numbers")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise InvalidChain(
            f"the matrix has shape {matrix.shape}: give one row and one column for each state"
        )
    size = matrix.shape[0]
    entries = matrix.nnz if sparse.issparse(matrix) else matrix.size
    require("this chain", states=size, nonzeros=entries, memory=12 * entries + 20 * size)
    return matrix


def labelled_table(frame: Any) -> tuple[Any, list[Any] | None]:
    """Return the values and labels of a pandas DataFrame, matching columns to rows by name."""
    rows, columns = list(frame.index), list(frame.columns)
    numbers = list(range(len(rows)))
    if len(rows) != len(columns) or rows == columns:
        return frame.to_numpy(), None if rows == numbers else rows
    for row_keys, column_keys in (rows, columns), (list(map(str, rows)), list(map(str, columns))):
        if set(row_keys) == set(column_keys) and len(set(column_keys)) == len(columns):
            position = {key: j for j, key in enumerate(column_keys)}
            return frame.to_numpy()[:, [position[key] for key in row_keys]], rows
    if numbers in (rows, columns):  # only one side is labelled
        return frame.to_numpy(), columns if rows == numbers else rows
    odd = sorted(set(map(str, rows)) ^ set(map(str, columns))) or "a repeated label"
    raise InvalidChain(
        f"the rows and columns of the table differ in {odd}: give both the same distinct labels"
    )


def take_apart(matrix: Any) -> Parts:
    """Split the result of `as_matrix` into moves and diagonal."""
    entries = matrix.nnz if sparse.issparse(matrix) else matrix.size
    if COMPILED_FROM <= entries < 2**31 and (parts := _take_apart_compiled(matrix)):
        return parts
    return take_apart_plainly(matrix)


def take_apart_plainly(matrix: Any) -> Parts:
    """The NumPy version of `take_apart`, which also sorts entries and adds duplicates."""
    if sparse.issparse(matrix):
        if matrix.format in ("csr", "csc", "bsr"):
            matrix = _checked_copy(matrix)
        whole = sparse.csr_array(matrix.astype(float))  # floats first: small integers overflow
    else:
        whole = sparse.csr_array(np.asarray(matrix, dtype=float))
    whole.sum_duplicates()
    diagonal = whole.diagonal()
    whole.data[whole.indices == row_of_entries(whole)] = 0
    whole.eliminate_zeros()
    moves = with_small_indices(whole)
    with np.errstate(invalid="ignore", over="ignore"):
        exit_rates = row_sums(moves)
    sound = (moves.data > 0).all() and np.isfinite(exit_rates).all() and np.isfinite(diagonal).all()
    return Parts(moves, diagonal, exit_rates, bool(sound))


def csr_from_arrays(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray) -> sparse.csr_array:
    """Wrap sorted, duplicate-free arrays as a square matrix, without copying them."""
    size = len(indptr) - 1
    matrix = sparse.csr_array((size, size))
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    matrix.has_canonical_format = True
    return matrix


def with_small_indices(matrix: sparse.csr_array) -> sparse.csr_array:
    """Use 32-bit indices where they fit, so that each kernel is compiled once."""
    if matrix.indices.dtype == matrix.indptr.dtype == np.int32 or matrix.nnz >= 2**31:
        return matrix
    indices, indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csr_array((matrix.data, indices, indptr), shape=matrix.shape)


def row_of_entries(matrix: sparse.csr_array) -> np.ndarray:
    """Return the row of each stored entry."""
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    return np.repeat(rows, np.diff(matrix.indptr))


def row_sums(matrix: sparse.csr_array) -> np.ndarray:
    """Return the sum of each row."""
    return np.asarray(matrix @ np.ones(matrix.shape[1]))


def _checked_copy(matrix: Any) -> Any:
    """SciPy trusts the index arrays that it is handed, and crashes on bad ones."""
    try:
        matrix = matrix.copy()
        matrix.check_format(full_check=True)
    except ValueError as error:
        raise InvalidChain(f"the sparse matrix is malformed ({error}): build it again") from None
    return matrix


def _take_apart_compiled(matrix: Any) -> Parts | None:
    """One pass over clean input; None if it needs sorting or holds a fault."""
    from chains import ingest_kernels

    size = matrix.shape[0]
    if not sparse.issparse(matrix):
        source: tuple[np.ndarray, ...] = (np.ascontiguousarray(matrix, dtype=float),)
        split, room = ingest_kernels.split_dense, matrix.size
    elif matrix.format == "csr":
        source = (np.ascontiguousarray(matrix.data, dtype=float), matrix.indices, matrix.indptr)
        split, room = ingest_kernels.split_csr, matrix.nnz
    else:
        return None
    data, indices = np.empty(room), np.empty(room, np.int32)
    indptr, diagonal, exit_rates = np.empty(size + 1, np.int32), np.empty(size), np.empty(size)
    count, lower, upper, balanced = split(*source, data, indices, indptr, diagonal, exit_rates)
    if count < 0:
        return None
    moves = csr_from_arrays(data[:count], indices[:count], indptr)
    return Parts(moves, diagonal, exit_rates, True, (lower, upper), balanced)
