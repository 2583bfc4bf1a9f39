"""The distribution over time of rules that are truncated."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

import solvers
from builders.rules.graph import CUT
from builders.rules.snapshot import snapshot
from builders.rules.space import StateSpace
from builders.rules.truncation.driver import CEILING, Question, grow, reported
from builders.rules.truncation.measures import Truncation
from builders.rules.truncation.tail import Forecast, Tail, far_levels
from chains.distribution import initial_vector
from chains.limits import require
from chains.numerics.times import checked_times
from chains.report import DEFAULT_TOL, GRID_TOL, SMALLEST_TOL, Report, Tolerance
from chains.timed import TimedChain


@dataclass(frozen=True)
class Evolved:
    """The distributions of a truncation over time."""

    question: "TransientQuestion"
    space: StateSpace
    times: np.ndarray
    probabilities: np.ndarray  # one row for each time
    lost: np.ndarray  # the probability of having passed the truncation, by time
    report: Report

    @property
    def mass(self) -> np.ndarray:
        """The distribution at the last of the times."""
        return np.asarray(self.probabilities[-1])

    @cached_property
    def tail(self) -> Tail:
        """What was lost, taken to be twice as high by now as where it left the truncation."""
        space, lost = self.space, float(self.lost.max(initial=0))
        top, ends = max(space.max_level, 1.0), space.graph.cut_levels
        levels = far_levels(top)[1:]
        placed, unplaced = np.zeros((2, len(levels)))
        cell = np.minimum(np.searchsorted(levels, 2 * ends), len(levels) - 1)
        moves = space.moves.weight[space.moves.target == CUT]
        is_long = (ends > 2 * top) & (np.arange(len(ends)) < len(moves))
        if is_long.any():  # a long jump is lost no faster than it is made
            entries = moves[is_long[: len(moves)]], (space.cut_from[is_long], cell[is_long])
            rates = sparse.csr_array(entries, shape=(len(space), len(levels))).max(axis=0)
            placed = np.minimum(rates.toarray().ravel() * float(self.times.max(initial=0)), lost)
        unplaced[cell[~is_long].max(initial=0)] = lost
        return Tail(levels, placed, unplaced)

    @property
    def rough_tail(self) -> Tail:
        return self.tail

    def truncation_at(self, time: float) -> "Truncation[Evolved]":
        """Return the cut behind the distribution at one of the times."""
        one = [int(np.argmax(self.times == time))]
        question = replace(self.question, times=self.times[one])
        parts = self.times[one], self.probabilities[one], self.lost[one]
        return Truncation(question, Evolved(question, self.space, *parts, self.report))


@dataclass(frozen=True)
class TransientQuestion(Question[Evolved]):
    """The distribution at each of some `times`. The states that `stop` marks absorb."""

    times: np.ndarray
    stop: Callable[[StateSpace], np.ndarray] | None = None

    def solve(self, space: StateSpace) -> Evolved:
        chain = space.chain_with_sink(None if self.stop is None else self.stop(space))
        if space.is_cut and self.max_level is None:
            # A small truncation would be solved at any horizon, only to be found too small.
            pace = 1.0 if self.model._slotted else float(chain.exit_rates.max())
            horizon = float(self.times.max(initial=0))
            require(f"{type(self.model).__name__} at t={horizon:g}", steps=horizon * pace)
        has_share = isinstance(chain, TimedChain) or self.tolerance.explicit
        share = max(0.75 * self.tolerance.target, SMALLEST_TOL) if has_share else None
        initial = np.append(initial_vector(space.states, self.starts), 0.0)
        result = solvers.transient(chain, initial, self.times, tol=share)
        kept, lost = result.probabilities[:, :-1], result.probabilities[:, -1]
        return Evolved(self, space, result.times, kept, lost, result.report)

    def forecast(self, answer: Evolved, tail: Tail) -> Forecast:
        lost = answer.lost
        if self.stop is not None or not lost.any():  # no mean level is read
            return Forecast(tail.levels, np.zeros(len(tail.levels)), float(lost.max(initial=0)))
        means = np.maximum(answer.probabilities @ answer.space.levels, 1.0)
        return tail.forecast(np.maximum(tail.levels * (lost / means).max() / lost.max(), 1.0))

    def guess(self, answer: Evolved, error: float, allowed: float) -> float:
        """Where the loss would be small enough if it fell geometrically; most fall faster."""
        if not 0 < (lost := float(answer.lost.max())) <= 0.3 or math.isinf(error):
            return math.inf
        return answer.space.max_level * min(2.0, 1.1 + math.log(allowed / error) / math.log(lost))

    def symptom(self, answer: Evolved) -> str:
        return f"by t={float(self.times.max()):g} its probability spreads over too many states"


def transient_tolerance(model: Any, tol: float | None) -> Tolerance:
    """Return what a transient aims at, which is less where timers need a grid."""
    return Tolerance.of(tol, GRID_TOL if model._defines("timer") else DEFAULT_TOL, CEILING)


def solve_transient(
    model: Any,
    starts: dict[Any, float],
    t: Any,
    tol: float | None,
    max_level: float | None = None,
    stop: Callable[[StateSpace], np.ndarray] | None = None,
) -> tuple[Evolved, Report]:
    """Return the distribution at each time in `t`, and a report that covers the truncation."""
    times = np.atleast_1d(checked_times(t, "slots" if model._slotted else None))
    tolerance = transient_tolerance(model, tol)
    evolved, error = grow(
        TransientQuestion(snapshot(model), starts, tolerance, max_level, times, stop)
    )
    return evolved, reported(evolved, error, proven=True)
