"""The steady state of rules that are truncated."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from builders.rules import checks
from builders.rules.graph import CUT
from builders.rules.region import Outline
from builders.rules.snapshot import snapshot
from builders.rules.solved import Solved, solve_space
from builders.rules.space import StateSpace
from builders.rules.truncation.budget import LARGE, Budget
from builders.rules.truncation.driver import CEILING, OutOfReach, Question, grow, reported
from builders.rules.truncation.fields import Fields
from builders.rules.truncation.measures import Truncation
from builders.rules.truncation.steady_tail import Evidence
from builders.rules.truncation.tail import Forecast, Tail
from chains.distribution import Distribution, initial_vector
from chains.errors import ChainError, ToleranceNotMet, UnstableModel
from chains.report import SMALLEST_TOL, Tolerance

__all__ = ["Solved", "SteadyQuestion", "solve_stationary", "stationary_space"]

_LEVEL_WORTH_A_GUESS = 1000
_STATES_WORTH_THINNING = 4000
_STATES_WORTH_ITERATING = 6000
_STATES_FOR_A_SHORTCUT = 200_000


def solve_stationary(
    model: Any,
    tol: float | None,
    max_level: float | None,
    method: str,
    shortcut: Callable[[StateSpace], Solved | None] | None = None,
) -> Solved:
    """Solve the truncation at `max_level`, or else the first one that meets `tol`.

    A `shortcut` sees each small truncation before it is solved, and may answer in its place.
    """

    def inspect(space: StateSpace) -> None:
        is_small = space.is_cut and len(space) < _STATES_FOR_A_SHORTCUT
        if shortcut is not None and is_small and (solved := shortcut(space)) is not None:
            raise _Answered(solved)

    tolerance = Tolerance.of(tol, ceiling=CEILING)
    question = SteadyQuestion(snapshot(model), model._starts(), tolerance, max_level, method)
    try:
        answer, error = grow(question, inspect=inspect)
    except _Answered as answered:
        return cast(Solved, answered.args[0])
    solved, space = answer.solved._replace(tol=tol), answer.space
    if not space.is_cut:
        return solved
    # If the tolerance leaves room for the second moment too, reading it will cost nothing.
    squares = space.levels**2
    second = answer.tail.forecast_of_mean(space, squares, float(answer.mass @ squares)).error
    if max_level is None:
        error = max(error, min(4 * second, tolerance.target - answer.report.error))
    report = reported(answer, error)
    if answer.rays:
        farthest = min(ray.probes[-1].level for ray in answer.rays)
        report = replace(report, reason=f"{report.reason}; drift probed up to level {farthest:.2g}")
    distribution = Distribution(answer.mass, solved.distribution.states, report)
    return solved._replace(distribution=distribution, truncation=Truncation(question, answer))


def stationary_space(model: Any) -> StateSpace:
    """Return all the states if they are few, and otherwise those that `solve_stationary` takes."""

    def inspect(space: StateSpace) -> None:
        if not space.is_cut:
            raise _Answered(space)
        model._require_stable()

    question = SteadyQuestion(model, model._starts(), Tolerance.of(None, ceiling=CEILING), None)
    try:
        return grow(question, inspect=inspect)[0].space
    except _Answered as answered:
        return cast(StateSpace, answered.args[0])


class _Answered(Exception):
    """Ends the growth with a result that needs no solve of the truncation."""


@dataclass(frozen=True)
class SteadyQuestion(Question[Evidence]):
    """The long-run distribution, and the queue measures that come with it."""

    method: str = "auto"

    def solve(self, space: StateSpace) -> Evidence:
        return self.solve_after(None, space)

    def solve_after(self, earlier: Evidence | None, space: StateSpace) -> Evidence:
        initial, tol = initial_vector(space.states, self.starts), self.tolerance.given
        share = None if tol is None else max(tol / 2, SMALLEST_TOL)
        # In three dimensions elimination soon takes seconds, and its digits are cut off anyway.
        is_large = space.is_cut and len(space) > _STATES_WORTH_ITERATING
        if self.method == "auto" and is_large and Budget(space).dimension > 2.4:
            guess = None
            if earlier is not None and not space.timers.names:
                guess = earlier.fields.stretched(earlier.mass, Fields(space))
            with suppress(ToleranceNotMet):
                return Evidence(solve_space(space, initial, "iterative", share, guess), initial)
        return Evidence(solve_space(space, initial, self.method, share), initial)

    def forecast(self, answer: Evidence, tail: Tail) -> Forecast:
        space, mass = answer.space, answer.mass
        measures = [(space.levels, min(answer.down_flow, 1.0) or 1.0)]
        if tail is not answer.rough_tail:
            measures = [(space.levels, 1.0)]
            with suppress(ChainError):  # a faulty rule is named when its measure is read
                measures.extend(_queue_measures(answer.solved))
        forecasts = [tail.forecast_of_mean(space, v, float(mass @ v), unit) for v, unit in measures]
        # Where every jump from level 0 is cut, all these measures are 0 and show no error.
        forecasts.append(tail.forecast(np.ones(len(tail.levels))))
        return max(forecasts, key=lambda forecast: forecast.error)

    def guess(self, answer: Evidence, error: float, allowed: float) -> float:
        """Well past the level at which the drift turns down, if that is still ahead."""
        top = answer.space.max_level
        if top < _LEVEL_WORTH_A_GUESS or any(ray.escapes for ray in answer.telling_rays):
            return math.inf
        turn = max((ray.last_rise for ray in answer.telling_rays), default=0.0)
        return 1.6 * turn if turn > top else math.inf

    def diagnose(self, answer: Evidence, reach: float) -> None:
        space, name, rays = answer.space, type(self.model).__name__, answer.telling_rays
        seen = (
            f"with {len(space):,} states up to level {space.max_level:,.0f}, "
            f"{answer.top_half:.3g} of the probability is in the upper half of the levels or "
            f"beyond, with moves such as {_a_cut_move(space)}"
        )
        if len(answer.fields.growing) > 1 and answer.is_absorbed_slowly:
            raise OutOfReach(
                f"{name} may be absorbed in the end, but it often rises far first ({seen}): use "
                "transient(), or pass max_level to accept a truncation"
            )
        for ray in answer.runaway_rays:
            if ray.probes[-1].level > reach:
                turn = max((p.level for p in ray.probes if p.holds_back), default=None)
                first = next(p for p in ray.probes if turn is None or p.level > turn)
                raise UnstableModel(
                    f"{name} is unstable: the level does not drift down anywhere from about "
                    f"{first.level:,.0f} to {ray.probes[-1].level:.2g}, where it changes by "
                    f"{ray.probes[-1].drift:+.3g} in a unit of time ({seen}). Lower the load, use "
                    "transient(), or pass max_level to accept a truncation"
                )
        last_rise = max((ray.last_rise for ray in rays), default=0.0)
        farthest = max((ray.probes[-1].level for ray in rays), default=0.0)
        if reach < last_rise < farthest and answer.tail.probability > self.tolerance.ceiling:
            raise OutOfReach(
                f"the level of {name} drifts up until about {last_rise:.2g}, but the size limits "
                f"are reached near level {reach:,.0f}: raise queuechains.limits(rule_states=...), "
                "or pass max_level to accept a truncation"
            )
        if last_rise or not answer.is_piled_up:
            return
        if not rays and not _speeds_up(space):
            raise UnstableModel(
                f"{name} looks unstable: the probability does not fall as the level rises "
                f"({seen}). Lower the load, or use transient(); if it does settle at a higher "
                "level, pass max_level"
            )
        if rays and len(answer.fields.growing) > 1:
            raise OutOfReach(
                f"the probability of {name} does not fall as the level rises ({seen}), although "
                "each field drifts down when it alone is large. Its load is very near 1 or above: "
                "lower it, use transient(), or pass max_level to accept a truncation"
            )

    def symptom(self, answer: Evidence) -> str:
        if laws := Budget(answer.space).long_tailed:
            return f"the long tail of {laws[0]!r} gives the level a long tail too"
        if answer.top_half > 1e-3 and answer.decay * answer.space.max_level < 20:
            return "the probability falls slowly with the level, as at a load very near 1"
        if len(answer.fields.growing) > 1:
            return f"its probability spreads over {len(answer.fields.growing)} growing fields"
        return "its tail falls slowly, like a power of the level or in a rare, long phase"

    def outline(self, answer: Evidence, level: float) -> Outline | None:
        space = answer.space
        if space.outline or (len(space) > _STATES_WORTH_THINNING and answer.is_regular):
            return answer.fields.outline(answer.mass, level)
        return None

    def with_digits(self, answer: Evidence) -> "SteadyQuestion | None":
        budget = Budget(answer.space)
        if budget.share >= LARGE / 5 and not budget.is_linear:
            return None
        return replace(self, method="direct") if self.method in ("auto", "iterative") else self


def _queue_measures(solved: Solved) -> Iterator[tuple[np.ndarray, float]]:
    """The functions of the state behind the mean times and the cycle, and the unit of each.

    A mean time is a count over the throughput, so in light traffic the count needs more digits.
    """
    space, mass = solved.space, solved.distribution.probabilities
    source, target, flow = solved.flows.where(solved.flows.target != CUT)
    if space.knows("busy"):
        busy = space.serving > 0
        starting = np.bincount(source, flow * (~busy[source] & busy[target]), len(space))
        if starting[space.levels > space.max_level / 2].any():  # or else the cut misses no start
            yield np.divide(starting, mass, out=np.zeros(len(space)), where=mass > 0), 0.0
    if space.knows("customers"):
        leaving = float(flow @ np.maximum(space.customers[source] - space.customers[target], 0))
        unit = min(leaving, 1.0) or 1.0
        yield space.customers, unit
        if space.knows("busy"):
            yield space.waiting, unit


def _speeds_up(space: StateSpace) -> bool:
    """Whether the moves down are faster at the top than halfway there."""
    source, target, weight = space.moves.where(space.moves.target != CUT)
    levels = space.levels
    speeds = np.bincount(
        source, weight * np.maximum(levels[source] - levels[target], 0), len(space)
    )
    return bool(speeds.max() > 1.001 * speeds[levels <= space.max_level / 2].max(initial=0))


def _a_cut_move(space: StateSpace) -> str:
    state = space.states[space.cut_from.max()]
    return f"{state!r} to {max(checks.successors(space.model, state), key=space.model.level)!r}"
