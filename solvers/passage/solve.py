"""First passage in a DTMC or a CTMC: sort the states by what can become of them, and eliminate."""

import dataclasses
import functools
import warnings

import numpy as np
from scipy import sparse

from chains.chain import CTMC, DTMC, Chain
from chains.errors import ChainWarning
from chains.report import Report, Tolerance
from solvers.elimination.graphs import product, reachable
from solvers.passage.law import PassageLaw, PassageMoments
from solvers.passage.result import FirstPassage
from solvers.passage.totals import totals_until_leaving


def markov_passage(
    chain: DTMC | CTMC, target: np.ndarray, method: str, tol: float | None
) -> FirstPassage:
    """Return the passage to the states of the mask `target`; see `first_passage`."""
    prob0, prob1 = prob0_and_prob1(chain.moves, target)
    maybe = ~(target | prob0 | prob1)
    probability = (target | prob1).astype(float)
    mean = np.where(target, 0.0, np.inf)
    reports, totals = [], None
    if maybe.any():
        arriving = product(chain.moves, probability)[maybe]
        (chances, _), report = totals_until_leaving(chain.moves, maybe, arriving, method, tol)
        probability[maybe] = np.minimum(chances, 1.0)  # 1 - 1e-20 may round upwards
        reports.append(report)
    if prob1.any():
        (mean[prob1], totals), report = totals_until_leaving(
            chain.moves, prob1, np.ones(prob1.sum()), method, tol
        )
        reports.append(report)
        _warn_of_overflow(chain, prob1 & np.isinf(mean))
    by_graph = Report("graph search", len(chain), 0.0, True, "no state needs an equation")
    worst = max(reports, key=lambda report: report.error, default=by_graph)
    report = dataclasses.replace(worst, states=len(chain))
    check_passage(report, tol)
    moments = PassageMoments(chain, target, prob1, mean[prob1], totals)
    law_from = functools.partial(
        PassageLaw, chain, target, prob0, probability.copy(), moments, report, tol
    )
    return FirstPassage(probability, mean, chain.states, report, law_from)


def check_passage(report: Report, tol: float | None) -> None:
    """Refuse a passage whose error is above a `tol` that the caller gave."""
    if tol is not None:
        Tolerance.of(tol).check(report.error, f"the passage by {report.method}")


def prob0_and_prob1(moves: sparse.csr_array, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the states that cannot reach a target, and the other non-targets that must.

    These are the Prob0 and Prob1 sets of model checking.
    """
    backwards = moves.T.tocsr()
    prob0 = ~reachable(backwards, target)
    if not prob0.any():
        return prob0, ~target
    backwards.data[target[backwards.indices]] = 0  # what follows a target does not matter
    backwards.eliminate_zeros()
    return prob0, ~(target | reachable(backwards, prob0))


def _warn_of_overflow(chain: Chain, overflowed: np.ndarray) -> None:
    if overflowed.any():
        warnings.warn(
            f"from {overflowed.sum():,} states, such as {chain.states[overflowed.argmax()]!r}, the "
            "targets are certain to be reached, but the mean time exceeds 1.8e308 and is given "
            "as inf",
            ChainWarning,
            stacklevel=4,
        )
