"""`first_passage`, for any kind of chain."""

import functools

import numpy as np
from scipy import sparse

from chains.chain import CTMC, DTMC, Chain
from chains.errors import ChainError
from chains.report import Tolerance
from chains.timed import TimedChain
from chains.typing import TargetsLike
from solvers.elimination import select
from solvers.mrgp.passage import sojourn_matrices, timed_first_passage
from solvers.passage.conditional import conditional_means
from solvers.passage.result import FirstPassage
from solvers.passage.solve import markov_passage


def first_passage(
    chain: Chain, targets: TargetsLike, method: str = "auto", tol: float | None = None
) -> FirstPassage:
    """Return the chance of reaching `targets`, and the time that it takes, from every state.

    The graph of the chain says which chances are exactly 0 or 1. The others, and the mean
    times, come from an elimination that never subtracts, so a chance of 1e-200 and a mean of
    1e200 keep their digits.

    Parameters
    ----------
    chain
        A `DTMC`, `CTMC` or `TimedChain`.
    targets
        A state, a collection of states, a boolean mask or a predicate.
    method, tol
        As for `stationary`, but there is no ``"recursion"``.

    Returns
    -------
    FirstPassage
        With arrays over all the states; ``[state]`` gives the values for one.

    Raises
    ------
    ChainError
        If a target is not a state of the chain.
    ToleranceNotMet
        If `tol` cannot be met.
    TooLarge
        If the work exceeds the `limits`.

    References
    ----------
    J. G. Kemeny and J. L. Snell, "Finite Markov Chains", 1960.

    W. K. Grassmann, M. I. Taksar and D. P. Heyman, "Regenerative analysis and steady state
    distributions for Markov chains", 1985.

    Examples
    --------
    >>> from queuechains import CTMC, first_passage
    >>> first_passage(CTMC([[0, 2, 6], [0, 0, 0], [0, 0, 0]]), [1]).probability
    array([0.25, 1.  , 0.  ])
    """
    if not isinstance(chain, DTMC | CTMC | TimedChain):
        raise ChainError(
            f"first_passage takes a chain, not a {type(chain).__name__}: "
            "wrap a matrix in DTMC(...) or CTMC(...)"
        )
    select.check_method(method, select.METHODS)
    tol = Tolerance.of(tol).given
    target = chain.states.mask(targets)
    if isinstance(chain, TimedChain):
        result = timed_first_passage(chain, target, method, tol)
    else:
        result = markov_passage(chain, target, method, tol)
    if np.isinf(result.mean).any():
        result._conditional = functools.partial(_conditional_means, chain, target, method, tol)
    return result


def _conditional_means(
    chain: Chain, target: np.ndarray, method: str, tol: float | None
) -> tuple[np.ndarray, float]:
    if isinstance(chain, TimedChain):
        moves, lengths = sojourn_matrices(chain, target)
    else:
        moves, lengths = chain.moves, sparse.eye_array(len(chain), format="csr")
    return conditional_means(moves, lengths, target, method, tol)
