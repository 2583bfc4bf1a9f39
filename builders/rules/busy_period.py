"""The law of the time until the server first falls idle."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

import solvers
from builders.rules.evolving import Evolved, solve_transient
from builders.rules.growth import first_level, next_level, out_of_patience
from builders.rules.snapshot import snapshot
from builders.rules.space import Space, explore
from builders.rules.steady import HEAVY_TAIL_TOL, solve_stationary
from chains.distribution import initial_vector
from chains.errors import ToleranceNotMet, UnstableModel
from chains.laws import Computed
from chains.report import DEFAULT_TOL, GRID_TOL, Report, checked_tol


class BusyPeriod(Computed):
    """A passage time in a model, with the truncation grown anew for each question.

    In overload the period may never end: `cdf` then stays below 1, and the moments are inf.
    """

    def __init__(self, model: Any, starts: dict[Any, float], tol: float | None) -> None:
        self._model, self._starts, self._tol = snapshot(model), starts, tol
        timed = model._defines("timer")
        self._aim = checked_tol(tol, GRID_TOL if timed else DEFAULT_TOL)
        super().__init__(
            self._ended,
            self._grown_moment,
            Report("first passage", 0, self._aim, proven=False),
            sf=self._running,
            pdf=None if timed or model._slotted else self._ending,
            atoms=self._ending_in_slot if model._slotted else None,
            discrete=model._slotted,
        )

    def _evolve(self, times: np.ndarray) -> Evolved:
        evolved = solve_transient(self._model, self._starts, times, self._tol, stop=_idle)
        self._note(evolved.report)
        return evolved

    def _note(self, report: Report) -> None:
        """Keep the largest error of any answer so far."""
        assert self.report is not None
        self.report = replace(report, error=max(report.error, self.report.error), proven=False)

    def _ended(self, times: np.ndarray) -> np.ndarray:
        return self._split(times)[0]

    def _running(self, times: np.ndarray) -> np.ndarray:
        return self._split(times)[1]

    def _split(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(ended) and P(running), each from the smaller of the two so that it keeps its digits."""
        space, _, probabilities, lost, _ = self._evolve(times)
        ended, running = probabilities @ _idle(space), probabilities @ ~_idle(space) + lost
        early = ended <= running
        return np.where(early, ended, 1 - running), np.where(early, 1 - ended, running)

    def _ending(self, times: np.ndarray) -> np.ndarray:
        """The flow from busy to idle states."""
        space, _, probabilities, _, _ = self._evolve(times)
        idle = _idle(space)
        ends = space.moves.where(np.append(idle, False)[space.moves.target])
        return probabilities @ (np.bincount(ends.source, ends.weight, len(space)) * ~idle)

    def _ending_in_slot(self, slots: np.ndarray) -> np.ndarray:
        possible = (slots >= 1) & (slots == np.floor(slots))
        return self._ending(np.where(possible, slots - 1, 0)) * possible

    @cached_property
    def _overloaded(self) -> bool:
        if self._model._load is not None:
            return bool(self._model._load >= 1)
        try:
            solve_stationary(self._model, HEAVY_TAIL_TOL, None, "auto")
        except UnstableModel:
            return True
        return False

    def _grown_moment(self, order: int) -> float:
        model = self._model
        if self._overloaded:
            return math.inf
        level, previous = first_level(model, self._starts), math.inf
        while True:
            space = explore(model, list(self._starts), level)
            passage = solvers.first_passage(space.chain(), _idle(space))
            value = passage.law(initial_vector(space.states, self._starts)).moment(order)
            if not space.is_cut or math.isinf(value):
                return value
            change = abs(value - previous) / value
            if change <= max(self._aim, 4 * passage.report.error):
                return value
            if out_of_patience(space):
                return self._unsettled(value, change, space)
            level, previous = next_level(space, 2 * level), value

    def _unsettled(self, value: float, change: float, space: Space) -> float:
        if self._tol is None and change <= HEAVY_TAIL_TOL:
            self._note(Report("first passage", len(space), change, proven=False))
            return value
        raise ToleranceNotMet(
            f"a moment of the busy period still changes by {change:.1e} of itself at level "
            f"{space.max_level:,.0f}: ask for a larger tol, or raise chains.limits(rule_states=...)"
        )


def _idle(space: Space) -> np.ndarray:
    return space.serving == 0
