"""The Markov renewal equation, on a mesh that is refined until the tolerance is met."""

import math

import numpy as np

from chains import TimedChain
from chains.errors import ToleranceNotMet
from chains.progress import progress
from chains.report import Report
from solvers.mrgp.renewal.mesh import locate, refined
from solvers.mrgp.renewal.problem import Problem

METHOD = "Markov renewal equation"
SPARE_WORK = 5e10  # refinement may take this much arithmetic, or GROWTH times the first mesh's
GROWTH = 50
MOST_MESHES = 60
NOISE = 1e-14  # roughness that rounding alone may cause


class _OutOfWorkError(Exception):
    """Refinement has taken all that it may."""


class _Budget:
    """A count of arithmetic. Unlike a clock, it gives the same answers on every machine."""

    def __init__(self) -> None:
        self.spent, self.allowed = 0.0, math.inf

    def spend(self, work: float) -> None:
        self.spent += work
        if self.spent > 1.5 * self.allowed:
            raise _OutOfWorkError


def renewal_transient(
    chain: TimedChain, start: np.ndarray, times: np.ndarray, tol: float
) -> tuple[np.ndarray, Report]:
    """Return the distribution at each of the sorted `times`, and the report."""
    problem, budget = Problem(chain, start, times, tol), _Budget()
    probabilities, errors = np.empty((len(times), len(chain))), np.full(len(times), np.inf)
    mesh, threshold, backward, panels = problem.first_mesh(), tol / 4, False, 0
    with progress("solving", unit="panel") as advance:
        for _ in range(MOST_MESHES):
            unmet, spent = errors > tol, budget.spent
            coarser = probabilities[unmet] if backward else None
            try:
                attempt = problem.attempt(mesh, times[unmet], coarser, budget.spend, advance)
            except _OutOfWorkError:
                break
            probabilities[unmet], errors[unmet] = attempt.probabilities, attempt.errors
            panels = max(panels, len(mesh) - 1)
            if errors.max() <= tol:
                reason = f"{panels:,} panel{'s' * (panels != 1)} of time"
                return probabilities, Report(METHOD, len(chain), float(errors.max()), False, reason)
            if math.isinf(budget.allowed):
                budget.allowed = max(SPARE_WORK, GROWTH * budget.spent)
            affordable = len(mesh) * (budget.allowed - budget.spent) / (budget.spent - spent)
            # Only the times that have not met the tolerance are followed further.
            ends = times[errors > tol]
            needed = int(locate(mesh, ends[-1:])[0][0]) + 1
            mesh, roughness = mesh[: needed + 1], attempt.roughness[:needed]
            threshold = max(min(threshold, roughness.max()) / 2, NOISE)
            breakpoints, backward = problem.breakpoints_for(ends)
            finer = refined(
                mesh, roughness > threshold, breakpoints, max(affordable - 2 * needed, 0)
            )
            if not len(mesh) < len(finer) <= affordable:
                break
            mesh = finer
    raise _refusal(float(times[errors.argmax()]), float(errors.max()), panels, backward)


def _refusal(time: float, error: float, panels: int, jumps: bool) -> ToleranceNotMet:
    cause, remedy = "rounding is too large, or the distribution changes too abruptly", ""
    if jumps:
        cause = "the sums of the timers' values make too many jumps"
        remedy = ", or round those values to a few digits, so that the jumps coincide"
    return ToleranceNotMet(
        f"the tolerance cannot be met at t={time:g}, because {cause}: {panels:,} panels of time "
        f"leave an error of {error:.1e}; ask for tol={min(4 * error, 0.5):.0e} or more{remedy}"
    )
