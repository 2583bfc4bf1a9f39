"""The mean passage time, given that a target is reached.

With h the chance of arriving, E[T; T < inf] is the total of the reward h on the way. Where h
underflows, it is found again in a larger unit from the states at which it is known.
"""

import numpy as np
from scipy import sparse

from chains.errors import ToleranceNotMet
from chains.limits import require
from solvers.elimination.graphs import product, reachable
from solvers.passage.totals import totals_until_leaving

_SMALLEST = 1e-200  # of the chances that are taken from one elimination
_STEPS_A_MOVE = 10  # what one pass counts as against the limit


def conditional_means(
    moves: sparse.csr_array,
    lengths: sparse.csr_array,
    target: np.ndarray,
    method: str,
    tol: float | None,
) -> tuple[np.ndarray, float]:
    """Return the means, which are nan where no target can be reached, and their relative error.

    `moves` lead from one sojourn to the next, and `lengths` takes h to E[length; arrival].
    """
    pending = reachable(sparse.csr_array(moves.T), target) & ~target
    # The chance is mantissa * 2**exponent, and `times` holds the conditional means.
    mantissa, exponent = target.astype(float), np.zeros(len(target), dtype=np.int64)
    times, error, work = np.where(target, 0.0, np.nan), 0.0, 0
    while pending.any():
        rows = moves[pending]
        work += _STEPS_A_MOVE * rows.nnz
        require("the conditional means of passages this unlikely", steps=work)
        border = np.zeros(len(target), dtype=bool)
        border[rows.indices] = True
        border &= mantissa > 0
        known = np.zeros(len(target))
        scale = exponent[border].max()
        known[border] = np.ldexp(mantissa[border], exponent[border] - scale)
        (chances, solver), report = totals_until_leaving(
            moves, pending, product(rows, known), method, tol
        )
        reward = product(rows, known * np.where(known > 0, times, 0.0))
        known[pending] = chances
        # A timer with an infinite mean must not meet a chance of 0.
        reward += lengths[pending][:, known > 0] @ known[known > 0]
        infinite = reachable(sparse.csr_array(rows[:, pending].T), np.isinf(reward))
        totals = solver.totals(np.append(np.where(infinite, 0.0, reward), 0.0))[:-1]
        # The error of iteration is absolute, so it settles only the largest chances.
        sound = chances >= min(1.0 if report.proven else _SMALLEST, chances.max() / 1000)
        if chances[sound].min() < 1e-305:
            raise ToleranceNotMet(
                "the conditional means depend on a move whose chance is below 1e-300, which a "
                "double cannot hold: leave out that move, or make it likelier"
            )
        settled = np.flatnonzero(pending)[sound]
        if (~infinite & (totals < 1e-305))[sound][lengths[settled].sum(axis=1) > 0].any():
            raise ToleranceNotMet(
                "a chance of arriving times its conditional mean is below 1e-305, which a double "
                "cannot hold: use a smaller unit of time, so that the rates are nearer 1"
            )
        times[settled] = np.where(infinite, np.inf, totals)[sound] / chances[sound]
        mantissa[settled], powers = np.frexp(chances[sound])
        exponent[settled], pending[settled] = powers + scale, False
        error += 2 * report.error / (chances[sound].min() if report.proven else 1.0)
    return times, error
