"""`gth`: stationary vectors of plain arrays, without chain objects."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from chains.chain import CTMC, DTMC, Chain
from chains.errors import ChainError, InvalidChain, NotUnique
from chains.ingest import SMALL_STATES, as_numbers
from chains.limits import require
from chains.validation import rounding_slack
from solvers.elimination.dense import compiled_laws
from solvers.steady.solve import markov_stationary

# So much takes a kernel well under a second, and little memory if it has to be converted.
_ENTRIES_PER_CALL = 2**22


def gth(array: ArrayLike) -> np.ndarray:
    """Return the stationary vector of a dense matrix, or of each matrix in a stack.

    This is the elimination of Grassmann, Taksar and Heyman. It never subtracts, so each
    probability has nearly all its digits, however small it is. For named states, sparse matrices,
    a choice among closed classes or a report, use `stationary`.

    Parameters
    ----------
    array
        Of shape ``(n, n)`` or ``(..., n, n)``. Each matrix is stochastic, a generator, or rates
        with an empty diagonal; a row holds the moves out of a state. The array is not changed.

    Returns
    -------
    numpy.ndarray
        The probabilities, of shape ``(n,)`` or ``(..., n)``.

    Raises
    ------
    InvalidChain
        If a matrix is none of these. The message names the matrix and the entry or row.
    NotUnique
        If a matrix has several closed classes.

    References
    ----------
    W. K. Grassmann, M. I. Taksar and D. P. Heyman, "Regenerative analysis and steady state
    distributions for Markov chains", 1985.

    Examples
    --------
    >>> from queuechains import gth
    >>> gth([[[-3, 3], [1, -1]], [[0.5, 0.5], [0.5, 0.5]]]).tolist()
    [[0.25, 0.75], [0.5, 0.5]]
    """
    matrices = _as_stack(array)
    size = matrices.shape[-1]
    stack, slack = matrices.reshape(-1, size, size), rounding_slack(matrices.dtype)
    laws, step = np.empty((len(stack), size)), max(1, _ENTRIES_PER_CALL // size**2)
    for first in range(0, len(stack), step):
        piece, found = stack[first : first + step], None
        if size <= SMALL_STATES:
            found = compiled_laws(np.ascontiguousarray(piece, dtype=float), slack)
        laws[first : first + step] = np.nan if found is None else found
    # The rest go the long way, which either solves a matrix or says what is wrong with it.
    for k in np.isnan(laws[:, 0]).nonzero()[0]:
        index = np.unravel_index(k, matrices.shape[:-2]) if matrices.ndim > 2 else ()
        name = f"matrix {list(map(int, index))} of the stack" if index else "the matrix"
        laws[k] = _through_a_chain(stack[k], slack, name)
    return laws.reshape(matrices.shape[:-1])


def _as_stack(array: Any) -> np.ndarray:
    for item in array if isinstance(array, list | tuple) else [array]:
        if sparse.issparse(item) or isinstance(item, Chain) or hasattr(item, "columns"):
            raise ChainError(
                f"gth takes plain arrays, not a {type(item).__name__}: "
                "use stationary on a DTMC or CTMC"
            )
    matrices = as_numbers(array)
    if matrices.ndim < 2 or not matrices.shape[-2] == matrices.shape[-1] > 0:
        raise InvalidChain(
            f"the array has shape {matrices.shape}: give a square matrix, or a stack of them "
            "with shape (count, n, n)"
        )
    require("this stack", memory=8 * matrices.size // matrices.shape[-1])
    return matrices


def _through_a_chain(matrix: np.ndarray, slack: float, name: str) -> np.ndarray:
    diagonal = matrix.diagonal()
    with np.errstate(all="ignore"):
        sums_to_one = np.abs(matrix.sum(axis=1, dtype=float) - 1).max() <= slack
    is_rates = not diagonal.any() or (diagonal.min() < 0 and not sums_to_one)
    kind = CTMC if is_rates else DTMC
    try:
        return markov_stationary(kind(matrix), method="direct").probabilities
    except InvalidChain as fault:
        raise InvalidChain(f"{name}, read as a {kind.__name__}: {fault}") from None
    except NotUnique:
        raise NotUnique(
            f"{name} has several closed classes, so its long run depends on the start: "
            f"use stationary({kind.__name__}(matrix), initial=...)"
        ) from None
