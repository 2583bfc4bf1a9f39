"""From whatever a user calls a matrix to the engine's own copy of it."""

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from chains.errors import InvalidChain
from chains.limits import require
from chains.warmup import Warmup

# Up to this many states a dense matrix is kept, and solved, as it is.
SMALL_STATES = 128
# A kernel pays from this many entries on; from far more if numba has yet to be imported.
COMPILED_FROM, _WORTH_IMPORTING = 20_000, 2_000_000
# One minus the sum of the rest of a row is off by at most this many units of rounding.
_ROUNDINGS = 8
# A row of a generator that is this near to 0, relative to its rates, needs no second look.
_BALANCED = 1e-12
# Sums of entries below this do not overflow.
_HUGE = 1e280
_SMALL_WARMUP = Warmup(seconds=0.02)
TOO_SMALL = "is below 5e-324, the smallest float: write 0 if this move may be left out"


class Parts(NamedTuple):
    """A square matrix taken apart. Nothing in it is shared with the caller's matrix."""

    off_diagonal: sparse.csr_array | np.ndarray  # an array only for a small, sound matrix
    diagonal: np.ndarray
    exit_rates: np.ndarray  # row sums of `moves`
    sound: bool  # every move is positive and every entry is finite
    bandwidth: tuple[int, int] | None = None
    balanced: bool = False  # every row is known to sum to 0, up to rounding

    @property
    def moves(self) -> sparse.csr_array:
        """The nonzeros off the diagonal, sorted and without duplicates."""
        return as_moves(self.off_diagonal)


def as_numbers(given: Any) -> Any:
    """Return `given` as a sparse matrix or an array of real numbers, without copying."""
    if type(given) is np.ndarray and given.dtype == float:
        return given
    if sparse.issparse(given):
        matrix = given
    else:
        if np.ma.is_masked(given):
            raise InvalidChain("the matrix has masked entries: fill them, as with .filled(0)")
        try:
            matrix = np.asarray(given)
            exact = matrix
            if matrix.dtype in (object, np.longdouble):
                matrix = matrix.astype(float)
        except (TypeError, ValueError, OverflowError) as error:
            raise InvalidChain(
                "the matrix must consist of rows of numbers, all of the same length, but NumPy "
                f"says: {error}"
            ) from None
        if exact is not matrix and any(x and not isinstance(x, str) for x in exact[matrix == 0]):
            raise InvalidChain(f"an entry of the matrix {TOO_SMALL}")
    if matrix.dtype.kind not in "biuf":
        raise InvalidChain(f"the matrix holds {matrix.dtype} values: give real numbers")
    return matrix


def as_matrix(given: Any) -> Any:
    """Like `as_numbers`, for a square matrix that is within the limits."""
    matrix = as_numbers(given)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise InvalidChain(
            f"the matrix has shape {matrix.shape}: give one row and one column for each state"
        )
    size, entries = matrix.shape[0], matrix.size  # of a sparse matrix, those that are stored
    require("this chain", states=size, nonzeros=entries, memory=12 * entries + 20 * size)
    return matrix


def is_residue(values: np.ndarray, row_totals: np.ndarray, dtype: Any = float) -> np.ndarray:
    """Mark the negative values that are 0 but for rounding, as ``1 - 0.8 - 0.2`` is.

    `row_totals` has, for each value, the sum of the positive entries of its row. A tiny positive
    value is never taken for 0, since it may be a rare move.
    """
    precision = max(np.finfo(dtype if np.dtype(dtype).kind == "f" else float).eps, 2.0**-52)
    roundings = _ROUNDINGS if precision < 1e-6 else 1  # half precision has no digits to spare
    return (values < 0) & (-values <= roundings * float(precision) * row_totals)


