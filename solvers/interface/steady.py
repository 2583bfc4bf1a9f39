"""`stationary`, for any kind of chain."""

from chains.chain import CTMC, DTMC, Chain
from chains.distribution import Distribution
from chains.errors import ChainError
from chains.repeating import RepeatingChain
from chains.report import Tolerance
from chains.timed import TimedChain
from chains.typing import StartLike
from solvers.elimination.select import check_method
from solvers.mg1_type.blocks import solve_blocks
from solvers.mrgp.steady import timed_steady_state
from solvers.steady.irreducible import METHODS
from solvers.steady.solve import markov_stationary

_MARKOV = DTMC, CTMC


def stationary(
    chain: Chain | RepeatingChain,
    initial: StartLike = None,
    method: str = "auto",
    tol: float | None = None,
) -> Distribution:
    """Return the long-run fraction of time that a chain spends in each state.

    The direct methods never subtract, so each probability that a double can hold has nearly
    all its digits, however small it is.

    Parameters
    ----------
    chain
        A `DTMC`, `CTMC`, `TimedChain` or `RepeatingChain`. It may be periodic, reducible or
        absorbing.
    initial
        Where the chain starts: a state, a mapping from state to probability, an array or a
        `Distribution`. It matters only if there are several closed classes.
    method
        ``"auto"`` chooses from the structure and the predicted work, and ``"direct"`` does so
        among the direct methods alone. ``"recursion"``, ``"banded"``, ``"dense"``,
        ``"multifrontal"`` and ``"iterative"`` each name one.
    tol
        The error allowed in the probability of any set of states. The default aims at 1e-12.

    Returns
    -------
    Distribution
        The probability of each state, with a report of the method and its error.

    Raises
    ------
    NotUnique
        If there are several closed classes and no `initial`.
    TooLarge
        If the method would need more memory than `chains.limits` allows.
    ToleranceNotMet
        If `tol` is out of reach.

    References
    ----------
    W. K. Grassmann, M. I. Taksar and D. P. Heyman, "Regenerative analysis and steady state
    distributions for Markov chains", 1985.

    G. Latouche and V. Ramaswami, "Introduction to Matrix Analytic Methods in Stochastic Modeling",
    1999.

    Examples
    --------
    >>> from queuechains import CTMC, stationary
    >>> stationary(CTMC([[-3, 3], [1, -1]])).probabilities
    array([0.25, 0.75])
    """
    if isinstance(chain, _MARKOV):
        return markov_stationary(chain, initial, method, tol)
    if not isinstance(chain, TimedChain | RepeatingChain):
        raise ChainError(
            f"stationary takes a chain, not a {type(chain).__name__}: "
            "wrap a matrix in DTMC(...) or CTMC(...)"
        )
    check_method(method, METHODS)
    if isinstance(chain, TimedChain):
        return timed_steady_state(chain, initial, method, tol).distribution
    tolerance = Tolerance.of(tol)
    steady = solve_blocks(chain, initial, method)
    tolerance.check(steady.report.error, steady.report.method)
    return steady
