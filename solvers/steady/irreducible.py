"""The choice between elimination and iteration, for a chain with one class."""

import numpy as np
from scipy import sparse

from chains.errors import ChainError
from chains.report import Report
from solvers.elimination import select

METHODS = (*select.METHODS, "recursion")


def solve_irreducible(
    moves: sparse.csr_array, exit_rates: np.ndarray, method: str, tol: float | None
) -> tuple[np.ndarray, Report]:
    """Return the stationary vector by elimination or iteration."""
    if method == "recursion" and len(exit_rates) > 1:
        raise ChainError(
            "method='recursion' needs a chain that moves only one state down at a time, or only "
            "one state up, and this one jumps both ways: use method='auto'"
        )
    return select.directly_or_iteratively(
        moves,
        exit_rates,
        method,
        tol,
        directly=lambda elimination: elimination.shares(np.array([0, len(exit_rates)])),
        iteratively=lambda: _iterate(moves, exit_rates, tol),
    )


def _iterate(
    moves: sparse.csr_array, exit_rates: np.ndarray, tol: float | None
) -> tuple[np.ndarray, Report]:
    from solvers.steady.iterative import solve_iteratively

    return solve_iteratively(moves, exit_rates, tol)
