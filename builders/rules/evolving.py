"""Grow the truncation until a transient result meets its tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import solvers
from builders.rules.growth import first_level, next_level
from builders.rules.space import Space, explore
from chains.distribution import initial_vector
from chains.errors import ChainError, ToleranceNotMet
from chains.limits import require
from chains.report import DEFAULT_TOL, GRID_TOL, SMALLEST_TOL, Report, checked_tol
from chains.timed import TimedChain


class Evolved(NamedTuple):
    """The distributions of a truncation over time."""

    space: Space
    times: np.ndarray
    probabilities: np.ndarray  # one row for each time
    lost: np.ndarray  # the probability of having passed the truncation, by time
    report: Report


def solve_transient(
    model: Any,
    starts: dict[Any, float],
    t: Any,
    tol: float | None,
    max_level: float | None = None,
    stop: Callable[[Space], np.ndarray] | None = None,
) -> Evolved:
    """Return the distribution at each time in `t`; the states that `stop` marks absorb."""
    times = as_times(t)
    checked_tol(tol)
    level = first_level(model, starts) if max_level is None else max_level
    while True:
        space = explore(model, list(starts), level)
        chain = space.chain_with_sink(None if stop is None else stop(space))
        timed = isinstance(chain, TimedChain)
        aim = checked_tol(tol, GRID_TOL if timed else DEFAULT_TOL)
        if space.is_cut and max_level is None:
            # A small truncation would be solved at any horizon, only to be found too small.
            pace = 1.0 if model._slotted else float(chain.exit_rates.max())
            horizon = float(times.max(initial=0))
            require(f"{type(model).__name__} at t={horizon:g}", steps=horizon * pace)
        share = max(0.75 * aim, SMALLEST_TOL) if timed or tol is not None else None
        initial = np.append(initial_vector(space.states, starts), 0.0)
        result = solvers.transient(chain, initial, times, tol=share)
        probabilities, lost = result.probabilities[:, :-1], result.probabilities[:, -1]
        worst = float(lost.max(initial=0))
        if stop is None and worst:  # what is lost would count in the mean level
            means = np.maximum(probabilities @ space.levels, 1.0)
            worst = float(
                (
                    lost * np.maximum(2 * min(space.graph.highest_cut, 1e3 * level) / means, 1.0)
                ).max()
            )
        error = min(result.report.error + worst, 1.0)
        if worst <= aim / 4 or (max_level is not None and (tol is None or error <= aim)):
            break
        if max_level is not None:
            raise ToleranceNotMet(
                f"max_level={max_level:g} leaves an error of up to {error:.1e}, above "
                f"tol={aim:g}: raise max_level, or leave it out"
            )
        level = next_level(space, _level_needed(level, float(lost.max()), worst, aim / 4))
    reasons = [f"truncated at level {level:,.0f}" * space.is_cut, result.report.reason]
    reason = "; ".join(filter(None, reasons))
    report = replace(result.report, states=len(space), error=error, reason=reason)
    return Evolved(space, result.times, probabilities, lost, report)


def as_times(t: Any) -> np.ndarray:
    """Return a time, or a list of them, as a flat array. The solvers check the values."""
    try:
        times = np.atleast_1d(np.asarray(t))
        if times.dtype.kind not in "iu":
            times = times.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ChainError(f"t={t!r} is no time: give a number, or a list of numbers") from None
    if times.ndim != 1 or not (np.isfinite(times) & (times >= 0)).all():
        raise ChainError(f"t={t!r} must be a finite time of at least 0, or a flat list of them")
    return times


def _level_needed(level: float, lost: float, error: float, allowed: float) -> float:
    """Where the loss would be small enough if it fell geometrically; most fall faster."""
    if lost > 0.3:
        return math.inf
    return level * min(2.0, 1.1 + math.log(allowed / error) / math.log(lost))
