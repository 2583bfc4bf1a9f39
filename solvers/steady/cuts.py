"""Chains that move only one state down at a time, or only one state up."""

import numpy as np
from scipy import sparse

from chains.report import Report
from solvers.elimination.choice import is_small, rounding_error

# A move costs its length, so a few long ones are better left to elimination.
_LENGTH_PER_MOVE = 50
_WORK_PER_CALL = 30_000_000


def solve_by_cuts(
    moves: sparse.csr_array, bandwidth: tuple[int, int], method: str
) -> tuple[np.ndarray, Report] | None:
    """Balance the flow across each cut; None unless the chain is of this kind and irreducible."""
    size, (lower, upper) = moves.shape[0], bandwidth
    if min(bandwidth) != 1:
        return None
    if method != "recursion" and (method not in ("auto", "direct") or is_small(size, bandwidth)):
        return None
    if lower == upper:
        probabilities, reason = _birth_death(moves), "the chain moves only between neighbours"
    elif method == "recursion" or lower * upper <= _LENGTH_PER_MOVE or not _is_sparse(moves):
        probabilities = _skip_free(moves, lower * upper, backwards=lower > 1)
        reason = f"the chain moves {'up' if lower > 1 else 'down'} one state at a time"
    else:
        return None
    if probabilities is None:
        return None
    return probabilities, Report("cut recursion", size, rounding_error(size), False, reason)


def _birth_death(moves: sparse.csr_array) -> np.ndarray | None:
    from solvers.kernels.birth_death import product_form

    size = moves.shape[0]
    if moves.nnz < 2 * (size - 1):
        return None
    probabilities = np.empty(size)
    product_form(moves.data, probabilities, size)
    return probabilities


def _skip_free(moves: sparse.csr_array, reach: int, backwards: bool) -> np.ndarray | None:
    from solvers.kernels import cuts, wide

    size, arrays = moves.shape[0], (moves.data, moves.indices, moves.indptr)
    if backwards:
        indptr = moves.indptr[-1] - moves.indptr[::-1]
        arrays = moves.data[::-1].copy(), size - 1 - moves.indices[::-1], indptr
    weights, step = np.zeros(size, wide.DTYPE), max(1, _WORK_PER_CALL // reach)
    for first in range(0, size, step):
        if not cuts.balance(*arrays, weights, first, min(first + step, size)):
            return None
    probabilities = np.empty(size)
    wide.normalise(weights, probabilities, np.array([0, size]), 1)
    return probabilities[::-1].copy() if backwards else probabilities


def _is_sparse(moves: sparse.csr_array) -> bool:
    """Whether the rows are mostly gaps between their first and last moves."""
    rows = np.flatnonzero(np.diff(moves.indptr))
    first, last = moves.indices[moves.indptr[rows]], moves.indices[moves.indptr[rows + 1] - 1]
    lengths = np.maximum(last, rows) - np.minimum(first, rows)
    return bool(lengths.sum() > _LENGTH_PER_MOVE * moves.nnz)
