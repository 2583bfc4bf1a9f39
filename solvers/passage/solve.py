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
    check_passage(report, tol)
    moments = PassageMoments(chain, target, sure, mean[sure], totals)
    law_from = functools.partial(
        PassageLaw, chain, target, hopeless, probability.copy(), moments, report, tol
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
