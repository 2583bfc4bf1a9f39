"""`transient` and `expected_reward`, for any kind of chain."""

from __future__ import annotations

from typing import Any, overload

import numpy as np

from chains.chain import Chain
from chains.distribution import Distribution, initial_vector
from chains.report import Report
from chains.timed import TimedChain
from chains.trajectory import Trajectory
from chains.typing import Number, Numbers, RewardLike, StartLike
from solvers.mrgp.renewal.solve import timed_readings
from solvers.transients.process import Functional
from solvers.transients.readings import markov_readings, mean_reward, times_for
from solvers.transients.reported import ReportedArray, ReportedFloat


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
    probabilities, report = readings(chain, start, times.ravel(), Functional(), tol)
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
    return mean_reward(readings, chain, initial, reward, t, tol)


def readings(
    chain: Any, start: np.ndarray, times: np.ndarray, functional: Functional, tol: float | None
) -> tuple[np.ndarray, Report]:
    """Read the functional at `times`, by the solver for this kind of chain."""
    read = timed_readings if isinstance(chain, TimedChain) and len(times) else markov_readings
    return read(chain, start, times, functional, tol)
