"""`first_passage`: sort the states by what can become of them, then eliminate."""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np
from scipy import sparse

from chains.chain import CTMC, DTMC, Chain
from chains.errors import ChainError, ChainWarning
from chains.ingest import row_sums
from chains.report import Report, checked_tol
from chains.timed import TimedChain
from solvers.elimination import select
from solvers.elimination.graphs import product, reachable, until_leaving
from solvers.passage.krylov import KrylovTotals
from solvers.passage.law import Moments, PassageLaw, Totals
from solvers.passage.result import FirstPassage


def first_passage(
    chain: Chain, targets: Any, method: str = "auto", tol: float | None = None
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

    Examples
    --------
    >>> first_passage(CTMC([[0, 2, 6], [0, 0, 0], [0, 0, 0]]), [1]).probability
    array([0.25, 1.  , 0.  ])
    """
    if not isinstance(chain, DTMC | CTMC | TimedChain):
        raise ChainError(
            f"first_passage takes a chain, not a {type(chain).__name__}: "
            "wrap a matrix in DTMC(...) or CTMC(...)"
        )
    select.check_method(method, select.METHODS)
    checked_tol(tol)
    target = chain.states.mask(targets)
    if isinstance(chain, TimedChain):
        from solvers.timed.passage import timed_first_passage

        result = timed_first_passage(chain, target, method, tol)
    else:
        result = _solve(chain, target, method, tol)
    select.check_reached(result.report, tol)
    return result


def _solve(chain: DTMC | CTMC, target: np.ndarray, method: str, tol: float | None) -> FirstPassage:
    hopeless, sure = fates(chain.moves, target)
    doubtful = ~(target | hopeless | sure)
    probability = (target | sure).astype(float)
    mean = np.where(target, 0.0, np.inf)
    reports, totals = [], None
    if doubtful.any():
        arriving = product(chain.moves, probability)[doubtful]
        (chances, _), report = _totals(chain.moves, doubtful, arriving, method, tol)
        probability[doubtful] = np.minimum(chances, 1.0)  # 1 - 1e-20 may round upwards
        reports.append(report)
    if sure.any():
        (mean[sure], totals), report = _totals(chain.moves, sure, np.ones(sure.sum()), method, tol)
        reports.append(report)
        _warn_of_overflow(chain, sure & np.isinf(mean))
    by_graph = Report("graph search", len(chain), 0.0, True, "no state needs an equation")
    worst = max(reports, key=lambda report: report.error, default=by_graph)
    report = dataclasses.replace(worst, states=len(chain))
    moments = Moments(chain, target, sure, mean[sure], totals)
    law_from = functools.partial(
        PassageLaw, chain, target, hopeless, probability.copy(), moments, report, tol
    )
    return FirstPassage(probability, mean, chain.states, report, law_from)


def fates(moves: sparse.csr_array, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the states that cannot reach a target, and the other non-targets that must."""
    backwards = moves.T.tocsr()
    hopeless = ~reachable(backwards, target)
    if not hopeless.any():
        return hopeless, ~target
    backwards.data[target[backwards.indices]] = 0  # what follows a target does not matter
    backwards.eliminate_zeros()
    return hopeless, ~(target | reachable(backwards, hopeless))


def _totals(
    moves: sparse.csr_array, inside: np.ndarray, reward: np.ndarray, method: str, tol: float | None
) -> tuple[tuple[np.ndarray, Totals], Report]:
    """Return the mean reward earned until the chain leaves `inside`, and the solver for others."""
    stopped = until_leaving(moves, inside)
    exit_rates, reward = row_sums(stopped), np.append(reward, 0.0)

    def solve(solver: Totals) -> tuple[np.ndarray, Totals]:
        return solver.totals(reward)[:-1], solver

    def iterate() -> tuple[tuple[np.ndarray, Totals], Report]:
        solver = KrylovTotals(stopped, exit_rates, tol)
        return solve(solver), Report("BiCGSTAB", len(reward), solver.error, True)

    return select.directly_or_iteratively(
        stopped, exit_rates, method, tol, directly=solve, iteratively=iterate, root=len(reward) - 1
    )


def _warn_of_overflow(chain: Chain, overflowed: np.ndarray) -> None:
    if overflowed.any():
        warnings.warn(
            f"from {overflowed.sum():,} states, such as {chain.states[overflowed.argmax()]!r}, the "
            "targets are reached for sure, but the mean time exceeds 1.8e308 and is given as inf",
            ChainWarning,
            stacklevel=4,
        )
