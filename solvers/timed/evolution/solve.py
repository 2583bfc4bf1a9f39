"""The choice of a route for the transient of a timed chain."""

import numpy as np

from chains import TimedChain
from chains.limits import require
from chains.report import GRID_TOL, Report, checked_tol
from solvers.timed.evolution.phases import phase_forms, phase_transient


def timed_transient(
    chain: TimedChain, start: np.ndarray, times: np.ndarray, tol: float | None = None
) -> tuple[np.ndarray, Report]:
    """Return the distribution of `chain` at each of `times`, and a report.

    Parameters
    ----------
    start
        The distribution at time 0, when every timer starts afresh.
    times
        Finite times of at least 0, in any order. A ring at t has happened by t.
    tol
        The error allowed in the probability of any set of states; 1e-8 by default.
    """
    tol = checked_tol(tol, GRID_TOL)
    if not len(times):
        return np.empty((0, len(chain))), Report("no times", len(chain), 0.0, True)
    require(f"the distributions at {len(times):,} times", memory=56 * len(times) * len(chain))
    start = np.asarray(start, dtype=float)
    ordered, rows = np.unique(np.asarray(times, dtype=float), return_inverse=True)
    if (forms := phase_forms(chain)) is not None:
        probabilities, report = phase_transient(chain, forms, start, ordered, tol)
    else:
        from solvers.timed.evolution.nearby import nearby_transient  # brings in numba

        probabilities, report = nearby_transient(chain, start, ordered, tol)
    return probabilities[rows], report
