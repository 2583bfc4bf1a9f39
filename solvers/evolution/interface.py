"""The public questions about a chain at given times."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, overload

import numpy as np

from chains.chain import CTMC, DTMC, Chain
from chains.distribution import Distribution, Trajectory, initial_vector, state_values
from chains.errors import ChainError
from chains.limits import require
from chains.numerics.times import checked_times
from chains.report import GRID_TOL, Report, Tolerance
from chains.typing import Number, Numbers, RewardLike, StartLike
from solvers.evolution.process import ROUNDOFF, Functional, Process
from solvers.evolution.select import solve_transient


@overload
def transient(
    chain: Chain, initial: StartLike, t: Number, tol: float | None = None
) -> Distribution: ...
@overload
def transient(
    chain: Chain, initial: StartLike, t: Numbers, tol: float | None = None
) -> Trajectory: ...
def transient(
    chain: Chain, initial: StartLike, t: Number | Numbers, tol: float | None = None
) -> Distribution | Trajectory:
    """Return the distribution of a chain at time `t`, or at each of several times.

    The usual method is uniformisation, with the Poisson weights of Fox and Glynn. A faster one is
    chosen for a long or stiff run, and the report names it. A timed chain is solved from its Markov
    renewal equations.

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
        A `Distribution` for one time, and a `Trajectory` for a sequence of times.

    Raises
    ------
    ToleranceNotMet
        If `tol` was given and cannot be met.
    TooLarge
        If the work or the result exceeds the `limits`.

    References
    ----------
    B. L. Fox and P. W. Glynn, "Computing Poisson probabilities", 1988.

    R. German, D. Logothetis and K. S. Trivedi, "Transient analysis of Markov regenerative
    stochastic Petri nets: a comparison of approaches", 1995.

    Examples
    --------
    >>> from queuechains import CTMC, transient
    >>> round(transient(CTMC([[-3, 3], [1, -1]]), 0, 0.5)[0], 6)
    0.351501
    """
    times = times_for(chain, t)
    start = initial_vector(chain.states, initial)
    probabilities, report = _readings(chain, start, times.ravel(), Functional(), tol)
    if times.ndim == 0:
        return Distribution(probabilities[0], chain.states, report)
    return Trajectory(times, probabilities, chain.states, report)


@overload
def expected_reward(
    chain: Chain, initial: StartLike, reward: RewardLike, t: Number, tol: float | None = None
) -> ReportedFloat: ...
@overload
def expected_reward(
    chain: Chain, initial: StartLike, reward: RewardLike, t: Numbers, tol: float | None = None
) -> ReportedArray: ...
def expected_reward(
    chain: Chain,
    initial: StartLike,
    reward: RewardLike,
    t: Number | Numbers,
    tol: float | None = None,
) -> ReportedFloat | ReportedArray:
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
    ReportedFloat or ReportedArray
        A float for one time, and an array for a sequence of times. Its ``report`` gives the
        absolute error of the mean, whereas `tol` limits that of the probabilities.

    Raises
    ------
    ChainError
        If `reward` does not give a finite number for each state.
    ToleranceNotMet, TooLarge
        As for `transient`.

    References
    ----------
    B. L. Fox and P. W. Glynn, "Computing Poisson probabilities", 1988.

    Examples
    --------
    >>> from queuechains import CTMC, expected_reward
    >>> round(expected_reward(CTMC([[0, 2], [0, 0]]), 0, [10, 0], t=0.5), 6)
    3.678794
    """
    return mean_reward(chain, initial, reward, t, tol, accumulated=False)


class ReportedFloat(float):
    """A float with a `Report`, as ``report``. Arithmetic on it gives a plain float.

    Examples
    --------
    >>> from queuechains import DTMC, expected_reward
    >>> mean = expected_reward(DTMC([[0.5, 0.5], [0, 1]]), 0, [8, 0], t=2)
    >>> mean, mean.report.proven
    (2.0, True)
    """

    report: Report


class ReportedArray(np.ndarray):
    """An array with a `Report`, as ``report``. Slices keep the report, and arithmetic drops it.

    Examples
    --------
    >>> from queuechains import DTMC, expected_reward
    >>> means = expected_reward(DTMC([[0.5, 0.5], [0, 1]]), 0, [8, 0], t=[1, 2])
    >>> means, means.report.proven
    (array([4., 2.]), True)
    """

    report: Report

    def __array_finalize__(self, source: Any) -> None:
        if hasattr(source, "report"):
            self.report = source.report

    def __reduce__(self) -> tuple[Any, ...]:
        return reported, (self.view(np.ndarray), self.report)

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
        return array[()] if scalar else array.view(np.ndarray)

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def reported(values: np.ndarray, report: Report) -> Any:
    """Return the values as an array, or as a float if they have no axis, with a ``report``."""
    result: Any = values.view(ReportedArray) if values.ndim else ReportedFloat(values)
    result.report = report
    return result


def mean_reward(
    chain: Chain, initial: Any, reward: Any, t: Any, tol: float | None, accumulated: bool
) -> Any:
    """Return the mean reward at the finite times `t`, or that `accumulated` up to them."""
    times = times_for(chain, t)
    start, values = initial_vector(chain.states, initial), state_values(chain.states, reward)
    scale = math.ldexp(1, math.frexp(np.abs(values).max())[1] - 1)  # keeps the sums in range
    functional = Functional(np.column_stack([values / scale, np.ones(len(values))]), accumulated)
    readings, report = _readings(chain, start, times.ravel(), functional, tol)
    if math.isinf(float(np.abs(readings[:, 0]).max(initial=0)) * scale):
        raise ChainError(f"a reward of {scale:.3g} adds up to more than 1e308: use a larger unit")
    spread = max(float(values.max()), 0.0) - min(float(values.min()), 0.0)
    duration = float(times.max(initial=0)) if accumulated else 1.0
    report = replace(report, error=report.error * spread * duration)
    return reported((readings[:, 0] * scale).reshape(times.shape), report)


def _readings(
    chain: Chain, start: np.ndarray, times: np.ndarray, functional: Functional, tol: float | None
) -> tuple[np.ndarray, Report]:
    """Read the functional at `times`, in their order. The last of a functional's functions is 1."""
    size, tolerance = len(chain), Tolerance.of(tol, ceiling=1e-3)
    if not len(times):
        return functional.blank(0, size), Report("no steps", size, 0.0, True)
    if not isinstance(chain, DTMC | CTMC):
        return _timed_readings(chain, start, times, functional, Tolerance.of(tol, GRID_TOL).target)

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
            "for a finite t, accumulated_reward takes a DTMC or a CTMC, not a TimedChain: "
            "give t=inf, or integrate expected_reward over time"
        )
    from solvers.timed.evolution import timed_transient

    probabilities, report = timed_transient(chain, start, times, tol)
    return functional.read(probabilities).astype(float, copy=False), report


def times_for(chain: Any, t: Any) -> np.ndarray:
    """Return a new array of times: floats, or for a DTMC whole numbers of any size."""
    if not isinstance(chain, Chain):
        raise ChainError(f"a {type(chain).__name__} is not a chain: wrap it in DTMC or CTMC")
    return checked_times(t, "the steps of a DTMC" if isinstance(chain, DTMC) else None)
