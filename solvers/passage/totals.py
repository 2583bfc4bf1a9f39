"""The mean reward until a chain leaves a set of states, from each of them."""

from typing import Protocol

import numpy as np
from scipy import sparse

from chains.ingest import row_sums
from chains.report import Report
from solvers.elimination import select
from solvers.elimination.graphs import until_leaving
from solvers.passage.krylov import KrylovTotals


class Totals(Protocol):
    """A solver for the mean reward until the last state is reached."""

    def totals(self, reward: np.ndarray) -> np.ndarray:
        """See `Elimination.totals`."""


def totals_until_leaving(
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
