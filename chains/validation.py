"""Checks that a matrix is a chain, with errors that name the state and the value at fault."""

import functools
import warnings

import numpy as np

from chains.errors import ChainWarning, InvalidChain
from chains.ingest import Parts, row_of_entries, row_sums
from chains.states import States

# Rows nearer to 1 than this are kept digit for digit.
EXACT_ENOUGH = 1e-13
_TRANSPOSED = "the matrix looks transposed, so pass matrix.T (a row holds the moves out of a state)"


@functools.cache
def rounding_slack(dtype: np.dtype) -> float:
    """How far a row's sum may be off through the rounding of its number type alone."""
    return max(1e-10, 16 * float(np.finfo(dtype).eps)) if dtype.kind == "f" else 1e-10


def check_moves(parts: Parts, states: States, noun: str) -> None:
    """Refuse entries that are not finite, and moves that are negative."""
    if parts.sound:
        return
    moves = parts.moves
    bad = ~((moves.data > 0) & np.isfinite(moves.data))
    if bad.any():
        k = bad.argmax()
        row, column, value = row_of_entries(moves)[k], moves.indices[k], moves.data[k]
    elif not np.isfinite(parts.diagonal).all():
        row = column = np.isfinite(parts.diagonal).argmin()
        value = parts.diagonal[row]
    else:
        state = states[np.isfinite(parts.exit_rates).argmin()]
        raise InvalidChain(f"the row of state {state!r} sums to inf: use a smaller unit")
    raise _bad_entry(states[row], states[column], value, noun)


def stochastic(parts: Parts, states: States, slack: float, normalize: bool) -> Parts:
    """Check a transition matrix, and rescale its rows if they are off by rounding or if asked."""
    check_moves(parts, states, "probability")
    stay = parts.diagonal
    if stay.min() < 0:
        state, value = states[stay.argmin()], stay.min()
        if np.allclose(parts.exit_rates, -stay, rtol=1e-6, atol=0):
            raise InvalidChain(
                f"state {state!r} has the negative diagonal entry {value:g} and every row sums "
                "to 0: this is a generator, so use CTMC"
            )
        raise _bad_entry(state, state, value, "probability")
    totals = parts.exit_rates + stay
    worst = max(totals.max() - 1, 1 - totals.min())
    if worst <= EXACT_ENOUGH:
        return parts
    if worst > slack and not (normalize and totals.all()):
        raise _bad_row(parts, states, totals, slack, normalize)
    if worst > slack and _columns_sum_to_one(parts, totals):
        message = f"the rows were rescaled, but each column sums to 1: {_TRANSPOSED}"
        warnings.warn(message, ChainWarning, stacklevel=3)
    return _rescaled(parts, totals)


def check_generator(parts: Parts, states: States, slack: float) -> None:
    """Check rates: the diagonal is either empty, or minus the sum of the rest of each row."""
    check_moves(parts, states, "rate")
    diagonal, leaving = parts.diagonal, parts.exit_rates
    if parts.balanced or not diagonal.any():
        return
    gap = leaving + diagonal
    np.abs(gap, out=gap)
    gap /= slack
    off = gap > leaving
    if not off.any():
        return
    row = off.argmax()
    remedy = "make each row sum to 0, or leave the whole diagonal empty"
    if np.allclose(parts.off_diagonal.sum(axis=0), -diagonal, rtol=1e-4, atol=0):
        remedy = f"each column sums to 0: {_TRANSPOSED}"
    elif np.allclose(leaving + diagonal, 1, rtol=0, atol=1e-3):
        remedy = "every row sums to 1, so use DTMC"
    raise InvalidChain(
        f"the row of state {states[row]!r} sums to {leaving[row] + diagonal[row]:.12g}, not 0 (its "
        f"diagonal is {diagonal[row]:.12g} and its rates add to {leaving[row]:.12g}); {remedy}"
    )


def _rescaled(parts: Parts, totals: np.ndarray) -> Parts:
    moves = parts.off_diagonal
    if isinstance(moves, np.ndarray):
        moves /= totals[:, None]
    else:
        moves.data /= np.repeat(totals, np.diff(moves.indptr))
        moves.eliminate_zeros()
    return Parts(moves, parts.diagonal / totals, row_sums(moves), sound=True)


def _columns_sum_to_one(parts: Parts, totals: np.ndarray) -> bool:
    columns = parts.off_diagonal.sum(axis=0) + parts.diagonal
    return bool(np.abs(columns - 1).max() <= min(1e-3, np.abs(totals - 1).max() / 10))


def _bad_entry(source: object, target: object, value: float, noun: str) -> InvalidChain:
    fault = "is negative" if value < 0 else "is not a finite number"
    return InvalidChain(
        f"the {noun} {value:.12g} of the move from state {source!r} to state {target!r} {fault}: "
        f"each {noun} must be finite and at least 0"
    )


def _bad_row(
    parts: Parts, states: States, totals: np.ndarray, slack: float, normalize: bool
) -> InvalidChain:
    row = totals.argmin() if normalize else (np.abs(totals - 1) > slack).argmax()
    if _columns_sum_to_one(parts, totals):
        remedy = f"each column sums to 1: {_TRANSPOSED}"
    elif totals[row] == 0:
        remedy = "it has no move: put 1 on its diagonal to make it absorbing"
    else:
        remedy = "correct it, or pass normalize=True to rescale every row"
    return InvalidChain(
        f"the row of state {states[row]!r} sums to {totals[row]:.12g}, not 1; {remedy}"
    )
