"""The stationary law by iteration, for chains whose elimination would fill the memory."""

import numpy as np
from scipy import sparse

from chains.progress import progress
from chains.report import Report, Tolerance
from solvers.steady.cycles import solve_by_cycles
from solvers.steady.krylov import METHOD, solve_with_bound

_WORST_ERROR = 1e-8  # without a tol, an error above the default is reported, up to this


def solve_iteratively(
    moves: sparse.csr_array,
    exit_rates: np.ndarray,
    tol: float | None,
    guess: np.ndarray | None = None,
) -> tuple[np.ndarray, Report]:
    """Return the stationary vector of an irreducible chain, from a `guess` if there is one.

    BiCGSTAB is the quicker, but is blind to weak links, so its result is taken only with a
    proven bound. Otherwise multilevel cycles solve the chain, with an estimate of their error.

    Raises
    ------
    ToleranceNotMet
        If the iteration does not converge, or cannot be shown to have converged.
    """
    size, tolerance = len(exit_rates), Tolerance.of(tol, ceiling=_WORST_ERROR)
    if size == 1:
        return np.ones(1), Report(METHOD, 1, 0.0, True)
    with progress("iterating", unit="iteration") as advance:
        problem = moves, exit_rates, tolerance.target, advance
        probabilities, report = solve_with_bound(*problem, guess) or solve_by_cycles(*problem)
    tolerance.check(report.error, f"iteration on {size:,} states", "use method='direct'")
    return probabilities, report
