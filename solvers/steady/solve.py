"""The steady state of a DTMC or a CTMC: find the closed classes, and solve each."""

import numpy as np

from chains.chain import Chain
from chains.distribution import Distribution, initial_vector
from chains.errors import NotUnique
from chains.ingest import SMALL_STATES
from chains.report import Report, Tolerance
from chains.structure import closed_classes
from chains.typing import StartLike
from solvers.elimination.dense import small_law
from solvers.elimination.graphs import is_plainly_irreducible
from solvers.elimination.select import check_method, small_report
from solvers.steady.irreducible import METHODS, solve_irreducible
from solvers.steady.reducible import solve_classes
from solvers.steady.skip_free import solve_by_cuts

_CLASSES_SHOWN = 3


def markov_stationary(
    chain: Chain, initial: StartLike = None, method: str = "auto", tol: float | None = None
) -> Distribution:
    """Return `stationary` of a DTMC or a CTMC."""
    check_method(method, METHODS)
    tolerance = Tolerance.of(tol)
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
