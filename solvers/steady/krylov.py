"""The stationary law by BiCGSTAB, with a proven bound on its error.

Let -A be the generator without one likely state, the root, and let ``A t >= c > 0`` in every
state, so that t is roughly the mean time to the root. The inverse of A has no negative entry.
So a vector with the residual r differs from a multiple of the law by at most ``|r| t / c`` in
all. A weak link or a deep valley makes t too large to find, and then there is no result.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from chains.limits import thread_count
from chains.report import Report
from solvers.bicgstab import Approximation, Equations, Residual, largest_ratio
from solvers.elimination.threads import ThreadPool

METHOD = "BiCGSTAB iteration"
# A state whose share of all transitions is below this gets probability 0.
TRUSTED_FLOW = 1e-200

_FIRST_REDUCTION = 1e-7  # of the residual, before the size of each probability is known
_FROM_A_GUESS = 1e-3  # the same, where a guess gives those sizes
_RELATIVE_ERROR = 1e-5  # allowed in every state, however unlikely
_USUAL_SLACK = 50  # a typical residual is this much further within its limit than the worst
_ROUNDS = 30
_PATIENCE = 60  # the multilevel cycles are there for what takes long
_THREADED_FROM = 20_000
_ROUNDING = 2.0**-51  # of the weights, of their sum, and of the division by it


def solve_with_bound(
    moves: sparse.csr_array,
    exit_rates: np.ndarray,
    tol: float,
    advance: Callable[[float], None],
    guess: np.ndarray | None = None,
) -> tuple[np.ndarray, Report] | None:
    """Return the stationary vector of an irreducible chain, or None if `tol` cannot be proven.

    A `guess` has about the right proportions in every state, however unlikely.
    """
    size, target = len(exit_rates), tol - _ROUNDING
    equations = Equations(moves, exit_rates)
    threads = thread_count() if size >= _THREADED_FROM else 1
    with ThreadPool(min(threads, 2), advance) as pool, np.errstate(all="ignore"):
        scale = np.ones(size) if guess is None else guess * exit_rates
        scale = np.maximum(scale / scale.sum(), TRUSTED_FLOW)  # of the flow through each state
        grace = int(3 * size ** (1 / 3))  # the way across a grid in three dimensions
        weights = Approximation(
            equations, np.zeros(size), _PATIENCE, scale / exit_rates, True, grace
        )
        pool.run([weights.improve((_FIRST_REDUCTION if guess is None else _FROM_A_GUESS) * scale)])
        if weights.stalled or not 0 < weights.values.sum() < math.inf:
            return None

        # The times take the second core. Until they are known, the root's flow hints at them.
        # A weak link shows in times that take far longer to find than a cold start did.
        grace = min(grace, weights.iterations) if guess is None else grace
        times = _TimesToRoot(equations, exit_rates, weights.values, grace)
        scale = _rescaled(scale, weights.residual)
        allowed = _allowed(scale, _USUAL_SLACK * target, 4 * times.jumps_in_a_cycle)
        pool.run([weights.improve(allowed), times.search()])
        if (bound := times.bound()) is None:
            return None

        jumps = times.most_jumps()
        for _ in range(_ROUNDS):
            residuals = weights.residual.bounds()
            if largest_ratio(residuals, _flows(weights.residual)) <= _RELATIVE_ERROR / jumps:
                total = math.fsum(weights.values.data)
                probabilities, dropped = _normalised(weights, total)
                error = (float(np.sum(residuals * bound)) / total + dropped) * (1 + 1e-6)
                if 0 <= error <= target and probabilities.min() >= 0:
                    reason = f"{weights.iterations} iteration{'s' * (weights.iterations != 1)}"
                    return probabilities, Report(METHOD, size, error + _ROUNDING, True, reason)
            if weights.stalled:
                break
            scale = _rescaled(scale, weights.residual)
            pool.run([weights.improve(_allowed(scale, target, jumps))])
    return None


class _TimesToRoot:
    """Rough mean times to the state with the largest flow, given roughly stationary `weights`.

    The root stays in the equations, where it pays back what a whole cycle earns. That spares
    the iteration the tiny eigenvalue of a chain that is slowly absorbed.
    """

    def __init__(
        self, equations: Equations, exit_rates: np.ndarray, weights: np.ndarray, grace: int
    ) -> None:
        flows = weights * exit_rates
        self._root = root = int(flows.argmax())
        self._pace = float(flows.sum() / weights.sum())  # jumps in a unit of time
        self.jumps_in_a_cycle = float(flows.sum() / flows[root])
        # Time is earned for each jump too, so that a fast state needs no more digits than others.
        self._reward = 1 + exit_rates / self._pace
        constant = self._reward.copy()
        constant[root] -= 2 * weights.sum() / weights[root]
        self._times = Approximation(equations, constant, _PATIENCE, grace=grace)

    def search(self) -> Iterator[float]:
        """Iterate until every state's equation holds within half its reward."""
        return self._times.refine(self._reward / 2)

    def bound(self) -> np.ndarray | None:
        """Return t / c, which is at least the true mean times; None if the search failed."""
        margins = self._reward - self._times.residual.bounds()
        margins[self._root] = math.inf
        if not (margins >= self._reward / 4).all():
            return None
        times = self._times.values
        return (times - times[self._root] + 2.0**-50 * np.abs(times).max()) / margins.min()

    def most_jumps(self) -> float:
        """Estimate from above the mean number of jumps to the root, from the farthest state."""
        times = self._times.values
        return max(1.0, 2 * self._pace * float(times.max() - times[self._root]))


def _flows(residual: Residual) -> np.ndarray:
    """The mean of the flows in and out of each state: a fair scale even for a wrong weight."""
    return np.maximum(residual.sizes, TRUSTED_FLOW * residual.sizes.sum()) / 2


def _rescaled(scale: np.ndarray, residual: Residual) -> np.ndarray:
    """The flows, except where they have cancelled to the rounding error of the last `scale`."""
    return np.maximum(_flows(residual), 1e-15 * scale)


def _allowed(flows: np.ndarray, target: float, jumps: float) -> np.ndarray:
    """Residuals that meet both aims, if the root is never more than `jumps` away."""
    return np.minimum(target / 2 * (flows + flows.mean()), _RELATIVE_ERROR / 10 * flows) / jumps


def _normalised(weights: Approximation, total: float) -> tuple[np.ndarray, float]:
    """Return the probabilities, without those of untrusted flows, and what is dropped thereby."""
    probabilities, sizes = weights.values / total, weights.residual.sizes
    untrusted = sizes < TRUSTED_FLOW * sizes.sum()
    dropped = float(np.abs(probabilities[untrusted]).sum())
    probabilities[untrusted] = 0
    return probabilities, dropped