def take_apart(matrix: Any) -> Parts:
    """Split the result of `as_matrix` into moves and diagonal."""
    parts = None
    if isinstance(matrix, np.ndarray) and len(matrix) <= SMALL_STATES:
        parts = _take_apart_small(matrix)
    elif (COMPILED_FROM if "numba" in sys.modules else _WORTH_IMPORTING) <= matrix.size < 2**31:
        parts = _take_apart_compiled(matrix)
    parts = parts or take_apart_plainly(matrix)
    if not parts.balanced and parts.diagonal.min() < 0:
        parts.diagonal[is_residue(parts.diagonal, parts.exit_rates, matrix.dtype)] = 0
    return parts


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
    rows = row_of_entries(whole)
    whole.data[whole.indices == rows] = 0
    if (whole.data < 0).any():
        totals = np.bincount(rows, np.maximum(whole.data, 0), len(diagonal))
        totals += np.maximum(diagonal, 0)
        whole.data[is_residue(whole.data, totals[rows], matrix.dtype)] = 0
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


def as_moves(off_diagonal: sparse.csr_array | np.ndarray) -> sparse.csr_array:
    """Return the entries off the diagonal in CSR form, if they are not in it already."""
    if not isinstance(off_diagonal, np.ndarray):
        return off_diagonal
    rows, columns = off_diagonal.nonzero()
    indptr = rows.searchsorted(np.arange(len(off_diagonal) + 1)).astype(np.int32)
    return csr_from_arrays(off_diagonal[rows, columns], columns.astype(np.int32), indptr)


def bandwidth_of(moves: sparse.csr_array) -> tuple[int, int]:
    """Return the longest step down and the longest step up."""
    steps = moves.indices - row_of_entries(moves)
    return -int(steps.min(initial=0)), int(steps.max(initial=0))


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


def row_sums(matrix: sparse.csr_array | np.ndarray) -> np.ndarray:
    """Return the sum of each row, taken from left to right in either form."""
    if isinstance(matrix, np.ndarray):
        return np.add.accumulate(matrix, axis=1)[:, -1].copy()
    return np.asarray(matrix @ np.ones(matrix.shape[1]))


def _checked_copy(matrix: Any) -> Any:
    """SciPy trusts the index arrays that it is handed, and crashes on bad ones."""
    try:
        matrix = matrix.copy()
        matrix.check_format(full_check=True)
    except ValueError as error:
        raise InvalidChain(f"the sparse matrix is malformed ({error}): build it again") from None
    return matrix


def _take_apart_small(matrix: np.ndarray) -> Parts | None:
    """Keep it dense, since a sparse matrix takes longer to make than this one to solve."""
    rates = np.array(matrix, dtype=float, order="C")
    diagonal, exit_rates = np.empty(len(rates)), np.empty(len(rates))
    is_in_a_loop = "numba" in sys.modules and not _SMALL_WARMUP.allows(2e-5)
    split = _compiled_split_small() if is_in_a_loop else split_small_plainly
    worst = split(rates, diagonal, exit_rates, _BALANCED)
    return Parts(rates, diagonal, exit_rates, True, None, worst <= 0) if worst < _HUGE else None


def split_small_plainly(
    rates: np.ndarray, diagonal: np.ndarray, exit_rates: np.ndarray, slack: float
) -> float:
    """The NumPy version of `ingest_kernels.split_small`."""
    flat = rates.ravel()
    diagonal[:] = flat[:: len(rates) + 1]
    flat[:: len(rates) + 1] = 0
    if not (flat[flat.argmin()] >= 0 and flat[flat.argmax()] < _HUGE):  # sooner than min and max
        return np.inf
    exit_rates[:] = row_sums(rates)
    excess = np.abs(exit_rates + diagonal) - slack * exit_rates
    return float(excess[excess.argmax()])


@functools.cache
def _compiled_split_small() -> Callable[..., float]:
    from chains.ingest_kernels import split_small

    return split_small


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
    count, lower, upper, balanced = split(
        *source, data, indices, indptr, diagonal, exit_rates, _BALANCED
    )
    if count < 0:
        return None
    moves = csr_from_arrays(data[:count], indices[:count], indptr)
    return Parts(moves, diagonal, exit_rates, True, (lower, upper), balanced)
