"""What a chain shows at given times: its distribution, or the mean of a reward."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from chains.chain import CTMC, DTMC, Chain
from chains.distribution import initial_vector, state_values
from chains.errors import ChainError
from chains.limits import require
from chains.numerics.times import checked_times
from chains.report import Report, Tolerance
from solvers.transients.process import ROUNDOFF, Functional, Process
from solvers.transients.reported import reported
from solvers.transients.select import solve_transient

# Reads a functional of a chain, from a start, at given times and to a tolerance.
Reader = Callable[
    [Any, np.ndarray, np.ndarray, Functional, float | None], tuple[np.ndarray, Report]
]


def mean_reward(
    read: Reader,
    chain: Chain,
    initial: Any,
    reward: Any,
    t: Any,
    tol: float | None,
    accumulated: bool = False,
) -> Any:
    """Return the mean reward at the finite times `t`, or that `accumulated` up to them."""
    times = times_for(chain, t)
    start, values = initial_vector(chain.states, initial), state_values(chain.states, reward)
    scale = math.ldexp(1, math.frexp(np.abs(values).max())[1] - 1)  # keeps the sums in range
    functional = Functional(np.column_stack([values / scale, np.ones(len(values))]), accumulated)
    readings, report = read(chain, start, times.ravel(), functional, tol)
    if math.isinf(float(np.abs(readings[:, 0]).max(initial=0)) * scale):
        raise ChainError(f"a reward of {scale:.3g} adds up to more than 1e308: use a larger unit")
    spread = max(float(values.max()), 0.0) - min(float(values.min()), 0.0)
    duration = float(times.max(initial=0)) if accumulated else 1.0
    report = replace(report, error=report.error * spread * duration)
    return reported((readings[:, 0] * scale).reshape(times.shape), report)


def markov_readings(
    chain: DTMC | CTMC,
    start: np.ndarray,
    times: np.ndarray,
    functional: Functional,
    tol: float | None,
) -> tuple[np.ndarray, Report]:
    """Read the functional at `times`, in their order. The last of a functional's functions is 1."""
    size, tolerance = len(chain), Tolerance.of(tol, ceiling=1e-3)
    if not len(times):
        return functional.blank(0, size), Report("no steps", size, 0.0, True)

    increasing = bool((times[1:] > times[:-1]).all())
    distinct, position = (times, None) if increasing else np.unique(times, return_inverse=True)
    if functional.values is None:
        what = f"storing {len(times):,} distributions (expected_reward stores none)"
        require(what, memory=8 * size * len(times) * (1 if increasing else 2))
    readings, report = solve_transient(Process(chain), start, distinct, functional, tolerance)

    error = report.error
    if error > tolerance.target:
        # The errors upwards and downwards add up to this and differ by the mass gained, and a
        # set of states suffers only the larger of the two.
        error = min(error, (error + _mass_gained(readings, distinct, functional)) / 2)
    tolerance.check(error, f"{report.method} up to t={distinct[-1]}")
    report = replace(report, states=size, error=error)
    return readings if position is None else readings[position], report


def _mass_gained(readings: np.ndarray, times: np.ndarray, functional: Functional) -> float:
    """A bound on how far rounding has moved the total probability, at any time."""
    masses = readings.sum(axis=1) if functional.values is None else readings[:, -1]
    if functional.accumulated:
        masses = masses[times > 0] / times[times > 0].astype(float)
    return float(np.abs(masses - 1).max(initial=0)) + 64 * ROUNDOFF


def times_for(chain: Any, t: Any) -> np.ndarray:
    """Return a new array of times: floats, or for a DTMC whole numbers of any size."""
    if not isinstance(chain, Chain):
        raise ChainError(f"a {type(chain).__name__} is not a chain: wrap it in DTMC or CTMC")
    return checked_times(t, "the steps of a DTMC" if isinstance(chain, DTMC) else None)
