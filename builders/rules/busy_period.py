"""The law of the time until the server first falls idle."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import solvers
from builders.rules.evolving import Evolved, solve_transient
from builders.rules.repetition.search import Exact
from builders.rules.repetition.solve import find_repetition, idle_states
from builders.rules.snapshot import snapshot
from builders.rules.space import StateSpace
from builders.rules.steady import SteadyQuestion
from builders.rules.truncation.budget import LARGE
from builders.rules.truncation.driver import CEILING, grow, growing_spaces
from builders.rules.truncation.steady_tail import Evidence
from builders.rules.truncation.tail import Forecast, Tail
from builders.rules.until_idle import until_idle
from chains.distribution import initial_vector
from chains.errors import InvalidChain, ToleranceNotMet, TooLarge, UnstableModel
from chains.laws import Computed
from chains.report import DEFAULT_TOL, GRID_TOL, Report, Tolerance
from solvers.mg1_type.passage import passage_moment
from solvers.mg1_type.process import NotMG1Type
from solvers.passage.result import FirstPassage


class BusyPeriod(Computed):
    """A passage time in a model, truncated anew for each question unless the rules repeat.

    In overload the period may never end: `cdf` then stays below 1, and the moments are inf.
    """

    def __init__(self, model: Any, starts: dict[Any, float], tol: float | None) -> None:
        self._model, self._starts, self._tol = snapshot(model), starts, tol
        self._restarting = until_idle(self._model, starts)
        timed = model._defines("timer")
        self._tolerance = Tolerance.of(tol, GRID_TOL if timed else DEFAULT_TOL, CEILING)
        super().__init__(
            self._ended,
            self._grown_moment,
            Report("first passage", 0, self._tolerance.target, proven=False),
            sf=self._running,
            pdf=None if timed or model._slotted else self._ending,
            atoms=self._ending_in_slot if model._slotted else None,
            discrete=model._slotted,
            at_infinity=self._never_ending,
        )

    def _evolve(self, times: np.ndarray) -> Evolved:
        evolved, report = solve_transient(
            self._restarting, self._starts, times, self._tol, stop=_idle
        )
        self._note_error(report.error)
        return evolved

    def _ended(self, times: np.ndarray) -> np.ndarray:
        return self._split(times)[0]

    def _running(self, times: np.ndarray) -> np.ndarray:
        return self._split(times)[1]

    def _split(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(ended) and P(running), each from the smaller of the two so that it keeps its digits."""
        evolved = self._evolve(times)
        idle, probabilities = _idle(evolved.space), evolved.probabilities
        ended, running = probabilities @ idle, probabilities @ ~idle + evolved.lost
        early = ended <= running
        return np.where(early, ended, 1 - running), np.where(early, 1 - ended, running)

    def _ending(self, times: np.ndarray) -> np.ndarray:
        """The flow from busy to idle states."""
        evolved = self._evolve(times)
        space, idle = evolved.space, _idle(evolved.space)
        ends = space.moves.where(np.append(idle, False)[space.moves.target])
        return evolved.probabilities @ (np.bincount(ends.source, ends.weight, len(space)) * ~idle)

    def _ending_in_slot(self, slots: np.ndarray) -> np.ndarray:
        possible = (slots >= 1) & (slots == np.floor(slots))
        return self._ending(np.where(possible, slots - 1, 0)) * possible

    def _never_ending(self) -> float:
        return self._defect

    @cached_property
    def _defect(self) -> float:
        """The chance that the period never ends, if truncations agree on it; or else 0."""
        defect = self._defect_within(LARGE / 20)
        if defect is None and self._is_overloaded:  # a slight overload shows only far up
            defect = self._defect_within(LARGE)
        return defect or 0.0

    def _defect_within(self, share: float) -> float | None:
        aim, previous = self._tolerance.target, math.inf
        for space in growing_spaces(self._restarting, list(self._starts), 0, share):
            idle = _idle(space)
            ends = solvers.first_passage(space.chain_with_sink(idle), np.append(idle, False))
            defect = float(initial_vector(space.states, self._starts) @ (1 - ends.probability[:-1]))
            if defect <= aim:
                return 0.0
            if not space.is_cut or previous - defect <= max(aim, CEILING * defect):
                return defect
            previous = defect
        return None

    @property
    def _is_overloaded(self) -> bool:
        try:
            _ = self._repetition
        except UnstableModel:
            return True
        except (TooLarge, ToleranceNotMet):  # stable, but beyond the exact route
            pass
        return False

    @cached_property
    def _repetition(self) -> Exact | None:
        return find_repetition(self._restarting, self._starts, self._tolerance)

    def _grown_moment(self, order: int) -> float:
        try:
            if (exact := self._repetition) is not None:
                idle = idle_states(self._model, exact)
                moment = passage_moment(exact.repetition.process, idle, order)
                self._note_error(order * exact.steady.report.error, self._tolerance, "this moment")
                return moment
        except UnstableModel:
            return math.inf
        except NotMG1Type:
            pass
        question = _Moment(self._restarting, self._starts, self._tolerance, None, order=order)
        try:
            cycles, error = grow(question)
        except (UnstableModel, InvalidChain):  # the latter is for a timer with an infinite mean
            return math.inf
        assert isinstance(cycles, _Cycles)
        self._note_error(error + cycles.passage.report.error, self._tolerance, "this moment")
        return cycles.moment(order)


class _Cycles(Evidence):
    """The steady state of a model that restarts, with the time to the end of a cycle."""

    @cached_property
    def passage(self) -> FirstPassage:
        return solvers.first_passage(self.space.chain(), _idle(self.space))

    def moment(self, order: int) -> float:
        return self.passage.law(self.initial).moment(order)


@dataclass(frozen=True)
class _Moment(SteadyQuestion):
    """One moment of the busy period. Time spent past the cut shows in the steady state."""

    order: int = 1

    def solve_after(self, earlier: Evidence | None, space: StateSpace) -> Evidence:
        evidence = super().solve_after(earlier, space)
        return _Cycles(evidence.solved, evidence.initial)

    def forecast(self, answer: Evidence, tail: Tail) -> Forecast:
        assert isinstance(answer, _Cycles)
        space, order, ones = answer.space, self.order, np.ones(len(tail.levels))
        if tail.probability > max(0.01, self.tolerance.target):  # not yet worth a passage time
            return tail.forecast(ones)
        if math.isinf(moment := answer.moment(order)):
            is_certain = any(math.isinf(law.moment(order)) for law in space.timers.laws)
            return tail.forecast(ones * (not is_certain))
        # A period that reaches a high level takes about as long to rise as to come down.
        means = np.nan_to_num(answer.passage.mean, posinf=0.0)
        with np.errstate(over="ignore"):
            weights = order * (4 * tail.extended(space, means)) ** (order - 1)
            return tail.forecast(weights * (1 + answer.moment(1)) / moment)


def _idle(space: StateSpace) -> np.ndarray:
    return space.serving == 0
