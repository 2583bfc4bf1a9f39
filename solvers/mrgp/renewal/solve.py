"""The choice of a route for the transient of a timed chain."""

from dataclasses import replace

import numpy as np

from chains import TimedChain
from chains.distribution import initial_vector
from chains.errors import ChainError
from chains.limits import require
from chains.report import GRID_TOL, Report, Tolerance
from solvers.mrgp.phase_expansion import Phases, in_phases
from solvers.mrgp.subordinated import Subordinated
from solvers.transients.process import Functional
from solvers.transients.readings import markov_readings

_MOST_PHASES = 50  # a longer Erlang law is cheaper as a density


def timed_readings(
    chain: TimedChain,
    start: np.ndarray,
    times: np.ndarray,
    functional: Functional,
    tol: float | None,
) -> tuple[np.ndarray, Report]:
    """Read the functional at `times`, as `markov_readings` does for a chain without timers."""
    tolerance = Tolerance.of(tol, GRID_TOL)
    if functional.accumulated:
        raise ChainError(
            "for a finite t, accumulated_reward takes a DTMC or a CTMC, not a TimedChain: "
            "give t=inf, or integrate expected_reward over time"
        )
    probabilities, report = timed_transient(chain, start, times, tolerance.target)
    return functional.read(probabilities).astype(float, copy=False), report


def timed_transient(
    chain: TimedChain, start: np.ndarray, times: np.ndarray, tol: float | None = None
) -> tuple[np.ndarray, Report]:
    """Return the distribution of `chain` at each of `times`, and a report.

    Parameters
    ----------
    start
        The distribution at time 0, when every timer starts afresh.
    times
        Finite times of at least 0, in any order. An expiry at t has happened by t.
    tol
        The error allowed in the probability of any set of states; 1e-8 by default.
    """
    tol = Tolerance.of(tol, GRID_TOL).target
    if not len(times):
        return np.empty((0, len(chain))), Report("no times", len(chain), 0.0, True)
    require(f"the distributions at {len(times):,} times", memory=56 * len(times) * len(chain))
    start = np.asarray(start, dtype=float)
    ordered, rows = np.unique(np.asarray(times, dtype=float), return_inverse=True)
    if phases := in_phases(Subordinated.of(chain), _MOST_PHASES, most_states=0):
        probabilities, report = _phase_transient(phases, start, ordered, tol)
    else:
        from solvers.mrgp.renewal.projection import projected_transient  # brings in numba

        probabilities, report = projected_transient(chain, start, ordered, tol)
    return probabilities[rows], report


def _phase_transient(
    phases: Phases, start: np.ndarray, times: np.ndarray, tol: float
) -> tuple[np.ndarray, Report]:
    """Solve the chain of (state, phase), and sum over the phases."""
    start = initial_vector(phases.chain.states, start @ phases.fresh)
    # The solver's own tolerance costs little more, and keeps the digits of rare states.
    probabilities, report = markov_readings(phases.chain, start, times, Functional(), None)
    if report.error > tol:
        probabilities, report = markov_readings(phases.chain, start, times, Functional(), tol)
    method, reason = f"{report.method} over phases", "every timer's law is exactly of phase type"
    return phases.by_state(probabilities), replace(report, method=method, reason=reason)
