"""Passage equations whose elimination would fill in too much."""

import numpy as np
from scipy import sparse

from chains.progress import progress
from chains.report import Tolerance

# Without a tolerance from the user, a result that cannot be brought to 1e-12 is taken up to here.
_TOLERABLE = 1e-6
_PATIENCE = 500  # the residual stands still for long where the targets are rarely reached
_ROUNDING = 2.0**-52


class KrylovTotals:
    """Mean rewards until the last state is reached, by BiCGSTAB, with a bound on their error.

    The inverse of the system has no negative entry. So a residual within a fraction e of the
    reward in every state puts each total within the fraction e of its true value.
    """

    def __init__(self, moves: sparse.csr_array, exit_rates: np.ndarray, tol: float | None) -> None:
        from solvers.bicgstab import Equations

        self._equations = Equations(moves, exit_rates)
        self._exit_rates = exit_rates[:-1]
        self._tolerance = Tolerance.of(tol, ceiling=_TOLERABLE)
        self.error = 0.0

    def totals(self, reward: np.ndarray) -> np.ndarray:
        """See `Elimination.totals`. The error is relative, or absolute if some reward is 0."""
        reward, target = reward[:-1], self._tolerance.target / 2
        if reward.all():
            totals, error = self._solve(reward, reward, target)
            error += _ROUNDING
        else:  # a residual of e for each jump adds up to e times the number of jumps
            jumps, doubt = self._solve(self._exit_rates, self._exit_rates, 0.25)
            totals, error = jumps, np.inf
            if doubt < 1:
                totals, error = self._solve(
                    reward, self._exit_rates * (1 - doubt) / jumps.max(), target
                )
                error += _ROUNDING * float(totals.max())
        self._tolerance.check(
            error,
            "the passage by iteration",
            "use method='direct', which copes with targets that are rarely reached",
        )
        self.error = max(self.error, error)
        # No true total is below the reward before the first jump, so this adds no error.
        return np.append(np.maximum(totals, reward / self._exit_rates), 0.0)

    def _solve(
        self, reward: np.ndarray, yardstick: np.ndarray, target: float
    ) -> tuple[np.ndarray, float]:
        """Return the totals, and the largest residual as a share of `yardstick`."""
        from solvers.bicgstab import Approximation, largest_ratio

        totals = Approximation(self._equations, np.append(reward, 0.0), _PATIENCE)
        with progress("iterating", unit="iteration") as advance:
            for done in totals.refine(np.append(target * yardstick, 1.0)):
                advance(done)
        share = largest_ratio(totals.residual.bounds()[:-1], yardstick)
        return totals.values[:-1], share * (1 + 1e-9)
