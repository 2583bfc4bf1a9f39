"""`accumulated_reward`: up to a time by the transient solvers, and for ever from the visits."""

import dataclasses
import math
from numbers import Real
from typing import Any, overload

import numpy as np

from chains.chain import DTMC, Chain
from chains.distribution import state_values
from chains.errors import ChainError
from chains.report import Report
from chains.typing import Number, Numbers, RewardLike, StartLike, TargetsLike
from solvers.absorbing.occupation import occupation
from solvers.absorbing.stopping import Stopped
from solvers.interface.steady import stationary
from solvers.interface.transients import readings
from solvers.transients.readings import mean_reward, times_for
from solvers.transients.reported import ReportedArray, ReportedFloat, reported

_FORGOTTEN = 50.0  # after the discount has fallen to exp(-50), the rest is far below rounding


@overload
def accumulated_reward(
    chain: Chain,
    initial: StartLike,
    reward: RewardLike,
    t: Number = math.inf,
    tol: float | None = None,
    *,
    until: TargetsLike = None,
    discount: float = 0.0,
) -> ReportedFloat: ...
@overload
def accumulated_reward(
    chain: Chain,
    initial: StartLike,
    reward: RewardLike,
    t: Numbers,
    tol: float | None = None,
    *,
    until: TargetsLike = None,
    discount: float = 0.0,
) -> ReportedArray: ...
def accumulated_reward(
    chain: Chain,
    initial: StartLike,
    reward: RewardLike,
    t: Number | Numbers = math.inf,
    tol: float | None = None,
    *,
    until: TargetsLike = None,
    discount: float = 0.0,
) -> ReportedFloat | ReportedArray:
    """Return the mean reward earned from time 0 to `t`, or to each of several times.

    In continuous time a chain earns `reward` for each unit of time in a state. A DTMC earns it at
    each of the steps 0 to ``t - 1``.

    Parameters
    ----------
    chain, initial, reward
        As for `expected_reward`.
    t
        A time or a sequence of them. It may be inf. For a `TimedChain` it must be.
    tol
        The error allowed in the share of time spent in any set of states.
    until
        States at which to stop, given like the targets of `first_passage`. They earn nothing.
    discount
        Step k counts as ``(1 + discount)**-k``, and the time s as ``exp(-discount * s)``.

    Returns
    -------
    ReportedFloat or ReportedArray
        With a ``report``, whose error is the absolute error of the result. It is inf or -inf if
        the chain may go on earning or losing for ever.

    Raises
    ------
    ChainError
        If the chain may both earn and lose for ever, so that the total has no mean.
    ToleranceNotMet, TooLarge
        As for `transient`.

    References
    ----------
    J. G. Kemeny and J. L. Snell, "Finite Markov Chains", 1960.

    M. L. Puterman, "Markov Decision Processes: Discrete Stochastic Dynamic Programming", 1994.

    Examples
    --------
    >>> from queuechains import CTMC, accumulated_reward
    >>> round(accumulated_reward(CTMC([[0, 2], [0, 0]]), 0, [1, 0], discount=0.5), 12)
    0.4
    """
    infinite, times = _split_times(chain, t)
    if until is None and isinstance(discount, Real) and discount == 0 and not infinite.any():
        return mean_reward(readings, chain, initial, reward, times, tol, accumulated=True)
    stopped = Stopped.of(chain, initial, until, discount)
    values = state_values(chain.states, reward)[stopped.kept]
    totals, reports = np.empty(infinite.shape), []
    if infinite.any():
        totals[infinite], report = _for_ever(chain, stopped, values, tol)
        reports.append(report)
    if not infinite.all() or not reports:
        times = np.atleast_1d(times)[~infinite.ravel()]
        if discount:  # stopping early keeps the error, which grows with the time, small
            horizon = _FORGOTTEN / discount
            if isinstance(chain, DTMC):
                horizon = np.ceil(_FORGOTTEN / math.log1p(discount))
            times = np.minimum(times, horizon) if times.max(initial=0) > horizon else times
        earned = mean_reward(
            readings,
            stopped.chain,
            stopped.start,
            np.append(values, 0.0),
            times,
            tol,
            accumulated=True,
        )
        totals[~infinite] = earned
        reports.append(earned.report)
    worst = max(reports, key=lambda report: report.error)
    proven = all(report.proven for report in reports)
    return reported(totals, dataclasses.replace(worst, states=len(chain), proven=proven))


def _split_times(chain: Chain, t: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the mask of the infinite times, and the checked times with 0 in their place."""
    if isinstance(t, range) or (isinstance(t, np.ndarray) and t.dtype.kind in "iu"):
        times = times_for(chain, t)
        return np.zeros(times.shape, dtype=bool), times
    given = np.array(t, dtype=object)
    flags = [isinstance(time, Real) and time == math.inf for time in given.flat]
    infinite = np.array(flags, dtype=bool).reshape(given.shape)
    given[infinite] = 0
    return infinite, times_for(chain, given if infinite.any() else t)


def _for_ever(
    chain: Chain, stopped: Stopped, values: np.ndarray, tol: float | None
) -> tuple[float, Report]:
    found = occupation(stopped, "auto", tol)
    finite, passing = np.isfinite(found.times), np.ones(len(values), dtype=bool)
    passing[np.concatenate([*found.classes, np.empty(0, dtype=int)])] = False
    # A passing state has an infinite time only under a timer with an infinite mean.
    sources = [*found.classes, *np.flatnonzero(passing & ~finite)[:, None]]
    if sign := _sign_of_infinity(chain, stopped, values, sources):
        reason = "the chain may go on earning or losing for ever"
        return sign * math.inf, Report("graph search", len(chain), 0.0, False, reason)
    times, values = found.times[finite], values[finite]
    with np.errstate(over="ignore"):
        terms = times * values
        size = times.sum() * np.abs(values).max() if found.iterated else np.abs(terms).sum()
    if math.isinf(size):
        raise ChainError("the reward adds up to more than 1e308: use a larger unit")
    error = float(size * (found.report.error + 2.0**-52))
    return math.fsum(terms[terms != 0]), dataclasses.replace(found.report, error=error)


def _sign_of_infinity(
    chain: Chain, stopped: Stopped, values: np.ndarray, classes: list[np.ndarray]
) -> float:
    """Return 1 if these sets of states earn for ever, -1 if they lose, and 0 if they do neither."""
    earning = [members for members in classes if values[members].any()]
    mixed = [members for members in earning if values[members].min() < 0 < values[members].max()]
    gains = values
    if mixed:
        start = np.zeros(len(stopped.chain))
        start[[members[0] for members in mixed]] = 1 / len(mixed)
        steady = stationary(stopped.chain, start)
        gains = steady.probabilities[:-1] * values
    example: dict[float, Any] = {}
    for members in earning:
        name, own = chain.states[int(stopped.kept[members[0]])], values[members]
        if own.min() < 0 < own.max():
            own = gains[members]
            if abs(own.sum()) <= 4 * steady.report.error * np.ptp(values[members]):
                raise ChainError(
                    f"in the closed class of {name!r} the gains and losses cancel in the long run, "
                    "so their total never settles: give a finite t, a discount or until="
                )
        example.setdefault(float(np.sign(own.sum())), name)
    if len(example) > 1:
        raise ChainError(
            f"the chain may earn for ever from {example[1.0]!r} and lose for ever from "
            f"{example[-1.0]!r}, so the total has no mean: give a finite t, a discount or until="
        )
    return next(iter(example), 0.0)
