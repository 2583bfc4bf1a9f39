"""Elimination in a chain with long, repeating rows, which are never written out."""

import numpy as np

from chains.limits import require
from chains.progress import progress
from solvers.mrgp.toeplitz import BlockToeplitz

_FEWEST_NONZEROS = 200_000
_LONGEST_STEP_DOWN = 256
_WORK_AT_ONCE = 100_000_000
_WORK_A_STEP = 200  # what counts as one step against the limit


def is_worth_streaming(rows: BlockToeplitz) -> bool:
    """Whether the rows are mostly repeats, and step down by little."""
    return (
        rows.nonzeros > max(_FEWEST_NONZEROS, 2 * rows.rest.nnz)
        and rows.lower_bandwidth <= _LONGEST_STEP_DOWN
    )


def balance_by_streaming(rows: BlockToeplitz, recurrent: np.ndarray) -> np.ndarray | None:
    """Return a multiple of the stationary vector, given the states of the one closed class.

    None means that underflow has cut that class in two.
    """
    from solvers.kernels.streamed_gth import eliminate, substitute

    size, down, matrix = _for_kernel(rows)
    window, ends = np.zeros((down + 1, size)), np.zeros(down + 1, dtype=np.int64)
    trapped, inflows, pivots = np.zeros(down + 1), np.zeros((size, down)), np.zeros(size)
    state = -down
    with progress("eliminating", size + down, unit="state") as advance:
        while state < size:
            reached = eliminate(
                *matrix, window, ends, trapped, inflows, pivots, state, _WORK_AT_ONCE
            )
            advance(reached - state)
            state = reached
    tops = recurrent[pivots[recurrent] == 0]
    if len(tops) != 1:
        return None
    mantissas, powers = np.zeros(size), np.zeros(size, dtype=np.int64)
    substitute(inflows, pivots, tops[0], mantissas, powers)
    return np.ldexp(mantissas, powers - powers[mantissas > 0].max())


def totals_by_streaming(
    rows: BlockToeplitz, target: np.ndarray, reward: np.ndarray
) -> np.ndarray | None:
    """Return the mean sum of `reward` over the states visited before the mask `target`.

    Every state must lead to a target. None means that a total is beyond the range of a double.
    """
    from solvers.kernels.streamed_gth import add_up, eliminate_from_top

    size, down, matrix = _for_kernel(rows)
    falls, arrives, totals = np.zeros((size, down)), target.astype(float), np.zeros(size)
    left = size
    with progress("eliminating", size, unit="state") as advance:
        while left:
            now = eliminate_from_top(*matrix, reward, falls, arrives, totals, left, _WORK_AT_ONCE)
            advance(left - now)
            left = now
    add_up(falls, totals)
    return totals if np.isfinite(totals).all() else None


def _for_kernel(rows: BlockToeplitz) -> tuple[int, int, tuple[np.ndarray, ...]]:
    size, down, rest = rows.rest.shape[0], max(rows.lower_bandwidth, 1), rows.rest
    require("the embedded chain", memory=16 * size * (down + 4), steps=rows.nonzeros / _WORK_A_STEP)
    sparse_part = rest.indptr.astype(np.int64), rest.indices.astype(np.int32), rest.data
    return size, down, (*rows.pooled(), *sparse_part)
