"""`first_passage`: sort the states by what can become of them, then eliminate."""

import dataclasses
import functools
import warnings

import numpy as np
from scipy import sparse

from chains.chain import CTMC, DTMC, Chain
from chains.errors import ChainError, ChainWarning
from chains.report import Report, Tolerance
from chains.timed import TimedChain
from chains.typing import TargetsLike
from solvers.elimination import select
from solvers.elimination.graphs import product, reachable
from solvers.passage.conditional import conditional_means
from solvers.passage.law import PassageLaw, PassageMoments
from solvers.passage.result import FirstPassage
from solvers.passage.totals import totals_until_leaving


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
    tolerance = Tolerance.of(tol)
    target = chain.states.mask(targets)
    if isinstance(chain, TimedChain):
        from solvers.timed.passage import timed_first_passage

        result = timed_first_passage(chain, target, method, tol)
    else:
        result = _solve(chain, target, method, tol)
    if tolerance.explicit:
        tolerance.check(result.report.error, f"the passage by {result.report.method}")
    if np.isinf(result.mean).any():
        result._conditional = functools.partial(conditional_means, chain, target, method, tol)
    return result


def _solve(chain: DTMC | CTMC, target: np.ndarray, method: str, tol: float | None) -> FirstPassage:
    hopeless, sure = prob0_and_prob1(chain.moves, target)
    doubtful = ~(target | hopeless | sure)
    probability = (target | sure).astype(float)
    mean = np.where(target, 0.0, np.inf)
    reports, totals = [], None
    if doubtful.any():
        arriving = product(chain.moves, probability)[doubtful]
        (chances, _), report = totals_until_leaving(chain.moves, doubtful, arriving, method, tol)
        probability[doubtful] = np.minimum(chances, 1.0)  # 1 - 1e-20 may round upwards
        reports.append(report)
    if sure.any():
        (mean[sure], totals), report = totals_until_leaving(
            chain.moves, sure, np.ones(sure.sum()), method, tol
        )
        reports.append(report)
        _warn_of_overflow(chain, sure & np.isinf(mean))
    by_graph = Report("graph search", len(chain), 0.0, True, "no state needs an equation")
    worst = max(reports, key=lambda report: report.error, default=by_graph)
    report = dataclasses.replace(worst, states=len(chain))
    moments = PassageMoments(chain, target, sure, mean[sure], totals)
    law_from = functools.partial(
        PassageLaw, chain, target, hopeless, probability.copy(), moments, report, tol
    )
    return FirstPassage(probability, mean, chain.states, report, law_from)


def prob0_and_prob1(moves: sparse.csr_array, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the states that cannot reach a target, and the other non-targets that must.

    These are the Prob0 and Prob1 sets of model checking.
    """
    backwards = moves.T.tocsr()
    hopeless = ~reachable(backwards, target)
    if not hopeless.any():
        return hopeless, ~target
    backwards.data[target[backwards.indices]] = 0  # what follows a target does not matter
    backwards.eliminate_zeros()
    return hopeless, ~(target | reachable(backwards, hopeless))


def _warn_of_overflow(chain: Chain, overflowed: np.ndarray) -> None:
    if overflowed.any():
        warnings.warn(
            f"from {overflowed.sum():,} states, such as {chain.states[overflowed.argmax()]!r}, the "
            "targets are certain to be reached, but the mean time exceeds 1.8e308 and is given "
            "as inf",
            ChainWarning,
            stacklevel=4,
        )
