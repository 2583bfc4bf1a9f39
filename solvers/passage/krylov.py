"""Passage equations whose elimination would fill in too much."""

import numpy as np
from scipy import sparse

from chains.errors import ToleranceNotMet
from chains.limits import require
from chains.progress import progress
from chains.report import DEFAULT_TOL

_ROUNDS = 8
_STEPS_PER_ROUND = 1000
# Without a tolerance from the user, a result that rounding keeps from 1e-12 is taken up to here.
_TOLERABLE = 1e-6


class KrylovTotals:
    """Mean rewards until the last state is reached, by BiCGSTAB, with a bound on their error.

    The inverse of the system has no negative entry. So a residual within a fraction e of the
    reward in every state puts each total within the fraction e of its true value.
    """

    def __init__(self, moves: sparse.csr_array, exit_rates: np.ndarray, tol: float | None) -> None:
        size = len(exit_rates) - 1
        require("iteration on this chain", memory=24 * moves.nnz + 120 * size)
        self._exit_rates, self._tol = exit_rates[:-1], tol
        self._jumps = sparse.csr_array(moves[:-1, :-1])
        self._jumps.data /= np.repeat(self._exit_rates, np.diff(self._jumps.indptr))
        self._rounding = 2.0**-53 * (np.diff(moves.indptr)[:-1] + 2)
        self.error = 0.0

    def totals(self, reward: np.ndarray) -> np.ndarray:
        """See `Elimination.totals`. The error is relative, or absolute if some reward is 0."""
        per_jump = reward[:-1] / self._exit_rates
        if per_jump.all():
            solution, error = self._refine(per_jump, yardstick=per_jump)
        else:  # a residual of e in each state adds up to e times the number of jumps
            ones = np.ones(len(per_jump))
            jumps, doubt = self._refine(ones, yardstick=ones)
            most = jumps.max() / (1 - doubt) if doubt < 1 else np.finfo(float).max
            solution, error = self._refine(per_jump, yardstick=ones / most)
        allowed = self._tol or _TOLERABLE
        if not error <= allowed:
            raise ToleranceNotMet(
                f"iteration bounds the error of the passage only by {error:.1e}, not {allowed:g}, "
                "as happens when the targets are rarely reached: ask for a larger tol"
            )
        self.error = max(self.error, error)
        return np.append(solution, 0.0)

    def _refine(self, reward: np.ndarray, yardstick: np.ndarray) -> tuple[np.ndarray, float]:
        """Restart from the true residual until it is small beside `yardstick`, or stops falling."""
        from scipy.sparse.linalg import LinearOperator, bicgstab

        jumps = self._jumps
        system = LinearOperator(jumps.shape, lambda x: x - jumps @ x, dtype=float)
        solution, residual, error = np.zeros(len(reward)), reward, np.inf
        with progress("iterating") as advance, np.errstate(all="ignore"):
            for _ in range(_ROUNDS):
                # From a residual in a few states alone the method would break down at once.
                guess, scale = np.full(len(reward), 1e-3), np.abs(residual).max()
                step, _ = bicgstab(
                    system,
                    residual / scale,
                    guess,
                    rtol=1e-8,
                    maxiter=_STEPS_PER_ROUND,
                    callback=lambda _: advance(1),
                )
                # No total is below one jump's reward. The bound is that of this trial itself.
                trial = np.maximum(solution + scale * step, reward)
                residual = reward + jumps @ trial - trial
                slack = self._rounding * (2 * trial + np.abs(residual))
                bound = float(np.max((np.abs(residual) + slack) / yardstick))
                if not bound < error:
                    break
                solution, gain, error = trial, error / bound, bound
                if error <= (self._tol or DEFAULT_TOL) or (gain < 2 and error < _TOLERABLE):
                    break
        return solution, error
