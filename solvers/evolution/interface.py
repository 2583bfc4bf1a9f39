"""The public questions about a chain at given times."""

import math
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from chains.chain import CTMC, DTMC, Chain
from chains.distribution import Distribution, Trajectory, initial_vector, state_values
from chains.errors import ChainError
from chains.limits import require
from chains.report import GRID_TOL, Report, Tolerance, checked_tol
from solvers.evolution.process import ROUNDOFF, Functional, Process
from solvers.evolution.select import solve_transient


def transient(chain: Chain, initial: Any, t: Any, tol: float | None = None) -> Any:
    """Return the distribution of a chain at time `t`, or at each of several times.

    Parameters
    ----------
    chain
        A `DTMC`, `CTMC` or `TimedChain`.
    initial
        A state, a mapping from state to probability, an array or a `Distribution`.
    t
        A time, or a sequence of them in any order. For a DTMC it counts steps.
    tol
        The error allowed in the probability of any set of states. Left out, it is 1e-12 (1e-8 for
        a timed chain), and the report gives the larger error if rounding puts that out of reach.

    Returns
    -------
    Distribution or Trajectory

    Raises
    ------
    ToleranceNotMet
        If `tol` was given and cannot be met.
    TooLarge
        If the work or the result is past the `chains.limits`.

    Examples
    --------
    >>> from chains import CTMC
    >>> round(transient(CTMC([[-3, 3], [1, -1]]), 0, 0.5)[0], 6)
    0.351501
    """
    times = _checked_times(chain, t)
    start = initial_vector(chain.states, initial)
    probabilities, report = _readings(chain, start, times.ravel(), Functional(), tol)
    if times.ndim == 0:
        return Distribution(probabilities[0], chain.states, report)
    return Trajectory(times, probabilities, chain.states, report)


def expected_reward(
    chain: Chain, initial: Any, reward: Any, t: Any, tol: float | None = None
) -> Any:
    """Return the mean of a function of the state at time `t`, or at each of several times.

    It equals ``transient(chain, initial, t).expect(reward)``, but no distribution is stored.

    Parameters
    ----------
    chain, initial, t, tol
        As for `transient`.
    reward
        A function of the state, a field name, a mapping or an array.

    Returns
    -------
    float or ndarray
        With a ``report``. Its error is the absolute error of the mean, while `tol` is that of
        the probabilities.
    """
    return _reward(chain, initial, reward, t, tol, accumulated=False)


def accumulated_reward(
    chain: Chain, initial: Any, reward: Any, t: Any, tol: float | None = None
) -> Any:
    """Return the mean reward earned from time 0 to `t`, or to each of several times.

    A CTMC earns `reward` for each unit of time in a state. A DTMC earns it at each of the steps
    0 to ``t - 1``.

    Parameters
    ----------
    chain, initial, reward, t, tol
        As for `expected_reward`.

    Returns
    -------
    float or ndarray
        With a ``report``, whose error is the absolute error of the result. `tol` is that of the
        share of time spent in any set of states.
    """
    return _reward(chain, initial, reward, t, tol, accumulated=True)


class _ReportedFloat(float):
    report: Report


class _ReportedArray(np.ndarray):
    """An array with a report, which passes to its slices but not to what is computed from it."""

    report: Report

    def __array_finalize__(self, source: Any) -> None:
        if hasattr(source, "report"):
            self.report = source.report

    def __reduce__(self) -> tuple[Any, ...]:
        return _reported, (self.view(np.ndarray), self.report)

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
        return array[()] if scalar else array.view(np.ndarray)

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def _reported(values: np.ndarray, report: Report) -> Any:
    result: Any = values.view(_ReportedArray) if values.ndim else _ReportedFloat(values)
    result.report = report
    return result


def _reward(
    chain: Chain, initial: Any, reward: Any, t: Any, tol: float | None, accumulated: bool
) -> Any:
    times = _checked_times(chain, t)
    start, values = initial_vector(chain.states, initial), state_values(chain.states, reward)
    scale = math.ldexp(1, math.frexp(np.abs(values).max())[1] - 1)  # keeps the sums in range
    functional = Functional(np.column_stack([values / scale, np.ones(len(values))]), accumulated)
    readings, report = _readings(chain, start, times.ravel(), functional, tol)
    if math.isinf(float(np.abs(readings[:, 0]).max(initial=0)) * scale):
        raise ChainError(f"a reward of {scale:.3g} adds up to more than 1e308: use a larger unit")
    spread = max(float(values.max()), 0.0) - min(float(values.min()), 0.0)
    duration = float(times.max(initial=0)) if accumulated else 1.0
    report = replace(report, error=report.error * spread * duration)
    return _reported((readings[:, 0] * scale).reshape(times.shape), report)


def _readings(
    chain: Chain, start: np.ndarray, times: np.ndarray, functional: Functional, tol: float | None
) -> tuple[np.ndarray, Report]:
    """Read the functional at `times`, in their order. The last of a functional's functions is 1."""
    size, tolerance = len(chain), Tolerance.of(tol, ceiling=1e-3)
    if not len(times):
        return functional.blank(0, size), Report("no steps", size, 0.0, True)
    if not isinstance(chain, DTMC | CTMC):
        return _timed_readings(chain, start, times, functional, checked_tol(tol, GRID_TOL))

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


def _timed_readings(
    chain: Any, start: np.ndarray, times: np.ndarray, functional: Functional, tol: float
) -> tuple[np.ndarray, Report]:
    if functional.accumulated:
        raise ChainError(
            f"accumulated_reward takes a DTMC or a CTMC, not {chain!r}: "
            "integrate expected_reward over time instead"
        )
    from solvers.timed.evolution import timed_transient

    probabilities, report = timed_transient(chain, start, times, tol)
    return functional.read(probabilities).astype(float, copy=False), report


def _checked_times(chain: Any, t: Any) -> np.ndarray:
    """Return a new array of times: floats, or for a DTMC whole numbers of any size."""
    if not isinstance(chain, Chain):
        raise ChainError(f"a {type(chain).__name__} is no chain: wrap a matrix in DTMC or CTMC")
    discrete = isinstance(chain, DTMC)
    if isinstance(t, range):
        require("a list of times", memory=40 * ((t.stop - t.start) // t.step))
    # A list is read item by item, because one float in it would round every large integer.
    plain = isinstance(t, np.ndarray) and t.dtype.kind in "iuf"
    times = np.array(t, dtype=None if plain else object)
    if times.ndim > 1:
        raise ChainError(f"t has shape {times.shape}: give one time or a flat sequence of times")
    for time in () if plain else times.flat:
        if not isinstance(time, Real) or isinstance(time, bool):
            raise ChainError(f"t holds {time!r}: give a number, or a sequence of numbers")
        if isinstance(time, Integral):
            require(f"a time of {int(time).bit_length():,} binary digits", steps=_excess(time))

    approximate = times.astype(float)
    bad = ~((approximate >= 0) & np.isfinite(approximate))
    if bad.any():
        raise ChainError(
            f"t={times[bad][0]} is no time: each must be finite and at least 0 "
            "(stationary gives the long run)"
        )
    if not discrete:
        return approximate
    if (bad := approximate % 1 != 0).any():
        raise ChainError(f"t={times[bad][0]} counts the steps of a DTMC: give a whole number")
    if approximate.max(initial=0) < 2**62:
        return times.astype(np.int64)
    return np.array([int(time) for time in times.flat], dtype=object).reshape(times.shape)


def _excess(time: Any) -> Any:
    """An integer too large for a float, or else 0."""
    return time if time > 10**308 else 0
