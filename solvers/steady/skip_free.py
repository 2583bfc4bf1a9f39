"""Chains that move only one state down at a time, or only one state up."""

import numpy as np
from scipy import sparse

from chains.ingest import SMALL_STATES
from chains.report import DEFAULT_TOL, Report
from chains.warmup import Warmup
from solvers.elimination import dense
from solvers.elimination.dense_rows import MOST_MOVES, hub_moves
from solvers.elimination.scaled import normalised
from solvers.elimination.select import reach_for_numpy, rounding_error

# A move costs its length, so a few long ones are better left to elimination.
_LENGTH_PER_MOVE = 50
_WORK_PER_CALL = 30_000_000
# Up to this many states, even equal rounding errors in every row add up to little.
_LONG = 2500
# These kernels are quick to compile, and far faster than NumPy.
_WARMUP = Warmup(seconds=0.15)


def solve_by_cuts(
    moves: sparse.csr_array, bandwidth: tuple[int, int], method: str, tol: float | None
) -> tuple[np.ndarray, Report] | None:
    """Balance the flow across each cut; None unless the chain is of this kind and irreducible."""
    size, (lower, upper) = moves.shape[0], bandwidth
    if min(bandwidth) != 1:
        return None
    if method != "recursion":
        if method not in ("auto", "direct") or size <= SMALL_STATES:
            return None
        if lower * upper > _LENGTH_PER_MOVE and not _has_even_rows(moves):
            return None
    reason = f"the chain moves {'up' if lower > 1 else 'down'} one state at a time"
    if lower == upper:
        reason = "the chain moves only between neighbours"
    probabilities = None
    if method != "recursion" and (tol is None or tol >= DEFAULT_TOL):
        probabilities = _by_numpy(moves, root=size - 1 if lower > 1 else 0)
    if probabilities is None and lower == upper:
        probabilities, error = _birth_death(moves), rounding_error(size)
    else:
        alike = int(hub_moves(moves).max()) if size > _LONG else size // 2
        error = rounding_error(size, 1.5, alike)
        if probabilities is None:
            probabilities = _skip_free(moves, lower * upper, backwards=lower > 1)
    if probabilities is None:
        return None
    return probabilities, Report("cut recursion", size, error, False, reason)


def _by_numpy(moves: sparse.csr_array, root: int) -> np.ndarray | None:
    """Elimination towards the end that the single steps lead to is the same recursion."""
    factors = reach_for_numpy(moves, root, _WARMUP) and dense.factorise(moves, root)
    return factors.shares(np.array([0, moves.shape[0]])) if factors else None


def _birth_death(moves: sparse.csr_array) -> np.ndarray | None:
    size = moves.shape[0]
    if moves.nnz < 2 * (size - 1):
        return None
    from solvers.kernels.birth_death import product_form

    probabilities = np.empty(size)
    product_form(moves.data, probabilities, size)
    return probabilities


def _skip_free(moves: sparse.csr_array, reach: int, backwards: bool) -> np.ndarray | None:
    from solvers.kernels import extended, skip_free

    size, rates, targets, starts = moves.shape[0], moves.data, moves.indices, moves.indptr
    if backwards:
        rates, targets, starts = (
            rates[::-1].copy(),
            size - 1 - targets[::-1],
            starts[-1] - starts[::-1],
        )
    scales = units = np.ones(size)
    if size > _LONG:
        rates, scales, units = _dithered(rates, starts)
    weights, step = np.zeros(size, extended.DTYPE), max(1, _WORK_PER_CALL // reach)
    for first in range(0, size, step):
        if not skip_free.balance(
            rates, targets, starts, units, weights, first, min(first + step, size)
        ):
            return None
    weights.real *= scales
    probabilities = normalised(*extended.split(weights), np.array([0, size]))
    return probabilities[::-1].copy() if backwards else probabilities


def _dithered(rates: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each row a random scale and each cut a random unit, so that no two round alike."""
    scales, units = np.random.default_rng(0).uniform(0.5, 1, (2, len(starts) - 1))
    if rates.max() < 2.0**900:  # a product that is subnormal would lose digits
        scales *= 2.0**64
    rates = rates * np.repeat(scales, np.diff(starts))
    moving = 1 + np.flatnonzero(np.diff(starts[1:]))
    rates[starts[moving]] *= units[moving]
    return rates, scales, units


def _has_even_rows(moves: sparse.csr_array) -> bool:
    """Whether no row is a hub's, and the rows are not mostly gaps between their moves."""
    rows = np.flatnonzero(np.diff(moves.indptr))
    first, last = moves.indices[moves.indptr[rows]], moves.indices[moves.indptr[rows + 1] - 1]
    lengths = np.maximum(last, rows) - np.minimum(first, rows)
    return bool(
        lengths.sum() <= _LENGTH_PER_MOVE * moves.nnz and hub_moves(moves).max() <= MOST_MOVES
    )
