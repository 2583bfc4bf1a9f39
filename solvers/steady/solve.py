"""`stationary`: find the closed classes, and solve each."""

import numpy as np

from chains.chain import CTMC, DTMC, Chain
from chains.distribution import Distribution, initial_vector
from chains.errors import ChainError, NotUnique
from chains.ingest import SMALL_STATES
from chains.repeating import RepeatingChain
from chains.report import Report, Tolerance
from chains.structure import closed_classes
from chains.timed import TimedChain
from chains.typing import StartLike
from solvers.elimination.dense import small_law
from solvers.elimination.graphs import is_plainly_irreducible
from solvers.elimination.select import check_method, small_report
from solvers.steady.irreducible import METHODS, solve_irreducible
from solvers.steady.reducible import solve_classes
from solvers.steady.skip_free import solve_by_cuts

_CLASSES_SHOWN = 3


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
    if not isinstance(chain, DTMC | CTMC | TimedChain | RepeatingChain):
        raise ChainError(
            f"stationary takes a chain, not a {type(chain).__name__}: "
            "wrap a matrix in DTMC(...) or CTMC(...)"
        )
    check_method(method, METHODS)
    tolerance = Tolerance.of(tol)
    if isinstance(chain, RepeatingChain):
        from solvers.mg1_type.blocks import solve_blocks

        steady = solve_blocks(chain, initial, method)
        tolerance.check(steady.report.error, steady.report.method)
        return steady
    if isinstance(chain, TimedChain):
        from solvers.timed.steady import timed_steady_state

        return timed_steady_state(chain, initial, method, tol).distribution
    start = None if initial is None else initial_vector(chain.states, initial)
    probabilities, report = _solve(chain, start, method, tol)
    tolerance.check(report.error, report.method)
    return Distribution(probabilities, chain.states, report)


def _solve(
    chain: Chain, start: np.ndarray | None, method: str, tol: float | None
) -> tuple[np.ndarray, Report]:
    if method in ("auto", "direct") and (solved := _solve_small(chain, tol)):
        return solved
    # The recursion proves the chain irreducible as it goes, in less time than a search takes.
    if solved := solve_by_cuts(chain.moves, chain.bandwidth, method, tol):
        return solved
    classes = None if is_plainly_irreducible(chain.moves) else closed_classes(chain.moves)
    if classes is None or len(classes[0]) == len(chain):
        return solve_irreducible(chain.moves, chain.exit_rates, method, tol)
    if len(classes) > 1 and start is None:
        raise not_unique(chain, classes)
    return solve_classes(chain.moves, classes, start, method, tol)


def _solve_small(chain: Chain, tol: float | None) -> tuple[np.ndarray, Report] | None:
    """The usual case in a loop: few states, one class, and nothing beyond the reach of doubles."""
    size = len(chain.exit_rates)
    if size > SMALL_STATES:
        return None
    report = small_report(size)
    if tol is not None and tol < report.error:
        return None
    law = small_law(chain._moves_as_array())
    return None if law is None else (law, report)


def not_unique(chain: Chain, classes: list[np.ndarray]) -> NotUnique:
    """Return the error for a chain with several closed `classes` and no start."""
    shown = ", ".join(repr(chain.states[members[0]]) for members in classes[:_CLASSES_SHOWN])
    more = ", ..." if len(classes) > _CLASSES_SHOWN else ""
    return NotUnique(
        f"the chain has {len(classes):,} closed classes (those of the states {shown}{more}), so "
        "the long run depends on the start: pass initial=, a state or a distribution"
    )
